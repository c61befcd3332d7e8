"""How a system moves from slot to slot, and what its controller sees."""
