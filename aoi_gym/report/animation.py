"""A policy at work, as frames and as a GIF."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from aoi_gym.envs import drawing
from aoi_gym.envs.rendering import HISTORY
from aoi_gym.envs.single import KPacketEnv
from aoi_gym.errors import InputError, check_whole
from aoi_gym.exact.solving import solve
from aoi_gym.files import write_atomically
from aoi_gym.solution import Policy
from aoi_gym.two_way.system import System

MAX_FRAMES = 1000
_FRAME_MILLISECONDS = 500
_GIF_COLOURS = 64


class Film:
    """An env that records each age and choice, so that its frames can show them.

    Attributes:
        observation: The present slot's.
        ages: The age in each slot so far, the present one included.
        choices: What was chosen in each past slot, in the words of ``envs.drawing``.
    """

    def __init__(self, system: System, seed: int, policy_name: str) -> None:
        self.env = KPacketEnv(system)
        self.policy_name = policy_name
        self.observation, _ = self.env.reset(seed=seed)
        self.ages = [self.env.state.age]
        self.choices: list[str] = []

    @property
    def slot(self) -> int:
        """How many slots have been played."""
        return len(self.choices)

    @property
    def can_send(self) -> bool:
        return bool(self.env.action_masks()[1])

    def action_of(self, policy: Policy) -> int:
        """What a deterministic policy does in the present slot."""
        return int(policy(self.observation[None])[0])

    def step(self, action: int) -> float:
        """Play one slot, and return its cost."""
        self.choices.append(self._describe(action))
        self.observation, reward, *_ = self.env.step(action)
        self.ages.append(self.env.state.age)
        return -reward

    def frame(self, action: int | None = None, top_age: int = 0) -> np.ndarray:
        """An RGB image of the present slot, with the action about to be taken if that is known."""
        first_shown = max(len(self.ages) - HISTORY, 0)
        ages = self.ages[first_shown:]
        choices = self.choices[first_shown:]
        if action is not None:
            choices.append(self._describe(action))
        env = self.env
        return drawing.draw(
            env.system, env.state, self.slot, ages, HISTORY, self.policy_name, choices, top_age
        )

    def _describe(self, action: int) -> str:
        if not self.can_send:
            return drawing.NO_CHOICE
        return drawing.SEND if action else drawing.WAIT


def animate_optimum(system: System, path: Path, slots: int, seed: int) -> None:
    """Write a GIF of the optimal policy, with one frame for each slot."""
    slots = check_whole("--slots", slots, 1, MAX_FRAMES)
    seed = check_whole("--seed", seed, 0)
    policy = solve(system).policy
    if policy is None:
        raise InputError(f"No optimal policy is known ({system}): use --information full.")

    film = Film(system, seed, "The optimal policy")
    frames = []
    for _ in range(slots):
        action = film.action_of(policy)
        frames.append(Image.fromarray(film.frame(action)).quantize(_GIF_COLOURS))
        film.step(action)

    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0
    )
    write_atomically(path, buffer.getvalue())
