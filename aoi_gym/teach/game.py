"""A player against the optimal policy, on the same link randomness."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.envs import KPacketEnv, RecordRegret
from aoi_gym.errors import InputError
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System


class Turn(NamedTuple):
    slot: int
    age: int
    choice: str
    regret: float
    cost: float


@dataclass(frozen=True)
class Side:
    """One side's slots so far, and a picture of where it stands."""

    turns: list[Turn]
    frame: np.ndarray
    can_send: bool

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
    sides = []
    for player in True, False:
        env = RecordRegret(KPacketEnv(system, render_mode="rgb_array"))
        observation, info = env.reset(seed=seed)
        turns = []
        for slot, move in enumerate(moves):
            action = move if player else int(policy(observation[None])[0])
            age, choice = int(observation[0]), ("wait", "send")[action]
            choice = choice if info["action_mask"][1] else "no choice"
            observation, reward, _, _, info = env.step(action)
            turns.append(Turn(slot, age, choice, info["regret"], -reward))
        sides.append(Side(turns, np.asarray(env.render()), bool(info["action_mask"][1])))
    return sides[0], sides[1]
