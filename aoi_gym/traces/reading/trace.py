"""Delays as read from a file, with an account of how."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError

RECORD_EACH_PROBE = (
    "record each probe's own delay, in the order sent, as ping -D, fping -C, irtt's JSON or a load "
    "tester's log of single requests does"
)
CLOCKS_DISAGREE = (
    "Some one-way delays are negative, so the two clocks disagree: the round trip is used."
)


@dataclass(frozen=True, eq=False)
class Trace:
    """Probes in their recorded order. All times are in milliseconds.

    Attributes:
        probes: One array of round trips, or the request's and the update's one-way delays. A
            probe that got no reply is NaN.
        sent: When each probe was sent, if the file tells.
        numbers: Each probe's place in a steady series, where some places have no probe.
        dropped: Other rows left out, by reason.
        notes: What was read, and what was assumed, in sentences.
        warnings: Guesses that may well be wrong.
        sent_from: Where ``sent`` comes from, as the end of a sentence.
        sent_guessed: Whether ``sent`` rests on an assumption.
    """

    probes: tuple[Floats, ...]
    sent: Floats | None = None
    numbers: Floats | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sent_from: str = "the file"
    sent_guessed: bool = False

    def without(self, rows: Bools, reason: str) -> "Trace":
        """Drop faulty probes. They still had their places in the series."""
        if not rows.any():
            return self
        numbers = np.arange(len(rows), dtype=float) if self.numbers is None else self.numbers
        return replace(
            self,
            probes=tuple(leg[~rows] for leg in self.probes),
            sent=None if self.sent is None else self.sent[~rows],
            numbers=numbers[~rows],
            dropped=self.dropped | {reason: int(rows.sum())},
        )

    def check_usable(self) -> None:
        if not self.answered.any():
            others = "".join(f", {count:,} {reason}" for reason, count in self.dropped.items())
            raise InputError(
                f"The probes got no replies ({self.lost:,} lost{others}): measure a host that "
                "answers, or check --column."
            )
        if not self.round_trips.any():
            raise InputError("Every delay is 0: record finer time stamps, or check --column.")

    @cached_property
    def answered(self) -> Bools:
        """Whether each probe got a reply."""
        return np.isfinite(np.sum(self.probes, axis=0))

    @cached_property
    def legs(self) -> tuple[Floats, ...]:
        """``probes`` without the lost ones."""
        return tuple(leg[self.answered] for leg in self.probes)

    @cached_property
    def round_trips(self) -> Floats:
        """Of the answered probes."""
        return np.sum(self.legs, axis=0)

    @property
    def lost(self) -> int:
        return int((~self.answered).sum())


def elapsed_times(stamps: Floats) -> Floats:
    """Each stamp less the first known one, with missing stamps filled in at the usual pace.

    Two or more must be known.
    """
    known = np.flatnonzero(np.isfinite(stamps))
    elapsed = stamps[known] - stamps[known[0]]
    if len(known) == len(stamps):
        return elapsed
    pace = np.median(np.diff(elapsed) / np.diff(known))
    # Interpolating only the departure from that pace carries it on past both ends.
    rows = np.arange(len(stamps))
    return np.interp(rows, known, elapsed - pace * known) + pace * rows
