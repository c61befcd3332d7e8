"""From a file of measured delays to advice."""
