"""Loss, and delays that come in spells."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.model import Chart
from aoi_gym.models import base, links


class State(NamedTuple):
    age: int = 1
    requests: int = 0
    updates: tuple[int, ...] = ()
    mode: int = 0


@dataclass(frozen=True)
class Fading(base.AgeModel):
    """``TwoWay``, where packets get lost and the update link has good and bad spells.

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
        by_mode = base.each(base.probability, "modes", 2)
        self._check(gamma=base.rate, mu=by_mode, stay=by_mode, packets=base.whole())
        self._check(request_loss=base.probability, update_loss=base.probability)

    def start(self) -> State:
        return State()

    def allowed(self, state: State) -> tuple[bool, bool]:
        return True, state.requests + len(state.updates) < self.packets

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        age, requests, updates, mode = state
        rates, losses = (self.gamma, self.mu[mode]), (self.request_loss, self.update_loss)
        age, requests, updates = links.serve(
            (age, requests + action, updates), chance, rates, self.age_cap, losses
        )
        if not chance.flip(self.stay[mode]):
            mode = 1 - mode
        return State(age, requests, updates, mode), age

    def observe(self, state: State) -> tuple[int, ...]:
        return *links.observe(*state[:3], self.packets), state.mode

    def baselines(self) -> dict[str, Any]:
        return links.zero_waits(self.packets)

    def charts(self) -> list[Chart]:
        cap = self.age_cap
        empty = Chart(
            "With nothing in flight, send at this age",
            *("age", range(1, cap + 1), "mode", (0, 1)),
            lambda age, mode: State(age, 0, (), mode),
        )
        second = Chart(
            "With one update in flight, 2 slots fresher than the sink, send once it is this old",
            *("age of the update", range(cap), "mode", (0, 1)),
            lambda age, mode: State(min(age + 2, cap), 0, (age,), mode),
        )
        return [empty, second][: self.packets]

    def render(self, state: State) -> str:
        return f"{links.render(*state[:3])}mode {state.mode}: μ = {self.mu[state.mode]:g}\n"
