"""A client that sees nothing until the reply, which may never come."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.model import Chart
from aoi_gym.models import base
from aoi_gym.two_way.delay import Delay

MAX_TRIP = 2000


class State(NamedTuple):
    age: int = 1
    waited: int = 0


@dataclass(frozen=True)
class Timeout(base.AgeModel):
    """When to ask, and when to give up and ask again.

    A request is lost with probability ``loss``. Otherwise it takes X slots and its update Y, the
    sending slot being the first of the X + Y, and the reply sets the age to Y. The two delays
    take any form that ``System`` does. A geometric one is cut where 1e-9 of it is left.

    Each step draws the reply from its law given the silence so far. So the state is fully seen,
    and the optimum exact.

    ## Actions
    0 idles. 1 sends, and abandons the open request, whose reply is then ignored.

    ## Observations
    The age, and the slots waited for the open request. That is 0 if there is none, or once the
    longest possible trip has passed.

    ## Cost
    The new age, which clips at ``age_cap``, plus ``request_cost`` for a send.

    ## Baselines
    Send at once after a reply, or when the longest possible trip has passed.
    """

    request_delay: Any = (0, 1)
    update_delay: Any = (0.6, 0.2, *[0] * 9, 0.2)
    loss: float = 0.1
    request_cost: float = 0.0
    age_cap: int = 60
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        self._check(request_delay=base.law, update_delay=base.law)
        self._check(loss=base.probability, request_cost=base.amount)
        if (longest := _longest(self.request_delay) + _longest(self.update_delay)) > MAX_TRIP:
            raise TooLargeError(
                f"A trip may take {longest:,} slots, past the limit of {MAX_TRIP:,}: "
                "use longer slots, so that the delays take fewer of them."
            )

    def start(self) -> State:
        return State()

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        age, waited = min(state.age + 1, self.age_cap), 0 if action else state.waited
        if action or waited:
            hazard, ages, chances = self._replies[waited]
            if chance.flip(hazard):
                age, waited = ages[chance.choose(chances)], 0
            else:
                waited = (waited + 1) % len(self._replies)
        return State(age, waited), age + self.request_cost * action

    def baselines(self) -> dict[str, Any]:
        return {"zero-wait": lambda seen: seen[:, 1] == 0}

    def charts(self) -> list[Chart]:
        cap, ages = self.age_cap, range(1, self.age_cap + 1)
        return [
            Chart(
                "With no request open, send at this age", "age", ages, "slots waited", [0], State
            ),
            Chart(
                "With no reply, give up and send again after this many slots",
                *("slots waited", range(1, len(self._replies)), "age when sent", ages),
                lambda waited, age: State(min(age + waited, cap), waited),
            ),
        ]

    def render(self, state: State) -> str:
        waiting = f"waiting {'.' * state.waited}" if state.waited else "no request open"
        return f"age {state.age:<4} {waiting}\n"

    @cached_property
    def _replies(self) -> list[tuple[float, list[int], list[float]]]:
        """By slots waited: the chance of a reply in this slot, and the law of its age."""
        requests, updates = _table(self.request_delay), _table(self.update_delay)
        trips = (1 - self.loss) * np.convolve(requests, updates)
        silent = self.loss + np.cumsum(trips[::-1])[::-1]
        found = []
        for trip in range(1, len(trips)):
            ages = np.arange(max(1, trip - len(requests) + 1), min(trip, len(updates)))
            weights = updates[ages] * requests[trip - ages]
            by_age = np.bincount(np.minimum(ages, self.age_cap), weights)
            ages = np.flatnonzero(by_age)
            hazard = float(trips[trip] / silent[trip])
            found.append((hazard, ages.tolist(), (by_age[ages] / by_age[ages].sum()).tolist()))
        return found


def _longest(law: Delay) -> int:
    if law.rate is None or law.rate == 1:
        return len(law.hazards())
    return int(np.ceil(np.log(1e-9) / np.log1p(-law.rate)))


def _table(law: Delay) -> Floats:
    """Entry i is the probability of i slots."""
    return -np.diff(law.survival(_longest(law)), prepend=1, append=0)
