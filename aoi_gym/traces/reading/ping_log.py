"""Putting numbered probes, such as ping's, in their order of sending, run by run."""

import math
from dataclasses import dataclass, field

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.text import check_count
from aoi_gym.traces.reading.trace import RECORD_EACH_PROBE, Trace, elapsed_times

# Sequence numbers have 16 bits. One that is this near to the last is in the same run.
_WRAP = 2**16
_NEAR = _WRAP // 16


@dataclass
class PingRun:
    """One run of the program. A probe's index is its sequence number, without the wrapping.

    Attributes:
        replies: By index, the round trip in ms.
        sent_at: By index, the time of sending in ms, where the reply has a time stamp.
        first: The lowest index so far.
        last: The highest.
        is_numbered: Whether its lines give sequence numbers, as those of Windows do not.
        sent_count: By its summary, as are the rest.
    """

    replies: dict[int, float] = field(default_factory=dict)
    sent_at: dict[int, float] = field(default_factory=dict)
    first: int = 0
    last: int = -1
    is_numbered: bool = False
    sent_count: int | None = None
    received_count: int = 0
    longest_ms: float | None = None
    interval_ms: float | None = None

    @property
    def span(self) -> int:
        """The probes from the first that a line tells of to the last."""
        return self.last - self.first + 1

    @property
    def size(self) -> int:
        """The probes sent. A summary adds those lost at the end, unless lines are missing."""
        if self.received_count > self.span:
            return self.span
        return max(self.span, self.sent_count or 0)

    def index_of(self, number: int) -> int:
        if not self.is_numbered:
            return number
        ahead = (number - self.last) % _WRAP
        if min(ahead, _WRAP - ahead) < _NEAR:
            wraps = round((self.last - number) / _WRAP)
        else:
            wraps = self.last // _WRAP if number < _WRAP else 0
        return number + wraps * _WRAP

    def include(self, index: int) -> None:
        self.first = min(self.first, index) if self.span > 0 else index
        self.last = max(self.last, index)

    def in_order(self, by_index: dict[int, float]) -> Floats:
        """A value for each probe sent, NaN where there is none."""
        values = np.full(self.size, math.nan)
        values[np.array(list(by_index), int) - self.first] = list(by_index.values())
        return values

    def disagreement(self) -> str | None:
        """How its summary differs from its lines, as the end of a sentence."""
        read_count = len(self.replies)
        # Windows counts a router's "unreachable" as received.
        max_received = read_count if self.is_numbered else self.span
        if self.sent_count is not None and not read_count <= self.received_count <= max_received:
            return f"counts {self.received_count:,} replies, and {read_count:,} were read"
        longest = max(self.replies.values(), default=0)
        if self.longest_ms is not None and abs(self.longest_ms - longest) > 1 + longest / 100:
            return f"gives {self.longest_ms:g} ms as the longest, and {longest:g} ms was read"
        return None


class PingLog:
    """Runs joined end to end."""

    def __init__(self) -> None:
        self.runs = [PingRun()]
        self.duplicates = 0

    @property
    def current_run(self) -> PingRun:
        return self.runs[-1]

    def start_run(self) -> None:
        self.runs.append(PingRun())

    def add(self, number: int | None, delay: float | None, stamp: float | None = None) -> None:
        """Record a line about a probe. Times are in ms.

        Args:
            number: Its sequence number, or None if it is just the next.
            delay: Its round trip, or None if it has no reply yet.
            stamp: When the reply came, if the line tells.
        """
        run = self.current_run
        index = run.last + 1 if number is None else run.index_of(number)
        if index in run.replies or index < run.first - _NEAR:
            # The numbers have started again.
            self.start_run()
            run = self.current_run
            index = number or 0
        run.include(index)
        run.is_numbered |= number is not None
        if delay is not None:
            run.replies[index] = delay
            if stamp is not None:
                run.sent_at[index] = stamp - delay

    def end_run(self, sent: int, received: int, duration_ms: float | None = None) -> None:
        """Record the counts in a summary."""
        run = self.current_run
        run.sent_count = sent
        run.received_count = received
        run.interval_ms = duration_ms / (sent - 1) if duration_ms and sent > 1 else None
        self.start_run()

    def set_longest(self, longest_ms: float) -> None:
        """Record the longest round trip in a summary, which follows the counts that end a run."""
        if len(self.runs) > 1:
            self.runs[-2].longest_ms = longest_ms

    @property
    def size(self) -> int:
        return sum(run.size for run in self.runs)

    def replies(self) -> Floats:
        """For each probe sent, what was recorded of its reply, or NaN."""
        check_count(self.size)
        return np.concatenate([run.in_order(run.replies) for run in self.runs])

    def trace(self, program: str, notes: list[str]) -> Trace:
        delays = self.replies()
        if np.isnan(delays).all() and any(run.received_count > run.span for run in self.runs):
            raise InputError(f"It has only {program}'s summary: {RECORD_EACH_PROBE}.")
        sent, sent_from, sent_guessed = self._times_of_sending(program)
        return Trace(
            (delays,),
            sent,
            dropped={"duplicate replies": self.duplicates} if self.duplicates else {},
            notes=[f"{program} output: round trips in ms, in the order sent.", *notes],
            warnings=self._warnings(program),
            sent_from=sent_from,
            sent_guessed=sent_guessed,
        )

    def _times_of_sending(self, program: str) -> tuple[Floats, str, bool]:
        """The times, where they come from, and whether they are a guess."""
        stamps = np.concatenate([run.in_order(run.sent_at) for run in self.runs])
        if np.isfinite(stamps).sum() > 1:
            return elapsed_times(stamps), "the time stamps, less each round trip", False
        probes = np.arange(len(stamps))
        intervals = [run.interval_ms for run in self.runs if run.interval_ms]
        if intervals:
            interval = float(np.median(intervals))
            return (
                probes * interval,
                f"their numbers, {interval:.4g} ms apart by the summary",
                False,
            )
        return probes * 1000.0, f"their order, and {program}'s usual interval of 1 s", True

    def _warnings(self, program: str) -> list[str]:
        """The first summary that disagrees is enough."""
        for run in self.runs:
            if disagreement := run.disagreement():
                return [f"{program}'s summary {disagreement}: check that the file is whole."]
        return []
