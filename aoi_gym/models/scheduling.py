"""Many sources that share one channel."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.model import Chart
from aoi_gym.models import base


class State(NamedTuple):
    ages: tuple[int, ...]


@dataclass(frozen=True)
class Scheduling(base.AgeModel):
    """Which source to poll, when only one can be polled in a slot.

    The model is that of Kadota, Sinha, Uysal-Biyikoglu, Singh and Modiano, "Scheduling Policies
    for Minimizing Age of Information in Broadcast Wireless Networks" (arXiv:1801.01803), with
    one slot to a frame.

    ## Actions
    Action i polls source i, whose age h becomes 1 with probability p = ``success[i]``. Every
    other age grows by one.

    ## Observations
    Each source's age. They start at 1, and clip at ``age_cap``.

    ## Cost
    The mean over the sources of w·h, with w = ``weights[i]`` and the new ages.

    ## Baselines
    Each polls the source with the highest index, the first of equals. The indices are h for
    oldest first, w·p·h·(h + 2) for max-weight, and w·p·h·(h + (2 − p)/p)/2 for Whittle.
    """

    success: tuple[float, ...] = (0.9, 0.6, 0.2)
    weights: tuple[float, ...] = (4, 1, 1)
    age_cap: int = 30

    def __post_init__(self) -> None:
        self._check(success=base.each(base.rate, "sources"))
        self._check(weights=base.each(base.amount, "sources in success", len(self.success)))
        names = tuple(f"poll {source}" for source in range(len(self.success)))
        object.__setattr__(self, "actions", names)

    def start(self) -> State:
        return State((1,) * len(self.success))

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        ages = [min(age + 1, self.age_cap) for age in state.ages]
        if chance.flip(self.success[action]):
            ages[action] = 1
        cost = sum(weight * age for weight, age in zip(self.weights, ages, strict=True))
        return State(tuple(ages)), cost / len(ages)

    def observe(self, state: State) -> tuple[int, ...]:
        return state.ages

    def ages(self, observations: Floats) -> Floats:
        return observations

    def baselines(self) -> dict[str, Any]:
        w, p = np.array(self.weights), np.array(self.success)
        return {
            "oldest first": lambda h: np.argmax(h, axis=1),
            "max-weight": lambda h: np.argmax(w * p * h * (h + 2), axis=1),
            "Whittle index": lambda h: np.argmax(w * p * h * (h + (2 - p) / p) / 2, axis=1),
        }

    def charts(self) -> list[Chart]:
        """The last two sources' ages, when any others were polled just before."""
        last, ages = len(self.success) - 1, range(1, min(self.age_cap, 30) + 1)
        axes = f"age of source {last}", ages, f"age of source {last - 1}", ages[:12]

        def chart(*others: int) -> Chart:
            title = "".join(f", with source {i} at age {age}" for i, age in enumerate(others))
            title = f"Who is polled{title}" if others else "Poll source 1 once it is this old"
            return Chart(title, *axes, lambda x, y: State((*others, y, x)))

        return [chart(*range(first, first + last - 1)) for first in (1, 2)[: min(last, 2)]]

    def render(self, state: State) -> str:
        return "".join(f"source {i} {'#' * age} {age}\n" for i, age in enumerate(state.ages))
