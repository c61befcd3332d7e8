"""A client that sees nothing until the reply, which may never come."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base
from aoi_gym.two_way.delay import Delay, as_delay

MAX_TRIP = 2000
# A geometric delay is cut where this much probability is left.
_TAIL = 1e-9


class State(NamedTuple):
    age: int = 1  # of the newest sample that the client has
    waited: int = 0  # slots since the open request was sent, or 0 if there is none


class _Reply(NamedTuple):
    """What may happen in one slot of the wait for a reply."""

    hazard: float  # the probability that the reply comes now, given that it has not come yet
    ages: list[int]  # the ages that it can then have
    probabilities: list[float]  # of each of those ages


@dataclass(frozen=True)
class Timeout(base.AgeModel):
    """When to ask, and when to give up and ask again.

    A request is lost with probability ``loss``. Otherwise it takes X slots and its update Y, the
    sending slot being the first of the X + Y, and the reply sets the age to Y. The two delays
    take any form that ``System`` does. A geometric one is cut where 1e-9 of it is left.

    Each step draws the reply from its distribution given the silence so far. So the state is fully
    observed, and the optimum is exact.

    ## Actions
    0 idles. 1 sends, and abandons the open request, whose reply is then ignored.

    ## Observations
    The age, and the slots waited for the open request. That is 0 if there is none, or once the
    longest possible trip has passed.

    ## Cost
    The new age, which clips at ``age_cap``, plus ``request_cost`` for a send.

    ## Baselines
    Send at once after a reply, or when the longest possible trip has passed.

    Attributes:
        request_delay: The probabilities that a request takes 1, 2, 3, … slots. It may also be
            a ``Delay``.
        update_delay: The probabilities that an update takes 1, 2, 3, … slots. It may also be
            a ``Delay``.
        loss: The probability that a request is never answered.
        request_cost: The price of each request sent.
        age_cap: The age cap, at which ages stop growing.

    Raises:
        InputError: A field is out of range.
        TooLargeError: X + Y can be over 2,000 slots.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import Timeout
        >>> model = Timeout(request_delay=[1], update_delay=[1], loss=0.3)
        >>> round(solve(model).average_age, 3)
        2.357
    """

    request_delay: Any = (0, 1)
    update_delay: Any = (0.6, 0.2, *[0] * 9, 0.2)
    loss: float = 0.1
    request_cost: float = 0.0
    age_cap: int = 60
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        base.check_fields(
            self,
            request_delay=as_delay,
            update_delay=as_delay,
            loss=base.probability,
            request_cost=base.nonnegative,
        )
        longest = _longest(self.request_delay) + _longest(self.update_delay)
        if longest > MAX_TRIP:
            raise TooLargeError(
                f"A trip may take {longest:,} slots, past the limit of {MAX_TRIP:,}: "
                "use longer slots, so that the delays take fewer of them."
            )

    def start(self) -> State:
        return State()

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        age = min(state.age + 1, self.age_cap)
        waited = 0 if action == 1 else state.waited
        if action == 1 or waited > 0:
            hazard, reply_ages, probabilities = self._replies[waited]
            if chance.flip(hazard):
                age = reply_ages[chance.choose(probabilities)]
                waited = 0
            elif waited + 1 < len(self._replies):
                waited += 1
            else:
                # The longest possible trip has passed, so the request was lost.
                waited = 0
        return State(age, waited), age + self.request_cost * action

    def baselines(self) -> dict[str, Any]:
        return {"zero-wait": lambda observations: observations[:, 1] == 0}

    def charts(self) -> list[Chart]:
        ages = range(1, self.age_cap + 1)
        when_to_ask = Chart(
            title="With no request open, send at this age",
            x="age",
            xs=ages,
            y="slots waited",
            ys=[0],
            state_at=State,
        )
        when_to_give_up = Chart(
            title="With no reply, give up and send again after this many slots",
            x="slots waited",
            xs=range(1, len(self._replies)),
            y="age when sent",
            ys=ages,
            state_at=lambda waited, age: State(min(age + waited, self.age_cap), waited),
        )
        return [when_to_ask, when_to_give_up]

    def render(self, state: State) -> str:
        waiting = f"waiting {'.' * state.waited}" if state.waited else "no request open"
        return f"age {state.age:<4} {waiting}\n"

    @cached_property
    def _replies(self) -> list[_Reply]:
        """What may happen in a slot, by the slots waited before it."""
        request_pmf = _pmf(self.request_delay)
        update_pmf = _pmf(self.update_delay)
        # By the length of the trip: P(the reply takes just that), and P(it has not come sooner).
        arrives = (1 - self.loss) * np.convolve(request_pmf, update_pmf)
        still_open = self.loss + np.cumsum(arrives[::-1])[::-1]

        replies = []
        for trip in range(1, len(arrives)):
            # Each way to split the trip into X + Y. The reply's age is Y.
            update_slots = np.arange(
                max(1, trip - len(request_pmf) + 1), min(trip, len(update_pmf))
            )
            weights = update_pmf[update_slots] * request_pmf[trip - update_slots]
            by_age = np.bincount(np.minimum(update_slots, self.age_cap), weights)
            ages = np.flatnonzero(by_age)
            probabilities = by_age[ages] / by_age[ages].sum()
            hazard = float(arrives[trip] / still_open[trip])
            replies.append(_Reply(hazard, ages.tolist(), probabilities.tolist()))
        return replies


def _longest(delay: Delay) -> int:
    """The most slots that the delay can take, once a geometric one is cut."""
    if delay.rate is None or delay.rate == 1:
        return len(delay.hazards())
    return int(np.ceil(np.log(_TAIL) / np.log1p(-delay.rate)))


def _pmf(delay: Delay) -> Floats:
    """Entry i is the probability of i slots."""
    return -np.diff(delay.survival(_longest(delay)), prepend=1, append=0)
