"""The benchmark's scenarios. A name never changes its meaning: a new problem gets a new version."""

import math
from collections.abc import Collection
from functools import cache
from typing import Any

import gymnasium as gym

from aoi_gym import models
from aoi_gym.envs.arguments import model_or_env_named
from aoi_gym.errors import InputError
from aoi_gym.exact.problems import Problem
from aoi_gym.fleet.definition import Fleet
from aoi_gym.fleet.examples import benchmark_fleet
from aoi_gym.learn.agents.registry import BUILT_IN
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.two_way.system import System

PAPER: dict[str, Problem] = {
    "one-slow-v1": System(gamma=1, mu=0.1, packets=1, age_cap=100),
    "one-close-v1": System(gamma=0.4, mu=0.2, packets=1, age_cap=50),
    "two-slow-v1": System(gamma=0.4, mu=0.2, packets=2, age_cap=50),
    "two-even-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50),
    "two-quick-v1": System(gamma=0.7, mu=0.5, packets=2, age_cap=50),
    "two-zero-wait-v1": System(gamma=0.4, mu=0.8, packets=2, age_cap=50),
}
GENERAL: dict[str, Problem] = {
    "bursty-v1": System(
        request_delay=[0, 1], update_delay=[0.8, *[0] * 8, 0.2], packets=2, age_cap=60
    ),
    "quadratic-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50, penalty="quadratic"),
    "priced-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50, request_cost=5),
}
LOCAL: dict[str, Problem] = {
    "local-even-v1": System(gamma=0.4, mu=0.4, packets=2, age_cap=50, information="local"),
    "local-quick-v1": System(gamma=0.7, mu=0.5, packets=2, age_cap=50, information="local"),
}
MODELS: dict[str, Problem] = {
    "fading-v1": models.Fading(),
    "replacing-v1": models.Replacing(),
    "timeout-v1": models.Timeout(),
    "harvesting-v1": models.Harvesting(),
    "scheduling-v1": models.Scheduling(),
}
CLASSIC: dict[str, Problem] = {
    "estimation-v1": models.Estimation(),
    "mismatch-v1": models.Mismatch(),
    "access-v1": models.AccessControl(),
    "lost-sales-v1": models.LostSales(),
    "riverswim-v1": models.RiverSwim(),
}
FLEET: dict[str, Problem] = {f"fleet-{size}-v1": benchmark_fleet(size) for size in (10, 30, 100)}
CHANNELS: dict[str, Problem] = {
    "fleet-30x3-v1": benchmark_fleet(30, channels=3),
    "fleet-100x10-v1": benchmark_fleet(100, channels=10),
    "bandit-20x8-v1": Fleet([models.ThreeStateArm()] * 20, channels=8),
    "bandit-100x40-v1": Fleet([models.ThreeStateArm()] * 100, channels=40),
}
LIMITED: dict[str, Problem] = {
    "limited-close-v1": System(gamma=0.4, mu=0.2, age_cap=60),
    "limited-slow-v1": System(gamma=1, mu=0.1, age_cap=120),
    "limited-even-v1": System(gamma=0.4, mu=0.4, age_cap=50),
}
# The most requests a slot, in each of those.
_SEND_LIMITS = {"limited-close-v1": 0.05, "limited-slow-v1": 0.02, "limited-even-v1": 0.1}
# Gymnasium's envs take a while to read, so each is given by its ID and arguments until it is used.
_ENVS: dict[str, tuple[str, dict[str, Any]]] = {
    "frozen-lake-v1": ("FrozenLake-v1", {}),
    "frozen-lake-8x8-v1": ("FrozenLake8x8-v1", {}),
    "rainy-taxi-v1": ("Taxi-v4", {"is_rainy": True}),
    "slippery-cliff-v1": ("CliffWalkingSlippery-v1", {}),
}
_GAMBLER = {"gambler-v1": models.Gambler()}
_OWN = PAPER | GENERAL | LOCAL | MODELS | CLASSIC | LIMITED | _GAMBLER | FLEET | CHANNELS
EPISODES = [*_ENVS, *_GAMBLER]
SCENARIOS = [*PAPER, *GENERAL, *LOCAL, *MODELS, *CLASSIC, *LIMITED, *EPISODES, *FLEET, *CHANNELS]
# The names of each group's scenarios.
GROUPS: dict[str, Collection[str]] = {
    "paper": PAPER,
    "general": GENERAL,
    "local": LOCAL,
    "models": MODELS,
    "classic": CLASSIC,
    "limited": LIMITED,
    "episodes": EPISODES,
    "fleet": FLEET,
    "channels": CHANNELS,
    "all": SCENARIOS,
}

