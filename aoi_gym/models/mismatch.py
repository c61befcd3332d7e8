"""The age of incorrect information."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base

MOST_ERROR = 6


class State(NamedTuple):
    error: int  # how far the receiver's estimate is from the source
    age: int  # the sum of the errors since the estimate was last right


@dataclass(frozen=True)
class Mismatch(base.AgeModel):
    """When to correct a receiver's estimate of a drifting source, if only a wrong estimate ages.

    After Chen and Ephremides, "Minimizing Age of Incorrect Information for Unreliable Channel with
    Power Constraint" (arXiv:2101.08908). The details here are ours.

    ## Actions
    0 idles and 1 sends. A send arrives with probability ``success``, and sets the error and the
    age to 0. Then the error moves down or up by 1, each with probability ``drift``. A move out of
    the range from 0 to 6 goes the other way.

    ## Observations
    The error and the age, which both start at 0. The age is 0 whenever the error is. Otherwise it
    grows by the new error, up to ``age_cap``.

    ## Cost
    The age as the step begins, plus ``request_cost`` for a send.

    ## Baselines
    Send at any error.

    Attributes:
        drift: The probability of a move down, and of a move up. It is at most 0.5.
        success: The probability that a send arrives.
        request_cost: The price of a send.
        age_cap: The age cap, at which ages stop growing.

    Raises:
        InputError: A field is out of range.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import Mismatch
        >>> round(solve(Mismatch(age_cap=200)).average_cost, 3)
        10.284
    """

    drift: float = 0.2
    success: float = 0.8
    request_cost: float = 100
    age_cap: int = 800
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        base.check_fields(self, drift=base.rate, success=base.rate, request_cost=base.nonnegative)
        if self.drift > 0.5:
            raise InputError(f"drift is {self.drift}: give at most 0.5, as it counts twice.")

    def start(self) -> State:
        return State(error=0, age=0)

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        error, age = state
        cost = age + self.request_cost * action
        if action == 1 and chance.flip(self.success):
            error = age = 0
        move = chance.pick({-1: self.drift, 0: 1 - 2 * self.drift, 1: self.drift})
        error += move if 0 <= error + move <= MOST_ERROR else -move
        age = min(age + error, self.age_cap) if error else 0
        return State(error, age), cost

    def ages(self, observations: Floats) -> Floats:
        return observations[:, 1:]

    def baselines(self) -> dict[str, Any]:
        return {"send at any error": lambda observations: observations[:, 0] > 0}

    def charts(self) -> list[Chart]:
        chart = Chart(
            title="Send at this age",
            x="age",
            xs=range(1, self.age_cap + 1),
            y="error",
            ys=range(1, MOST_ERROR + 1),
            state_at=lambda age, error: State(error, age),
        )
        return [chart]

    def render(self, state: State) -> str:
        return f"error [{'#' * state.error:.<{MOST_ERROR}}] age {state.age}\n"
