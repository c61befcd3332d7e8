"""A controller that pays for each request with harvested energy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.model import Chart
from aoi_gym.models import base, links


class State(NamedTuple):
    age: int
    requests: int
    updates: tuple[int, ...]
    energy: int


@dataclass(frozen=True)
class Harvesting(base.AgeModel):
    """``TwoWay`` with one active request, where a send takes a unit of energy.

    The battery holds ``battery`` units and starts full. At the end of each slot it gains one with
    probability ``harvest``.

    ## Actions
    0 idles and 1 sends. A send is masked while a request is active or the battery is empty.

    ## Observations
    The age, the requests, the count of updates, the update's age or 0, and the energy.

    ## Cost
    The new age, which clips at ``age_cap``.

    ## Baselines
    Send whenever allowed.
    """

    gamma: float = 0.8
    mu: float = 0.8
    harvest: float = 0.1
    battery: int = 5
    age_cap: int = 60
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        self._check(gamma=base.rate, mu=base.rate, harvest=base.rate, battery=base.whole(10_000))

    def start(self) -> State:
        return State(1, 0, (), self.battery)

    def allowed(self, state: State) -> tuple[bool, bool]:
        return True, state.energy > 0 and not (state.requests or state.updates)

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        sent = state.age, state.requests + action, state.updates
        age, requests, updates = links.serve(sent, chance, (self.gamma, self.mu), self.age_cap)
        energy = min(state.energy - action + chance.flip(self.harvest), self.battery)
        return State(age, requests, updates, energy), age

    def observe(self, state: State) -> tuple[int, ...]:
        return *links.observe(*state[:3], 1), state.energy

    def baselines(self) -> dict[str, Any]:
        return {"send when allowed": lambda seen: np.ones(len(seen))}

    def charts(self) -> list[Chart]:
        axes = "age", range(1, self.age_cap + 1), "energy", range(1, self.battery + 1)
        return [Chart("Send at this age", *axes, lambda age, energy: State(age, 0, (), energy))]

    def render(self, state: State) -> str:
        charge = "#" * state.energy + "." * (self.battery - state.energy)
        return f"{links.render(*state[:3])}battery [{charge}]\n"
