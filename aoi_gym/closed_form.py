"""The paper's closed forms: the public names of ``aoi_gym.two_way.closed_form``."""

from aoi_gym.two_way.closed_form import (
    best_beta,
    beta_max,
    wait_1,
    waiting_helps,
    zero_wait_1,
    zero_wait_2,
    zero_wait_2_wins,
)

__all__ = [
    "best_beta",
    "beta_max",
    "wait_1",
    "waiting_helps",
    "zero_wait_1",
    "zero_wait_2",
    "zero_wait_2_wins",
]
