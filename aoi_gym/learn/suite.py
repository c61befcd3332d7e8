"""The benchmark's scenarios. A name never changes its meaning: a new system gets a new version."""

from aoi_gym.errors import InputError
from aoi_gym.two_way.system import System

PAPER = {
    "one-slow-v1": System(gamma=1, mu=0.1, packets=1, age_cap=100),
    "one-close-v1": System(gamma=0.4, mu=0.2, packets=1, age_cap=50),
    "two-slow-v1": System(gamma=0.4, mu=0.2, packets=2, age_cap=50),
    "two-even-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50),
    "two-quick-v1": System(gamma=0.7, mu=0.5, packets=2, age_cap=50),
    "two-zero-wait-v1": System(gamma=0.4, mu=0.8, packets=2, age_cap=50),
}
GENERAL = {
    "bursty-v1": System(
        request_delay=[0, 1], update_delay=[0.8, *[0] * 8, 0.2], packets=2, age_cap=60
    ),
    "quadratic-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50, penalty="quadratic"),
    "priced-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50, request_cost=5),
}
LOCAL = {
    "local-even-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50, information="local"),
    "local-quick-v1": System(gamma=0.7, mu=0.5, packets=2, age_cap=50, information="local"),
}
SCENARIOS = PAPER | GENERAL | LOCAL
GROUPS = {"paper": PAPER, "general": GENERAL, "local": LOCAL, "all": SCENARIOS}


def scenario(name: str) -> System:
    """The system of a named scenario."""
    if name not in SCENARIOS:
        raise InputError(f"The scenario {name!r} is unknown: give one of {', '.join(SCENARIOS)}.")
    return SCENARIOS[name]
