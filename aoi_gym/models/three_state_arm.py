"""One arm of a restless bandit, on a fleet of which the index policy falls short."""

from dataclasses import dataclass
from typing import NamedTuple

from aoi_gym.mdp.definition.model import Chance, Chart, Model
from aoi_gym.solution import Policy

# By action and state, the probability of each next state.
_TRANSITIONS = (
    (
        (0.02232142, 0.10229283, 0.87538575),
        (0.03426605, 0.17175704, 0.79397691),
        (0.52324756, 0.45523298, 0.02151947),
    ),
    (
        (0.14874601, 0.30435809, 0.54689589),
        (0.56845754, 0.41117331, 0.02036915),
        (0.25265570, 0.27310439, 0.47423990),
    ),
)
_REWARDS = 0.37401552, 0.11740814, 0.07866135


class State(NamedTuple):
    state: int


@dataclass(frozen=True)
class ThreeStateArm(Model):
    """An arm with three states, which earns a reward when it is asked, and moves on either way.

    It is made to be a member of a ``Fleet``. With channels for 40% of the members, the index policy
    stays about 9% short of the bound, however many there are.

    The numbers are from the experiments of Hong, Xie, Chen and Wang, "Unichain and Aperiodicity are
    Sufficient for Asymptotic Optimality of Average-Reward Restless Bandits" (2024), who credit them
    to Gast (2020).

    ## Actions
    0 idles, and 1 asks the arm. Asked in state 1, it most likely goes to state 0. Left idle there
    or in state 0, it most likely goes to state 2, and from state 2 to one of the others.

    ## Observations
    The state, which starts at 0.

    ## Cost
    Minus the reward, which is 0.374, 0.117 or 0.079 for asking in state 0, 1 or 2. Idling earns
    nothing.

    ## Baselines
    Always idle. In a fleet, requests at random.

    Example:
        >>> from aoi_gym import Fleet, solve
        >>> from aoi_gym.models import ThreeStateArm
        >>> round(solve(Fleet([ThreeStateArm()] * 20, channels=8)).lower_bound, 4)
        -0.1238
    """

    actions = ("idle", "send")

    def start(self) -> State:
        return State(0)

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        row = _TRANSITIONS[action][state.state]
        # The published rows are rounded, and so do not quite sum to 1.
        next_state = chance.choose([probability / sum(row) for probability in row])
        return State(next_state), -_REWARDS[state.state] if action else 0.0

    def baselines(self) -> dict[str, Policy]:
        return {"always idle": lambda observations: 0 * observations[:, 0]}

    def charts(self) -> list[Chart]:
        return [Chart("Ask in this state", "state", range(3), "", [0], lambda x, _: State(x))]
