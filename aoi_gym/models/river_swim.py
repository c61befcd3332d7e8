"""A small reward that is easy to find, and a large one that must be explored for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.mdp.definition.model import Chance, Chart, Model
from aoi_gym.models import base


class State(NamedTuple):
    place: int


@dataclass(frozen=True)
class RiverSwim(Model):
    """A swimmer who can rest at the near bank, or swim against the current to the far one.

    After Strehl and Littman, "An Analysis of Model-Based Interval Estimation for Markov Decision
    Processes" (2008), with the numbers of Osband, Russo and Van Roy, "(More) Efficient
    Reinforcement Learning via Posterior Sampling" (2013).

    ## Actions
    0 swims left, and always moves. 1 swims right, and moves back, nowhere or on with probabilities
    0.05, 0.6 and 0.35. At place 0 those are 0, 0.4 and 0.6, and at the last place 0.4, 0.6 and 0.

    ## Observations
    The place, which starts at 0.

    ## Cost
    −0.005 for swimming left at place 0, and −1 for swimming right at the last place.

    ## Baselines
    Always left.

    Attributes:
        length: The number of places. Each further one makes the far bank harder to find.

    Raises:
        InputError: ``length`` is not a whole number from 2 to 10,000.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import RiverSwim
        >>> round(solve(RiverSwim()).average_cost, 3)
        -0.429
    """

    length: int = 6
    actions = ("left", "right")

    def __post_init__(self) -> None:
        base.check_fields(self, length=base.whole(10_000, least=2))

    def start(self) -> State:
        return State(place=0)

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        (place,) = state
        if action == 0:
            return State(max(place - 1, 0)), -0.005 if place == 0 else 0.0
        if place == 0:
            return State(chance.pick({0: 0.4, 1: 0.6})), 0.0
        if place == self.length - 1:
            return State(place + chance.pick({-1: 0.4, 0: 0.6})), -1.0
        return State(place + chance.pick({-1: 0.05, 0: 0.6, 1: 0.35})), 0.0

    def baselines(self) -> dict[str, Any]:
        return {"always left": lambda observations: np.zeros(len(observations))}

    def charts(self) -> list[Chart]:
        places = range(self.length)
        return [
            Chart("Swim right from this place", "place", places, "", [0], lambda x, _: State(x))
        ]

    def render(self, state: State) -> str:
        return f"|{'~' * state.place}o{'~' * (self.length - 1 - state.place)}|\n"
