"""The agent that knows the problem's form: it estimates a ``System`` from play, and solves that.

It idles for a while, so that the rewards show the penalty of each age. Then it sends whenever it
may, which keeps the links busiest. A link's hazard after d slots of service is the share of its
packets that finished in the next slot, of those that had been served for d.
"""

import re
import warnings
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import CapWarning, NotApplicableError
from aoi_gym.exact.solving import solve
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.task import Task
from aoi_gym.two_way.delay import Delay
from aoi_gym.two_way.system import System

_LINKS = "request", "update"
# The columns that a System with full information can have.
_COLUMN = re.compile(r"age|update_age_\d+|(request|update)(s|_in_service|_in_buffer|_served)")
# The weight, in packets, of a uniform prior. It keeps every delay possible, and moves no estimate.
_PRIOR_PACKETS = 0.01
_SLOTS_PER_COPY = 2000
_MOST_COPIES = 4096
_REPORTS = 10


class PlugInPolicy(LearnedPolicy):
    """The optimal policy of an estimated system."""

    def __init__(self, estimate: System, **objective: Any) -> None:
        # The cap is the task's own, so a warning about it would tell the user nothing new.
        with warnings.catch_warnings(action="ignore", category=CapWarning):
            self._optimal_policy: Any = solve(estimate, **objective).policy

    @property
    def action_count(self) -> int:
        return 2

    def __call__(self, observations: Floats) -> Floats:
        return self._optimal_policy(observations)


