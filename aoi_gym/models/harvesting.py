"""A controller that pays for each request with harvested energy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base, links


class State(NamedTuple):
    age: int  # of the newest sample that the sink has
    requests: int  # on the request link
    updates: tuple[int, ...]  # the ages of those on the update link, oldest first
    energy: int  # in the battery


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

    Attributes:
        gamma: The probability that the request in service finishes in a slot.
        mu: The probability that the update in service finishes in a slot.
        harvest: The probability that a unit of energy arrives in a slot.
        battery: The most units of energy that can be stored.
        age_cap: The age cap, at which ages stop growing.

    Raises:
        InputError: A field is out of range.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import Harvesting
        >>> model = Harvesting(harvest=0.3, battery=2, age_cap=30)
        >>> round(solve(model).average_age, 3)
        3.02
    """

    gamma: float = 0.8
    mu: float = 0.8
    harvest: float = 0.1
    battery: int = 5
    age_cap: int = 60
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        base.check_fields(
            self, gamma=base.rate, mu=base.rate, harvest=base.rate, battery=base.whole(10_000)
        )

    def start(self) -> State:
        return State(age=1, requests=0, updates=(), energy=self.battery)

    def allowed(self, state: State) -> tuple[bool, bool]:
        return True, state.energy > 0 and not (state.requests or state.updates)

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        age, requests, updates, energy = state
        if action == 1:
            requests += 1
            energy -= 1
        age, requests, updates = links.serve(
            age, requests, updates, chance, gamma=self.gamma, mu=self.mu, age_cap=self.age_cap
        )
        if chance.flip(self.harvest):
            energy = min(energy + 1, self.battery)
        return State(age, requests, updates, energy), age

    def observe(self, state: State) -> tuple[int, ...]:
        age, requests, updates, energy = state
        return (*links.observe(age, requests, updates, max_updates=1), energy)

    def baselines(self) -> dict[str, Any]:
        return {"send when allowed": links.always_send}

    def charts(self) -> list[Chart]:
        chart = Chart(
            title="Send at this age",
            x="age",
            xs=range(1, self.age_cap + 1),
            y="energy",
            ys=range(1, self.battery + 1),
            state_at=lambda age, energy: State(age=age, requests=0, updates=(), energy=energy),
        )
        return [chart]

    def render(self, state: State) -> str:
        age, requests, updates, energy = state
        charge = ("#" * energy).ljust(self.battery, ".")
        return links.render(age, requests, updates) + f"battery [{charge}]\n"
