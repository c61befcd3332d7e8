"""Where a policy's choices lose their regret, and how they look beside the optimum's."""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.checked_policy import has_memory, send_probabilities
from aoi_gym.solution import Policy, Thresholds
from aoi_gym.two_way.dynamics.observation import columns_of, newest_age, observe, observe_empty
from aoi_gym.two_way.dynamics.slot import REQUESTS, UPDATES
from aoi_gym.two_way.evaluation.occupancy import Occupancy
from aoi_gym.two_way.solvers.optimum import advantage_of, optimum_of
from aoi_gym.two_way.solvers.thresholds import nearest_threshold

# A policy is of threshold form if its thresholds explain all but this share of its choices.
_STRAY_CHOICES = 0.001


class Decision(NamedTuple):
    """A group of states in which a policy chooses.

    ``share`` is of all slots. ``sends`` and ``optimal`` are the chances that the policy and the
    optimum send there. The two regrets are per slot of the whole run, by the mistake made.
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
    system, states = occupancy.system, occupancy.states
    optimum = optimum_of(system)
    requests, updates, ages = states[:, REQUESTS], states[:, UPDATES], newest_age(states)
    if optimum.local is None:
        advantage = optimum.full.advantage_at(states)
    else:
        observations = observe(system, states)
        advantage, seen = advantage_of(system)(observations), columns_of(system, observations)
        requests, updates = -seen["active"], np.zeros_like(updates)
        ages = np.where(requests, np.minimum(seen["age"], seen["request_age_0"]), seen["age"])
    groups, group = np.unique(
        np.column_stack([requests, updates, ages]), axis=0, return_inverse=True
    )

    def total(values: Floats | Ints) -> Floats:
        return np.bincount(group.ravel(), occupancy.shares * values, len(groups)).astype(float)

    share = total(np.ones(len(states)))
    optimal = np.where(advantage == 0, occupancy.sends, advantage < 0)
    columns = (
        share,
        total(occupancy.sends) / share,
        total(optimal) / share,
        total(occupancy.sends * np.maximum(advantage, 0)),
        total((1 - occupancy.sends) * np.maximum(-advantage, 0)),
    )
    return [
        Decision(_situation(requests, updates), age, *values)
        for (requests, updates, age), *values in zip(
            groups.tolist(), *(column.tolist() for column in columns), strict=True
        )
    ]


def _situation(requests: int, updates: int) -> str:
    if requests < 0:
        return "1 request active"
    parts = [
        f"{count} {name}{'s' * (count > 1)}"
        for count, name in ((requests, "request"), (updates, "update"))
        if count
    ]
    return " and ".join(parts) + " in flight" if parts else "empty"


def nearest_thresholds(occupancy: Occupancy, policy: Policy) -> tuple[Thresholds, bool]:
    """The ages by which the policy has sent half the time, and whether they explain it."""
    system, states = occupancy.system, occupancy.states
    thresholds: Thresholds = {}
    stray = covered = 0.0
    for updates in range(system.packets if system.information == "full" else 1):
        here = (states[:, REQUESTS] == 0) & (states[:, UPDATES] == updates)
        if here.any():
            thresholds[updates], wrong = nearest_threshold(
                newest_age(states[here]), occupancy.shares[here], occupancy.sends[here]
            )
            stray, covered = stray + wrong, covered + occupancy.shares[here].sum()
        elif updates == 0 and not has_memory(policy):
            # The system is empty only at the start, so the policy is asked about that.
            ages = np.arange(1, min(system.age_cap or 10_000, 10_000) + 1)
            sends = send_probabilities(policy, observe_empty(system, ages)) >= 0.5
            thresholds[0] = None if occupancy.silent or not sends.any() else int(sends.argmax()) + 1
    return thresholds, bool(stray <= _STRAY_CHOICES * covered)
