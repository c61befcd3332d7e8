"""The bound on a fleet's cost, its index policy, and the simulation of any policy."""
