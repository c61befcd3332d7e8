"""``Model``: how a user defines a problem, its checks, its stored form, and finding its states."""
