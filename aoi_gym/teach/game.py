"""A player against the optimal policy, on the same link randomness."""

from collections.abc import Sequence
from typing import NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.exact.solving import regret
from aoi_gym.report.animation import Film
from aoi_gym.solution import Policy
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System

# The optimum plays this many slots for both sides, so that the first picture has a past to show.
OPENING = 20
# It then plays on until the player has a choice, which very slow links could delay without end.
_MAX_OPENING = 1000


class Turn(NamedTuple):
    """One slot of a game. ``age`` is the age at its start."""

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


def play(system: System, seed: int, moves: Sequence[int]) -> tuple[Side, Side]:
    """The player's side after ``moves``, and the optimum's after as many slots."""
    policy = optimum_of(system).solution.policy
    if policy is None:
        raise InputError(f"No optimal policy is known ({system}): lower K.")

    player_film = _after_opening(system, seed, "You", policy)
    player_turns = [_play_turn(system, player_film, move) for move in moves]
    optimal_film = _after_opening(system, seed, "The optimum", policy)
    optimal_turns = [
        _play_turn(system, optimal_film, optimal_film.action_of(policy)) for _ in moves
    ]
    return Side(player_turns, player_film), Side(optimal_turns, optimal_film)


def _after_opening(system: System, seed: int, name: str, policy: Policy) -> Film:
    film = Film(system, seed, name)
    while film.slot < OPENING or (not film.can_send and film.slot < _MAX_OPENING):
        film.step(film.action_of(policy))
    return film


def _play_turn(system: System, film: Film, action: int) -> Turn:
    slot = film.slot
    age = film.ages[-1]
    (action_regret,) = regret(system, film.observation[None], action)
    cost = film.step(action)
    return Turn(slot, age, film.choices[-1], action_regret, cost)