# Added to a name of the suite, which always means the suite's own problem.
CHANGED = " (changed)"

STEPS = 10**6
LADDER = 10**4, 10**5, 10**6, 10**7
# These agents are slow, so a benchmark leaves them out by default, and the ladder stops them early.
_MOST_LADDER_STEPS = {"plain": 10**6, "stock": 10**5}
AGENTS = [name for name in BUILT_IN if name not in _MOST_LADDER_STEPS]
LADDER_AGENTS = [*AGENTS, "plain"]


def ladder(agents: list[str] | None = None, most_steps: int = LADDER[-1]) -> dict[str, list[int]]:
    """The budgets on the ladder, up to ``most_steps``, of these agents or of the usual ones."""
    budgets = {}
    for agent in agents or LADDER_AGENTS:
        limit = min(most_steps, _MOST_LADDER_STEPS.get(agent, most_steps))
        budgets[agent] = [steps for steps in LADDER if steps <= limit]
    return budgets


def label_of(problem: Problem) -> str:
    """What a report calls a problem that was given with no name."""
    for name, own in _OWN.items():
        if own is problem:
            return name
    return problem.name if isinstance(problem, TableModel) else type(problem).__name__


def unless_changed(label: str, problem: Problem) -> str:
    """The label, which is marked if it is a name of the suite and the problem is another."""
    return label + CHANGED if label in SCENARIOS and scenario(label) != problem else label


def problems_in(name: str) -> dict[str, Problem]:
    """The scenarios of a group, or the one of this name."""
    return {each: scenario(each) for each in GROUPS.get(name, [name])}


def own_objective(name: str) -> dict[str, Any]:
    """The keywords of the objective that is part of a scenario. Most have none."""
    limit = _SEND_LIMITS.get(name.removesuffix(CHANGED))
    return {"limits": {"send": limit}} if limit else {}


def objective_in(name: str, stated: dict[str, Any]) -> dict[str, Any]:
    """The keywords that a user has stated, and the scenario's limit unless they replace it."""
    own = own_objective(name)
    for keyword in "discount", "horizon":
        if own and stated.get(keyword) not in (None, math.inf):
            raise InputError(
                f"{name} has a limit on a long-run average, which cannot go with a {keyword}: "
                "drop that, or choose other scenarios."
            )
    return own | stated


def scenario(name: str) -> Problem:
    """The problem of one of the benchmark's scenarios.

    The scenarios of the group ``limited`` also have a limit, which is no part of the problem. So
    pass it to ``solve`` or ``train`` yourself.

    Args:
        name: Such as ``"one-slow-v1"``.

    Returns:
        A ``System``, a ``Model`` or a ``Fleet``.

    Raises:
        InputError: If there is no such scenario. The message lists them.

    Example:
        >>> import aoi_gym
        >>> print(aoi_gym.scenario("one-slow-v1"))
        K = 1, γ = 1, μ = 0.1, cap 100
    """
    if not isinstance(name, str) or name not in SCENARIOS:
        raise InputError(f"The scenario {name!r} is unknown: give one of {', '.join(SCENARIOS)}.")
    return _imported(name) if name in _ENVS else _OWN[name]


@cache
def _imported(name: str) -> Problem:
    env_id, arguments = _ENVS[name]
    if env_id not in gym.registry:
        raise InputError(
            f"{name} needs {env_id}, which Gymnasium {gym.__version__} does not have: upgrade "
            "that, or choose other scenarios."
        )
    return model_or_env_named(env_id, arguments)
