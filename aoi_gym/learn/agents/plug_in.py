"""The agent that knows the problem's form: it estimates a ``System`` from play, and solves that.

It idles for a while, so that the rewards spell out the penalty. Then it sends whenever it may,
which keeps the links busiest. A link's hazard after d slots of service is the share of its packets
that finished in the next slot, of those that had been served for d.
"""

import re
import warnings
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import CapWarning, NotApplicableError
from aoi_gym.exact.solver import solve
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.task import Task
from aoi_gym.solution import Policy
from aoi_gym.two_way.delay import Delay
from aoi_gym.two_way.system import System

_LINKS = "request", "update"
_COLUMN = re.compile(r"age|update_age_\d+|(request|update)(s|_in_service|_in_buffer|_served)")
# The weight, in packets, of a uniform law. It keeps every delay possible, and moves no estimate.
_PRIOR = 0.01
_REPORTS = 10


def train(task: Task) -> Policy:
    if "update_age_0" not in task.columns or not all(map(_COLUMN.fullmatch, task.columns)):
        raise NotApplicableError(
            "plug-in knows the form of a System with full information only: "
            "use ppo, dqn or tabular."
        )
    env = task.make_vec(1, max_episode_steps=None)
    highest = env.single_observation_space.high.astype(int).tolist()  # type: ignore[attr-defined]
    link_counts = LinkCounts(dict(zip(task.columns, highest, strict=True)))
    link_counts.play(env, task.seed, min(highest[0], task.steps // 10 + 1), send=False)
    copies = int(np.clip(task.steps // 2000, 1, 4096))
    envs, rounds = (
        task.make_vec(copies, max_episode_steps=None),
        (task.steps - task.steps_used) // copies,
    )
    for part, share in enumerate(np.array_split(np.arange(rounds), _REPORTS)):
        link_counts.play(envs, None if part else task.seed * 4096, len(share), send=True)
        with warnings.catch_warnings(action="ignore", category=CapWarning):
            policy = PlugInPolicy(solve(link_counts.estimate()).policy)
        task.report(task.steps_used, policy)
    return policy


class PlugInPolicy(LearnedPolicy):
    """The optimal policy of the estimated system."""

    def __init__(self, optimal_policy: Any) -> None:
        self._optimal_policy = optimal_policy

    @property
    def action_count(self) -> int:
        return 2

    def __call__(self, observations: Floats) -> Floats:
        return self._optimal_policy(observations)


class LinkCounts:
    """What play has shown of the links and the costs. ``highest`` bounds each column."""

    def __init__(self, highest: dict[str, int]) -> None:
        self.highest = highest
        # For each link and each number of slots served: the slots at risk, and the finishes.
        self.counts = {link: np.zeros((2, highest.get(f"{link}_served", 0) + 1)) for link in _LINKS}
        # A slot's cost by its new age, without a request (row 0) and with one.
        self.costs = np.full((2, highest["age"] + 1), np.nan)
        self._latest: Any = None

    def play(self, envs: Any, seed: int | None, slots: int, *, send: bool) -> None:
        """Play ``slots`` in each env: from the start if there is a seed, and otherwise on."""
        if seed is not None:
            self._latest = envs.reset(seed=seed)
        observations, info = self._latest
        for _ in range(slots):
            sent = info["action_mask"][:, 1].astype(int) * send
            following, rewards, _, _, info = envs.step(sent)
            self._count(observations, sent, following)
            self.costs[sent, following[:, 0].astype(int)] = -rewards
            observations = following
        self._latest = observations, info

    def estimate(self) -> System:
        """The system that fits the counts best."""
        plain, priced = self.costs
        price = max(np.nanmedian(priced - plain), 0) if np.isfinite(priced - plain).any() else 0
        return System(
            packets=sum(name.startswith("update_age") for name in self.highest),
            age_cap=self.highest["age"],
            request_delay=_law(*self.counts["request"]),
            update_delay=_law(*self.counts["update"]),
            penalty=_penalty(np.where(np.isnan(plain), priced - price, plain)),
            request_cost=float(price),
        )

    def _count(self, before: Floats, arrivals: Ints, after: Floats) -> None:
        old, new = (
            dict(zip(self.highest, each.T.astype(int), strict=True)) for each in (before, after)
        )
        for link, counts in self.counts.items():
            names = f"{link}s", f"{link}_in_service", f"{link}_in_buffer"
            held, left = (sum(seen[n] for n in names if n in seen) for seen in (old, new))
            finished = held + arrivals - left
            # A request can finish in the slot that it is sent. An update starts in the next.
            busy = (held + arrivals if link == "request" else held) > 0
            served = old.get(f"{link}_served", 0 * finished)
            counts += [np.bincount(served, each, counts.shape[1]) for each in (busy, finished)]
            arrivals = finished


def _law(at_risk: Floats, finished: Floats) -> Delay:
    """Geometric if the observation does not count the slots served, and otherwise a table."""
    hazards = (finished + _PRIOR / np.arange(len(at_risk), 0, -1)) / (at_risk + _PRIOR)
    if len(hazards) == 1:
        return Delay.geometric(min(hazards[0], 1))
    return Delay.table(hazards * np.cumprod([1, *(1 - hazards[:-1])]))


def _penalty(costs: Floats) -> str | list[float]:
    """The penalty at each age from 1 on: straight between the ages met, and on past the last."""
    ages, met = np.arange(1, len(costs)), np.flatnonzero(np.isfinite(costs))
    if np.allclose(costs[met], met):
        return "linear"
    slope = np.diff(costs[met[-2:]]).sum() / max(np.diff(met[-2:]).sum(), 1)
    penalty = np.interp(ages, met, costs[met]) + slope * np.maximum(ages - met[-1], 0)
    # Taking the price off can leave a rounding error, and a penalty may not fall.
    return np.maximum.accumulate(penalty).tolist()