def train(task: Task) -> PlugInPolicy:
    """The agent ``plug-in``."""
    if "update_age_0" not in task.columns or not all(map(_COLUMN.fullmatch, task.columns)):
        raise NotApplicableError(
            "plug-in knows the form of a System with full information only: "
            "use ppo, dqn or tabular."
        )
    idle_env: Any = task.make_vec(1, max_episode_steps=None)
    highest_values = idle_env.single_observation_space.high.astype(int).tolist()
    estimator = SystemEstimator(dict(zip(task.columns, highest_values, strict=True)))
    estimator.start(idle_env, task.seed)
    estimator.play(min(estimator.age_cap, task.steps // 10 + 1), send=False)

    copies = int(np.clip(task.steps // _SLOTS_PER_COPY, 1, _MOST_COPIES))
    rounds = (task.steps - task.steps_used) // copies
    # Copy i gets the seed plus i, so the product keeps the copies of two tasks apart.
    estimator.start(task.make_vec(copies, max_episode_steps=None), task.seed * _MOST_COPIES)
    discount = task.discount if task.discount < 1 else None
    for rounds_of_report in np.array_split(np.arange(rounds), _REPORTS):
        estimator.play(len(rounds_of_report), send=True)
        policy = PlugInPolicy(estimator.estimate(), discount=discount, limits=task.limits)
        task.report(task.steps_used, policy)
    return policy


class SystemEstimator:
    """Plays a system's vector envs, and counts what they show of its links and its costs.

    Args:
        highest_values: The name and the highest value of each column of the observation.
    """

    def __init__(self, highest_values: dict[str, int]) -> None:
        self.columns = list(highest_values)
        self.age_cap = highest_values["age"]
        # For each link, by the slots that its head packet has been served: how often it was at
        # risk of finishing in the next slot, and how often it did.
        self.at_risk: dict[str, Floats] = {}
        self.finished: dict[str, Floats] = {}
        for link in _LINKS:
            most_served = highest_values.get(f"{link}_served", 0)
            self.at_risk[link] = np.zeros(most_served + 1)
            self.finished[link] = np.zeros(most_served + 1)
        # A slot's cost by its action and its new age, or NaN where that has not occurred.
        self.costs = np.full((2, self.age_cap + 1), np.nan)

    def start(self, envs: Any, seed: int) -> None:
        """Reset a vector env, and play it from now on."""
        self._envs = envs
        self._observations, self._info = envs.reset(seed=seed)

    def play(self, slots: int, *, send: bool) -> None:
        """Play so many slots in each copy, and either send whenever that is allowed, or never."""
        for _ in range(slots):
            actions = self._info["action_mask"][:, 1].astype(int) * send
            observations, rewards, _, _, self._info = self._envs.step(actions)
            self._count_services(self._observations, actions, observations)
            ages = observations[:, 0].astype(int)
            self.costs[actions, ages] = -rewards
            self._observations = observations

    def estimate(self) -> System:
        """The system that fits the counts best."""
        idle_costs, send_costs = self.costs
        extra_costs = send_costs - idle_costs
        price = max(np.nanmedian(extra_costs), 0) if np.isfinite(extra_costs).any() else 0
        penalties = np.where(np.isnan(idle_costs), send_costs - price, idle_costs)
        return System(
            packets=sum(name.startswith("update_age") for name in self.columns),
            age_cap=self.age_cap,
            request_delay=_estimate_delay(self.at_risk["request"], self.finished["request"]),
            update_delay=_estimate_delay(self.at_risk["update"], self.finished["update"]),
            penalty=_estimate_penalty(penalties),
            request_cost=float(price),
        )

    def _count_services(self, observations: Floats, sent: Ints, next_observations: Floats) -> None:
        before = self._by_column(observations)
        after = self._by_column(next_observations)
        arrivals = sent
        for link in _LINKS:
            held = _packets_on(link, before)
            finished = held + arrivals - _packets_on(link, after)
            # A request can finish in the slot that it is sent. An update starts in the next.
            busy = held + arrivals > 0 if link == "request" else held > 0
            served = before.get(f"{link}_served", np.zeros_like(finished))
            length = len(self.at_risk[link])
            self.at_risk[link] += np.bincount(served, busy, length)
            self.finished[link] += np.bincount(served, finished, length)
            # Each request that finishes puts an update on the other link.
            arrivals = finished

    def _by_column(self, observations: Floats) -> dict[str, Ints]:
        return dict(zip(self.columns, observations.T.astype(int), strict=True))


def _packets_on(link: str, columns: dict[str, Ints]) -> Any:
    """How many packets a link holds. Which of these columns there are depends on K."""
    names = f"{link}s", f"{link}_in_service", f"{link}_in_buffer"
    return sum(columns[name] for name in names if name in columns)


def _estimate_delay(at_risk: Floats, finished: Floats) -> Delay:
    """Geometric if the observation does not count the slots served, and otherwise a table."""
    # Under a uniform prior, the hazard is 1 over the number of delays that are still possible.
    possible_delays = np.arange(len(at_risk), 0, -1)
    prior_finishes = _PRIOR_PACKETS / possible_delays
    hazards = (finished + prior_finishes) / (at_risk + _PRIOR_PACKETS)
    if len(hazards) == 1:
        return Delay.geometric(min(hazards[0], 1))
    survival = np.cumprod([1, *(1 - hazards[:-1])])
    return Delay.table(hazards * survival)


def _estimate_penalty(costs: Floats) -> str | list[float]:
    """The penalty at each age from 1 on, from costs by age that are NaN where unknown.

    It is straight between the known ages, and goes straight on past the last.
    """
    known_ages = np.flatnonzero(np.isfinite(costs))
    if np.allclose(costs[known_ages], known_ages):
        return "linear"
    last_slope = 0.0
    if len(known_ages) > 1:
        previous, last = known_ages[-2:]
        last_slope = (costs[last] - costs[previous]) / (last - previous)
    ages = np.arange(1, len(costs))
    penalty = np.interp(ages, known_ages, costs[known_ages])
    penalty += last_slope * np.maximum(ages - known_ages[-1], 0)
    # Taking the price off can leave a rounding error, and a penalty may not fall.
    return np.maximum.accumulate(penalty).tolist()
