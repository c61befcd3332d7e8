"""The exact long run of a given policy on a system."""
