"""SplitMix64, the random generator behind every seeded trajectory.

A stream's state is one 64-bit number. To draw from it, ``advance`` the state, and ``mix`` the new
state into 64 random bits. Both functions work on Python's integers and, once they are compiled
with ``compiling.inlined``, on ``uint64``. This module does not load Numba itself.
"""

from typing import Any

_LOW_64_BITS = 2**64 - 1


def advance(state: Any) -> Any:
    """The next state of a stream."""
    return (state + 0x9E3779B97F4A7C15) & _LOW_64_BITS


def mix(state: Any) -> Any:
    """The 64 random bits of a state."""
    bits = ((state ^ (state >> 30)) * 0xBF58476D1CE4E5B9) & _LOW_64_BITS
    bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & _LOW_64_BITS
    return bits ^ (bits >> 31)
