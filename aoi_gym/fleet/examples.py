"""The fleets of the benchmark."""

from aoi_gym.fleet.definition import Fleet
from aoi_gym.two_way.system import System

# The lengths have no common factor, so the members run through all 60 combinations.
_GAMMAS = 0.9, 0.6, 0.4
_MUS = 0.8, 0.5, 0.3, 0.2
_WEIGHTS = 1, 1, 2, 5, 25


def benchmark_fleet(size: int, channels: int = 1) -> Fleet:
    """1-Packet systems with no cap, which differ in both links and in their weights."""
    members = [System(_GAMMAS[number % 3], _MUS[number % 4]) for number in range(size)]
    return Fleet(members, [_WEIGHTS[number % 5] for number in range(size)], channels)
