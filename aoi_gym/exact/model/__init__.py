"""The optimum of a ``Model``, and the cost of any policy in it."""
