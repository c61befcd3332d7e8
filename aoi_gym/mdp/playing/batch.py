"""Copies of one problem, played side by side: what envs and simulation need of any problem."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints

# In ``step_to_choice``, the action of a copy that stands still.
REST = -1

# Called as an env steps. Its arguments are the observations at which actions were taken, of shape
# (n, d), those actions, and the slots that they and the forced actions after them took in all.
# If a task has a horizon, its counter is also given the steps that each copy's episode has had.
StepCallback = Callable[..., None]


def stream_keys(generator: np.random.Generator, count: int) -> Ints:
    """The first state of a random stream for each of ``count`` copies."""
    return generator.integers(2**64, size=count, dtype=np.uint64)


class Batch(Protocol):
    """The states and random streams of several copies of a problem.

    Attributes:
        streams: The state of each copy's SplitMix64 stream. A slot advances it once.
    """

    streams: Ints

    def restart(self) -> None:
        """Return to the start. The random streams go on, and a random start takes one draw."""

    def put(self, copies: int | slice, start: Any) -> None:
        """Put these copies in a state that the problem's view has checked."""

    def state(self, copy: int) -> Any:
        """A copy's whole state, for display."""

    def observations(self) -> Floats:
        """Shape (n, d), float32."""

    def masks(self) -> Bools:
        """Shape (n, actions): which actions are allowed."""

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools]:
        """Play a slot. Returns observations, rewards, masks, and which actions were masked."""

    def step_to_choice(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        """Play a slot, then on while only one action is allowed, for at most ``limit`` slots.

        Returns observations, summed rewards, masks, and the slots played: 0 for ``REST``.
        """
