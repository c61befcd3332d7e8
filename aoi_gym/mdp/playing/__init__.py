"""Playing many copies of a problem at once, and simulating a policy on them."""
