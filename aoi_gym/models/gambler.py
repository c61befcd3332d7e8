"""A problem that ends, in which many actions tie for the best."""

from dataclasses import dataclass
from typing import NamedTuple

from aoi_gym.mdp.definition.model import Chance, Chart, EpisodicModel
from aoi_gym.models import base


class State(NamedTuple):
    capital: int


@dataclass(frozen=True)
class Gambler(EpisodicModel):
    """A gambler who stakes part of a capital on a coin, until it reaches a goal or is gone.

    After Example 4.3 of Sutton and Barto, "Reinforcement Learning: An Introduction" (2018).

    ## Actions
    Action i stakes i + 1. Heads wins that much, and tails loses it. A stake is masked if it is more
    than the capital, or more than the goal still needs.

    ## Observations
    The capital. An episode ends at 0 and at the goal.

    ## Cost
    −1 for reaching the goal, so the expected return is the probability of winning.

    ## Baselines
    None, so there is a gap and no score.

    Attributes:
        heads: The probability of heads.
        goal: The capital that wins.
        capital: The capital at the start. With None, each from 1 to ``goal − 1`` is as likely.

    Raises:
        InputError: ``heads`` is no probability, ``goal`` is not a whole number from 4 to 1,000, or
            ``capital`` is not above 0 and below the goal.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import Gambler
        >>> round(solve(Gambler(capital=25)).expected_return, 4)
        0.16
    """

    heads: float = 0.4
    goal: int = 100
    capital: int | None = None

    def __post_init__(self) -> None:
        base.check_fields(self, heads=base.probability, goal=base.whole(1000, least=4))
        if self.capital is not None:
            base.check_fields(self, capital=base.whole(self.goal - 1))

    @property
    def actions(self) -> tuple[str, ...]:  # type: ignore[override]
        """The stakes, from 1 to half the goal."""
        return tuple(f"stake {stake}" for stake in range(1, self.goal // 2 + 1))

    def starts(self) -> dict[State, float]:
        capitals = [self.capital] if self.capital else range(1, self.goal)
        return {State(capital): 1 / len(capitals) for capital in capitals}

    def is_terminal(self, state: State) -> bool:
        return state.capital in (0, self.goal)

    def allowed(self, state: State) -> list[bool]:
        most = min(state.capital, self.goal - state.capital)
        return [stake <= most for stake in range(1, self.goal // 2 + 1)]

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        stake = action + 1
        capital = state.capital + (stake if chance.flip(self.heads) else -stake)
        return State(capital), -1.0 if capital == self.goal else 0.0

    def charts(self) -> list[Chart]:
        capitals = range(1, self.goal)
        return [Chart("The stake", "capital", capitals, "", [0], lambda x, _: State(x))]
