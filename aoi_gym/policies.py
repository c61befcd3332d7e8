"""Reference policies, and the fallback that the built-in agents put around what they learn."""

from aoi_gym.exact.indices import highest_whittle_index
from aoi_gym.fleet.policies import highest_weighted_age, oldest_first, random_requests, round_robin
from aoi_gym.learn.policies.fallback import Fallback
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
    "Fallback",
    "best_threshold",
    "highest_weighted_age",
    "highest_whittle_index",
    "oldest_first",
    "random",
    "random_requests",
    "round_robin",
    "threshold",
    "wait_1",
    "zero_wait",
    "zero_wait_1",
    "zero_wait_2",
]
