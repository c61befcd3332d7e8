"""Delays as read from a file, with an account of how."""

from dataclasses import dataclass, field

import numpy as np

from aoi_gym.arrays import Floats


@dataclass(frozen=True, eq=False)
class Trace:
    """Delays in milliseconds, in their recorded order.

    Attributes:
        legs: One array of round trips, or the request's and the update's one-way delays.
        lost: Probes that got no reply.
        dropped: Other rows left out, by reason.
        read: What was read, and what was assumed, in sentences.
        cautions: Guesses that may well be wrong.
    """

    legs: tuple[Floats, ...]
    lost: int
    dropped: dict[str, int]
    read: list[str]
    cautions: list[str] = field(default_factory=list)

    @property
    def round_trips(self) -> Floats:
        return np.sum(self.legs, axis=0)
