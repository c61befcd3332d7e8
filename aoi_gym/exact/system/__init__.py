"""The optimum of a ``System``, and the cost of any policy in it."""
