"""The optimum of a system: on a compact state, under local information, or by RVI."""
