"""Many sources that share one channel."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base


class State(NamedTuple):
    ages: tuple[int, ...]  # of each source's newest sample at the sink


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

    Attributes:
        success: For each source, the probability that a poll of it succeeds.
        weights: For each source, the cost of a slot of its age.
        age_cap: The age cap, at which ages stop growing. There are about
            ``age_cap ** len(success)`` states.

    Raises:
        InputError: A field is out of range, or ``success`` and ``weights`` differ in length.

    Example:
        >>> from aoi_gym import evaluate, solve
        >>> from aoi_gym.models import Scheduling
        >>> model = Scheduling(success=(0.9, 0.5), weights=(1, 4), age_cap=40)
        >>> round(solve(model).average_cost, 3)
        5.974
        >>> round(evaluate(model, model.baselines()["oldest first"]).average_cost, 3)
        5.992
    """

    success: tuple[float, ...] = (0.9, 0.6, 0.2)
    weights: tuple[float, ...] = (4, 1, 1)
    age_cap: int = 30

    def __post_init__(self) -> None:
        base.check_fields(self, success=base.tuple_of(base.rate, "sources"))
        sources = len(self.success)
        base.check_fields(
            self, weights=base.tuple_of(base.nonnegative, "sources in success", count=sources)
        )
        # The actions depend on a field, so they cannot be a class attribute.
        names = tuple(f"poll {source}" for source in range(sources))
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
        weights = np.array(self.weights)
        success = np.array(self.success)

        def oldest_first(ages: Floats) -> Ints:
            return np.argmax(ages, axis=1)

        def max_weight(ages: Floats) -> Ints:
            return np.argmax(weights * success * ages * (ages + 2), axis=1)

        def whittle(ages: Floats) -> Ints:
            indices = weights * success * ages * (ages + (2 - success) / success) / 2
            return np.argmax(indices, axis=1)

        return {"oldest first": oldest_first, "max-weight": max_weight, "Whittle index": whittle}

    def charts(self) -> list[Chart]:
        """The last two sources' ages, when any others were polled just before."""
        others = len(self.success) - 2
        if others < 0:
            return []
        if others == 0:
            return [self._chart("Poll source 1 once it is this old", other_ages=())]
        charts = []
        for youngest in 1, 2:
            other_ages = tuple(range(youngest, youngest + others))
            clauses = [f"with source {i} at age {age}" for i, age in enumerate(other_ages)]
            charts.append(self._chart(", ".join(["Who is polled", *clauses]), other_ages))
        return charts

    def render(self, state: State) -> str:
        return "".join(f"source {i} {'#' * age} {age}\n" for i, age in enumerate(state.ages))

    def _chart(self, title: str, other_ages: tuple[int, ...]) -> Chart:
        last = len(self.success) - 1
        return Chart(
            title=title,
            x=f"age of source {last}",
            xs=range(1, min(self.age_cap, 30) + 1),
            y=f"age of source {last - 1}",
            ys=range(1, min(self.age_cap, 12) + 1),
            state_at=lambda x, y: State((*other_ages, y, x)),
        )
