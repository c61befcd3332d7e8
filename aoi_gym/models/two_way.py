"""The paper's system in plain ``if`` statements. ``System`` is the same, compiled and extended."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.model import Chart
from aoi_gym.models import base, links


class State(NamedTuple):
    age: int = 1  # of the newest sample that the sink has
    requests: int = 0  # on the request link
    updates: tuple[int, ...] = ()  # the ages of those on the update link, oldest first


@dataclass(frozen=True)
class TwoWay(base.AgeModel):
    """Requests finish at rate ``gamma``, updates at ``mu``, and at most ``packets`` are active.

    The observation is the age, the requests, the count of updates, and their ages padded with 0.
    """

    gamma: float = 0.4
    mu: float = 0.4
    packets: int = 2
    age_cap: int = 20
    actions = ("idle", "send")

    def start(self) -> State:
        return State()

    def allowed(self, state: State) -> tuple[bool, bool]:
        return True, state.requests + len(state.updates) < self.packets

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        age, requests, updates = state
        if action == 1:
            requests += 1

        # The packet at the head of each link may finish. A request sent in this slot can.
        sampled = requests > 0 and chance.flip(self.gamma)
        delivered = len(updates) > 0 and chance.flip(self.mu)

        if delivered:
            age, updates = updates[0], updates[1:]
        age = min(age + 1, self.age_cap)
        updates = tuple(min(update + 1, self.age_cap) for update in updates)
        if sampled:
            requests -= 1
            updates += (0,)
        return State(age, requests, updates), age

    def observe(self, state: State) -> tuple[int, ...]:
        return links.observe(*state, self.packets)

    def baselines(self) -> dict[str, Any]:
        return links.zero_waits(self.packets)

    def charts(self) -> list[Chart]:
        ages, rows = range(1, self.age_cap + 1), range(min(self.packets, 2))
        return [
            Chart(
                "Send once the newest sample is this old",
                *("age of the newest sample", ages, "updates in flight", rows),
                lambda age, updates: State(min(age + updates, self.age_cap), 0, (age,) * updates),
            )
        ]

    def __post_init__(self) -> None:
        self._check(gamma=base.rate, mu=base.rate, packets=base.whole())
