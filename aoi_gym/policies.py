"""Reference policies: the public names of ``aoi_gym.two_way.policies``."""

from aoi_gym.two_way.policies import (
    best_threshold,
    random,
    threshold,
    wait_1,
    zero_wait,
    zero_wait_1,
    zero_wait_2,
)

__all__ = [
    "best_threshold",
    "random",
    "threshold",
    "wait_1",
    "zero_wait",
    "zero_wait_1",
    "zero_wait_2",
]
