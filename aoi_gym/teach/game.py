"""A player against the optimal policy, on the same link randomness."""

from collections.abc import Sequence
from typing import NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.exact.solver import regret
from aoi_gym.report.animation import Film
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System

# The optimum opens for both sides, so that the first picture has a past to show.
OPENING = 20


class Turn(NamedTuple):
    slot: int
    age: int
    choice: str
    regret: float
    cost: float


class Side(NamedTuple):
    """One side's slots since the opening, and its env."""

    turns: list[Turn]
    film: Film

    @property
    def cost(self) -> float:
        return sum(turn.cost for turn in self.turns)

    @property
    def regret(self) -> float:
        return sum(turn.regret for turn in self.turns)


def play(system: System, seed: int, moves: list[int]) -> tuple[Side, Side]:
    """The player's side after ``moves``, and the optimum's after as many slots."""
    policy = optimum_of(system).solution.policy
    if policy is None:
        raise InputError(f"No optimal policy is known ({system}): lower K.")

    def side(name: str, actions: Sequence[int | None]) -> Side:
        film, turns = Film(system, seed, name), []
        # The player should start with a choice, unless the links are very slow.
        while len(film.choices) < (OPENING if film.can_send else 50 * OPENING):
            film.step(int(policy(film.observation[None])[0]))
        for move in actions:
            slot, age, seen = len(film.choices), film.ages[-1], film.observation[None]
            action = int(policy(seen)[0]) if move is None else move
            cost = film.step(action)
            turns.append(Turn(slot, age, film.choices[-1], regret(system, seen, action)[0], cost))
        return Side(turns, film)

    return side("You", moves), side("The optimum", [None] * len(moves))
