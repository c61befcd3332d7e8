"""A policy at work, as frames and as a GIF."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from aoi_gym.envs import drawing
from aoi_gym.envs.rendering import HISTORY
from aoi_gym.envs.single import KPacketEnv
from aoi_gym.errors import InputError, check_whole
from aoi_gym.exact.solver import solve
from aoi_gym.files import write_atomically
from aoi_gym.two_way.system import System

MAX_FRAMES = 1000


class Film:
    """An env that notes each age and choice, so that its frames can show them."""

    def __init__(self, system: System, seed: int, policy_name: str) -> None:
        self.env, self.policy_name = KPacketEnv(system), policy_name
        self.observation, _ = self.env.reset(seed=seed)
        self.ages = [self.env.state.age]
        self.choices: list[str] = []

    @property
    def can_send(self) -> bool:
        return bool(self.env.action_masks()[1])

    def step(self, action: int) -> float:
        """Play one slot, and return its cost."""
        self.choices.append(self._choice(action))
        self.observation, reward, *_ = self.env.step(action)
        self.ages.append(self.env.state.age)
        return -reward

    def frame(self, action: int | None = None) -> np.ndarray:
        """The present slot, with the action about to be taken if that is known."""
        first = max(len(self.ages) - HISTORY, 0)
        choices = self.choices[first:] + ([] if action is None else [self._choice(action)])
        now = self.env.system, self.env.state, len(self.choices)
        return drawing.draw(*now, self.ages[first:], HISTORY, self.policy_name, choices)

    def _choice(self, action: int) -> str:
        return (drawing.WAIT, drawing.SEND)[action] if self.can_send else drawing.NO_CHOICE


def animate_optimum(system: System, path: Path, slots: int, seed: int) -> None:
    slots, seed = check_whole("--slots", slots, 1, MAX_FRAMES), check_whole("--seed", seed, 0)
    policy = solve(system).policy
    if policy is None:
        raise InputError(f"No optimal policy is known ({system}): use --information full.")
    film, frames = Film(system, seed, "The optimal policy"), []
    for _ in range(slots):
        action = int(policy(film.observation[None])[0])
        frames.append(Image.fromarray(film.frame(action)).quantize(64))
        film.step(action)
    out = io.BytesIO()
    frames[0].save(out, "GIF", save_all=True, append_images=frames[1:], duration=500, loop=0)
    write_atomically(path, out.getvalue())
