"""Remote estimation of an unstable process."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base, links

_MOST_DIGITS_OF_A_COST = 100


class State(NamedTuple):
    age: int  # of the newest sample that the estimator has


@dataclass(frozen=True)
class Estimation(base.AgeModel):
    """When to send a sample of a process whose estimate's error grows geometrically with the age.

    The process is x' = a·x + noise, with ``growth`` = a² and noise of variance 1. The setting is
    that of Sinopoli, Schenato, Franceschetti, Poolla, Jordan and Sastry, "Kalman Filtering with
    Intermittent Observations" (2004), with a price on each send.

    ## Actions
    0 idles and 1 sends. A send arrives with probability ``success``, and the next age is then 1.

    ## Observations
    The age. It starts at 1, and otherwise grows by one in each slot, up to ``age_cap``.

    ## Cost
    The error's variance as the step begins, 1 + growth + … + growth^(age − 1), plus
    ``request_cost`` for a send. With the defaults, the costs span 22 orders of magnitude.

    ## Baselines
    Always send.

    Attributes:
        growth: The factor by which the error's variance grows in a slot.
        success: The probability that a send arrives.
        request_cost: The price of a send.
        age_cap: The age cap, at which ages stop growing.

    Raises:
        InputError: A field is out of range, or the variance at the cap is over 10^100.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import Estimation
        >>> round(solve(Estimation()).average_cost, 3)
        11.522
    """

    growth: float = 1.69
    success: float = 0.8
    request_cost: float = 20
    age_cap: int = 100
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        base.check_fields(
            self, growth=base.nonnegative, success=base.rate, request_cost=base.nonnegative
        )
        if self.age_cap * math.log10(max(self.growth, 1)) > _MOST_DIGITS_OF_A_COST:
            raise InputError(
                f"growth is {self.growth:g} and age_cap is {self.age_cap}, so the variance passes "
                f"10^{_MOST_DIGITS_OF_A_COST}: lower one of them."
            )

    def start(self) -> State:
        return State(age=1)

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        cost = self._variance(state.age) + self.request_cost * action
        if action == 1 and chance.flip(self.success):
            return State(age=1), cost
        return State(min(state.age + 1, self.age_cap)), cost

    def baselines(self) -> dict[str, Any]:
        return {"always send": links.always_send}

    def charts(self) -> list[Chart]:
        ages = range(1, self.age_cap + 1)
        return [Chart("Send at this age", "age", ages, "", [0], lambda age, _: State(age))]

    def render(self, state: State) -> str:
        return f"age {state.age}, variance of the error {self._variance(state.age):.4g}\n"

    def _variance(self, age: int) -> float:
        if self.growth == 1:
            return age
        return (self.growth**age - 1) / (self.growth - 1)
