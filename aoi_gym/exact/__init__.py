"""Exact optima, closed forms, reference policies, and the evaluation of any policy."""
