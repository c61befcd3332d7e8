"""The two-way delay system of the paper, with its compiled slot and its own solvers."""
