"""Where a policy's choices lose their regret, and how they look beside the optimum's."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Policy, Thresholds
from aoi_gym.two_way.dynamics.observation import columns_of, newest_age, observe_empty
from aoi_gym.two_way.dynamics.slot import REQUESTS, UPDATES
from aoi_gym.two_way.solvers.optimum import advantage_of, optimum_of
from aoi_gym.two_way.solvers.thresholds import nearest_threshold

_OLDEST_AGE_ASKED = 10_000


class Decision(NamedTuple):
    """A group of states in which a policy chooses.

    Attributes:
        situation: The load on the links, in words.
        age: The age that matters there.
        share: The group's share of all slots.
        sends: The probability that the policy sends there.
        optimal: The probability that the optimum does.
        regret_sending: What the policy loses there by sending, per slot of the whole run.
        regret_waiting: The same for waiting.
    """

    situation: str
    age: int
    share: float
    sends: float
    optimal: float
    regret_sending: float
    regret_waiting: float


def choices(occupancy: Occupancy) -> list[Decision]:
    """The policy's choices, by the load on the links and the age that matters there.

    That age is the newest sample's, or for a local controller with a request active, the lesser
    of that request's age and the sink's. With no local optimum, the hidden state is used.
    """
    system = occupancy.system
    optimum = optimum_of(system)
    if optimum.local is None:
        states: Any = occupancy.states
        advantages = optimum.full.advantage_at(states)
        keys = [states[:, REQUESTS], states[:, UPDATES], newest_age(states)]
    else:
        advantages = advantage_of(system)(occupancy.observations)
        columns = columns_of(system, occupancy.observations)
        active = columns["active"]
        ages = np.where(
            active, np.minimum(columns["age"], columns["request_age_0"]), columns["age"]
        )
        # A negative count stands for requests that may be on either link.
        keys = [-active, np.zeros_like(active), ages]
    groups, group_of_state = np.unique(np.column_stack(keys), axis=0, return_inverse=True)

    def total(values: Any) -> Floats:
        weights = occupancy.shares * values
        return np.bincount(group_of_state.ravel(), weights, len(groups)).astype(float)

    sends = occupancy.probabilities[:, 1]
    # Where both actions tie, the optimum is taken to agree with the policy.
    optimal_sends = np.where(advantages == 0, sends, advantages < 0)
    shares = total(1)
    figures = np.column_stack(
        [
            shares,
            total(sends) / shares,
            total(optimal_sends) / shares,
            total(sends * np.maximum(advantages, 0)),
            total((1 - sends) * np.maximum(-advantages, 0)),
        ]
    )
    return [
        Decision(_situation(requests, updates), age, *row)
        for (requests, updates, age), row in zip(groups.tolist(), figures.tolist(), strict=True)
    ]


def _situation(requests: int, updates: int) -> str:
    if requests < 0:
        return "1 request active"
    parts = []
    for count, noun in (requests, "request"), (updates, "update"):
        if count:
            parts.append(f"{count} {noun}s" if count > 1 else f"1 {noun}")
    return " and ".join(parts) + " in flight" if parts else "empty"


def nearest_thresholds(occupancy: Occupancy, policy: Policy) -> tuple[Thresholds, float]:
    """The ages by which the policy has sent half the time, and how often it departs from them.

    That is a share of the choices that the thresholds cover.
    """
    system = occupancy.system
    states: Any = occupancy.states
    thresholds: Thresholds = {}
    stray_share = covered_share = 0.0
    for updates in range(system.packets if system.information == "full" else 1):
        rows = (states[:, REQUESTS] == 0) & (states[:, UPDATES] == updates)
        if rows.any():
            thresholds[updates], unexplained = nearest_threshold(
                newest_age(states[rows]), occupancy.shares[rows], occupancy.probabilities[rows, 1]
            )
            stray_share += unexplained
            covered_share += occupancy.shares[rows].sum()
        elif updates == 0 and not has_memory(policy):
            thresholds[0] = _threshold_at_the_start(occupancy, policy)
    return thresholds, float(stray_share / covered_share) if covered_share else 0.0


def _threshold_at_the_start(occupancy: Occupancy, policy: Policy) -> int | None:
    """For a system that is never empty again, the policy itself is asked about an empty one."""
    system = occupancy.system
    ages = np.arange(1, min(system.age_cap or _OLDEST_AGE_ASKED, _OLDEST_AGE_ASKED) + 1)
    sends = CheckedPolicy(policy).send_probabilities(observe_empty(system, ages)) >= 0.5
    if occupancy.stall_probability or not sends.any():
        return None
    return int(ages[sends.argmax()])
