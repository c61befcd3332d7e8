"""The benchmark: its scenarios, its runs, and their stored results."""
