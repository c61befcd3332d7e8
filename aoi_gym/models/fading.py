"""Loss, and an update link that switches between a fast mode and a slow one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.mdp.definition.model import Chance, Chart
from aoi_gym.models import base, links


class State(NamedTuple):
    age: int = 1  # of the newest sample that the sink has
    requests: int = 0  # on the request link
    updates: tuple[int, ...] = ()  # the ages of those on the update link, oldest first
    mode: int = 0  # of the update link


@dataclass(frozen=True)
class Fading(base.AgeModel):
    """``TwoWay``, where packets get lost and the update link has a good mode and a bad one.

    The update link serves at rate ``mu[mode]``. It starts in mode 0, and at the end of each slot
    keeps its mode with probability ``stay[mode]``. A packet that finishes service is lost with
    its link's probability. The controller sees that, and the packet is no longer active.

    ## Actions
    0 idles and 1 sends. A send is masked while ``packets`` requests are active.

    ## Observations
    The age, the requests, the count of updates, their ages padded with 0, and the mode.

    ## Cost
    The new age, which clips at ``age_cap``.

    ## Baselines
    Keep 1, 2, … ``packets`` requests active.

    Attributes:
        gamma: The probability that the request in service finishes in a slot.
        mu: For each of the two modes, the probability that the update in service finishes in
            a slot.
        stay: For each mode, the probability that the next slot has the same mode.
        request_loss: The probability that a request is lost when it finishes.
        update_loss: The probability that an update is lost when it finishes.
        packets: The most requests that may be active: sent, and not yet answered.
        age_cap: The age cap, at which ages stop growing.

    Raises:
        InputError: A field is out of range.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import Fading
        >>> model = Fading(mu=(0.9, 0.3), update_loss=0.1, packets=1, age_cap=30)
        >>> round(solve(model).average_age, 3)
        3.981
    """

    gamma: float = 0.7
    mu: tuple[float, float] = (0.9, 0.05)
    stay: tuple[float, float] = (0.9, 0.9)
    request_loss: float = 0.0
    update_loss: float = 0.1
    packets: int = 2
    age_cap: int = 40
    actions = ("idle", "send")

    def __post_init__(self) -> None:
        by_mode = base.tuple_of(base.probability, "modes", count=2)
        base.check_fields(
            self,
            gamma=base.rate,
            mu=by_mode,
            stay=by_mode,
            request_loss=base.probability,
            update_loss=base.probability,
            packets=base.whole(),
        )

    def start(self) -> State:
        return State()

    def allowed(self, state: State) -> tuple[bool, bool]:
        return True, state.requests + len(state.updates) < self.packets

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        age, requests, updates, mode = state
        age, requests, updates = links.serve(
            age,
            requests + action,
            updates,
            chance,
            gamma=self.gamma,
            mu=self.mu[mode],
            age_cap=self.age_cap,
            request_loss=self.request_loss,
            update_loss=self.update_loss,
        )
        if not chance.flip(self.stay[mode]):
            mode = 1 - mode
        return State(age, requests, updates, mode), age

    def observe(self, state: State) -> tuple[int, ...]:
        age, requests, updates, mode = state
        return (*links.observe(age, requests, updates, self.packets), mode)

    def baselines(self) -> dict[str, Any]:
        return links.zero_waits(self.packets)

    def charts(self) -> list[Chart]:
        cap = self.age_cap
        modes = f"mode ({self.mu.index(max(self.mu))} is the faster)"
        first_request = Chart(
            title="With nothing in flight, send at this age",
            x="age",
            xs=range(1, cap + 1),
            y=modes,
            ys=(0, 1),
            state_at=lambda age, mode: State(age=age, mode=mode),
        )
        if self.packets == 1:
            return [first_request]
        second_request = Chart(
            title=(
                "With one update in flight, 2 slots fresher than the sink, send once it is this old"
            ),
            x="age of the update",
            xs=range(cap),
            y=modes,
            ys=(0, 1),
            state_at=lambda age, mode: State(age=min(age + 2, cap), updates=(age,), mode=mode),
        )
        return [first_request, second_request]

    def render(self, state: State) -> str:
        age, requests, updates, mode = state
        return links.render(age, requests, updates) + f"mode {mode}: μ = {self.mu[mode]:g}\n"
