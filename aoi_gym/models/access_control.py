"""Which customers to admit to a pool of servers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym.mdp.definition.model import Chance, Chart, Model
from aoi_gym.models import base

PRIORITIES = {1: 0.25, 2: 0.25, 4: 0.25, 8: 0.25}
# The probability that a busy server comes free in a slot.
RELEASE = 0.06


class State(NamedTuple):
    free: int  # servers
    priority: int  # of the customer at the head of the queue


@dataclass(frozen=True)
class AccessControl(Model):
    """Whether to give a server to the next customer, or keep it for one who pays more.

    This is the access-control queuing task of Sutton and Barto, "Reinforcement Learning: An
    Introduction" (second edition, example 10.2).

    ## Actions
    0 rejects the customer, and 1 accepts, which is masked while no server is free. Then each busy
    server, the new one too, comes free with probability 0.06.

    ## Observations
    The free servers, and the customer's priority: 1, 2, 4 or 8, all equally likely. At the start
    all servers are free, and the priority is 1.

    ## Cost
    Minus the priority of an accepted customer. So the costs are negative.

    ## Baselines
    Accept whenever allowed.

    Attributes:
        servers: The number of servers.

    Raises:
        InputError: ``servers`` is not a whole number from 1 to 1,000.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import AccessControl
        >>> round(solve(AccessControl()).average_cost, 3)
        -2.748
    """

    servers: int = 10
    actions = ("reject", "accept")

    def __post_init__(self) -> None:
        base.check_fields(self, servers=base.whole(1000))

    def start(self) -> State:
        return State(free=self.servers, priority=1)

    def allowed(self, state: State) -> tuple[bool, bool]:
        return True, state.free > 0

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        free = state.free - action
        free += chance.binomial(self.servers - free, RELEASE)
        return State(free, chance.pick(PRIORITIES)), -state.priority * action

    def baselines(self) -> dict[str, Any]:
        return {"accept whenever allowed": lambda observations: observations[:, 0] > 0}

    def charts(self) -> list[Chart]:
        chart = Chart(
            title="Accept with this many servers free",
            x="free servers",
            xs=range(1, self.servers + 1),
            y="priority",
            ys=list(PRIORITIES),
            state_at=State,
        )
        return [chart]

    def render(self, state: State) -> str:
        busy = "#" * (self.servers - state.free)
        return f"servers [{busy:.<{self.servers}}] next customer's priority {state.priority}\n"
