"""The paper's system in plain ``if`` statements. ``System`` is the same, compiled and extended."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base, links


class State(NamedTuple):
    age: int = 1  # of the newest sample that the sink has
    requests: int = 0  # on the request link
    updates: tuple[int, ...] = ()  # the ages of those on the update link, oldest first


@dataclass(frozen=True)
class TwoWay(base.AgeModel):
    """A controller that asks a sensor for samples, over two links with random delays.

    A request crosses the request link, the sensor takes a sample, and that crosses the update link
    to the sink. Each link serves one packet at a time, first come, first served. The age is the
    number of slots since the sink's newest sample was taken.

    This is ``System``, written as a ``Model`` so that it is easy to read and to copy.

    ## Actions
    0 idles and 1 sends. A send is masked while ``packets`` requests are active.

    ## Observations
    The age, the requests, the count of updates, and their ages padded with 0.

    ## Cost
    The new age, which clips at ``age_cap``.

    ## Baselines
    Keep 1, 2, … ``packets`` requests active.

    Attributes:
        gamma: The probability that the request in service finishes in a slot.
        mu: The probability that the update in service finishes in a slot.
        packets: The most requests that may be active: sent, and not yet answered.
        age_cap: The age cap, at which ages stop growing.

    Raises:
        InputError: A field is out of range.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import TwoWay
        >>> round(solve(TwoWay(gamma=0.4, mu=0.4, packets=2)).average_age, 3)
        5.065
    """

    gamma: float = 0.4
    mu: float = 0.4
    packets: int = 2
    age_cap: int = 20
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        base.check_fields(self, gamma=base.rate, mu=base.rate, packets=base.whole())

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
            age = updates[0]
            updates = updates[1:]
        age = min(age + 1, self.age_cap)
        updates = tuple(min(update + 1, self.age_cap) for update in updates)
        if sampled:
            requests -= 1
            updates += (0,)
        return State(age, requests, updates), age

    def observe(self, state: State) -> tuple[int, ...]:
        return links.observe(state.age, state.requests, state.updates, self.packets)

    def baselines(self) -> dict[str, Any]:
        return links.zero_waits(self.packets)

    def charts(self) -> list[Chart]:
        def state_at(newest: int, updates: int) -> State:
            if updates == 0:
                return State(age=newest)
            return State(age=min(newest + 1, self.age_cap), updates=(newest,))

        chart = Chart(
            title="Send once the newest sample is this old",
            x="age of the newest sample",
            xs=range(1, self.age_cap + 1),
            y="updates in flight",
            ys=range(min(self.packets, 2)),
            state_at=state_at,
        )
        return [chart]
