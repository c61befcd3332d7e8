"""Queues in which a newcomer replaces the packet that waits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.model import Chart
from aoi_gym.models import base, links


class State(NamedTuple):
    age: int = 1
    requests: int = 0
    updates: tuple[int, ...] = ()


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
    """

    gamma: float = 0.4
    mu: float = 0.2
    age_cap: int = 40
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        self._check(gamma=base.rate, mu=base.rate)

    def start(self) -> State:
        return State()

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        sent = state.age, min(state.requests + action, 2), state.updates
        age, requests, updates = links.serve(sent, chance, (self.gamma, self.mu), self.age_cap)
        if len(updates) > 2:
            updates = updates[0], updates[2]
        return State(age, requests, updates), age

    def observe(self, state: State) -> tuple[int, ...]:
        return links.observe(*state, 2)

    def baselines(self) -> dict[str, Any]:
        return {"always send": lambda seen: np.ones(len(seen))} | links.zero_waits(1)

    def charts(self) -> list[Chart]:
        def state_at(newest: int, updates: int) -> State:
            older = [min(newest + lead, self.age_cap) for lead in range(updates, -1, -1)]
            return State(older[0], 0, tuple(older[1:]))

        title = "With no request and samples a slot apart, send once the newest is this old"
        ages = "age of the newest sample", range(self.age_cap + 1)
        return [Chart(title, *ages, "updates in flight", range(3), state_at)]

    def render(self, state: State) -> str:
        return links.render(*state)
