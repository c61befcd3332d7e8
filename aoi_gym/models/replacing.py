"""Queues in which a newcomer replaces the packet that waits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base, links

# What a link can hold: one packet in service, and one that waits.
_PLACES = 2


class State(NamedTuple):
    age: int = 1  # of the newest sample that the sink has
    requests: int = 0  # on the request link
    updates: tuple[int, ...] = ()  # the ages of those on the update link, oldest first


@dataclass(frozen=True)
class Replacing(base.AgeModel):
    """``TwoWay`` with preemption in waiting, after the abstract of arXiv:2603.19410.

    Each link has a server and one waiting place, and a newcomer replaces the packet that waits.
    Within a slot, a delivery frees its place before a new update joins.

    ## Actions
    0 idles and 1 sends. Neither is ever masked.

    ## Observations
    The age, the requests, the count of updates, and the ages of the one served and the one waiting.

    ## Cost
    The new age, which clips at ``age_cap``.

    ## Baselines
    Always send, or send when both links are empty.

    Attributes:
        gamma: The probability that the request in service finishes in a slot.
        mu: The probability that the update in service finishes in a slot.
        age_cap: The age cap, at which ages stop growing.

    Raises:
        InputError: A field is out of range.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import Replacing
        >>> round(solve(Replacing(gamma=0.7, mu=0.6, age_cap=12)).average_age, 3)
        2.826
    """

    gamma: float = 0.4
    mu: float = 0.2
    age_cap: int = 40
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        base.check_fields(self, gamma=base.rate, mu=base.rate)

    def start(self) -> State:
        return State()

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        age, requests, updates = state
        # Requests are all alike, so one that replaces another changes nothing.
        requests = min(requests + action, _PLACES)
        age, requests, updates = links.serve(
            age, requests, updates, chance, gamma=self.gamma, mu=self.mu, age_cap=self.age_cap
        )
        if len(updates) > _PLACES:
            in_service, _replaced, newcomer = updates
            updates = (in_service, newcomer)
        return State(age, requests, updates), age

    def observe(self, state: State) -> tuple[int, ...]:
        return links.observe(state.age, state.requests, state.updates, _PLACES)

    def baselines(self) -> dict[str, Any]:
        return {"always send": links.always_send} | links.zero_waits(1)

    def charts(self) -> list[Chart]:
        def state_at(newest: int, updates: int) -> State:
            # The sink's sample is the oldest, and each update is a slot newer than the one before.
            ages = [min(newest + older, self.age_cap) for older in reversed(range(updates + 1))]
            return State(age=ages[0], updates=tuple(ages[1:]))

        chart = Chart(
            title="With no request and samples a slot apart, send once the newest is this old",
            x="age of the newest sample",
            xs=range(self.age_cap + 1),
            y="updates in flight",
            ys=range(_PLACES + 1),
            state_at=state_at,
        )
        return [chart]

    def render(self, state: State) -> str:
        return links.render(state.age, state.requests, state.updates)
