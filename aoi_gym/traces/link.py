"""A trace laid out in time: what a request would have met at each moment."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.traces.reading import Trace

# A gap between probes that is this many times the usual one is a pause between runs.
_PAUSE_FACTOR = 50
# Probes that are more round trips apart than this get a warning.
_SPARSE_FACTOR = 5


@dataclass(frozen=True, eq=False)
class Link:
    """Probes in the order sent. Each stands for the link until the next. Times are in ms.

    Attributes:
        sent: When each was sent.
        requests: How long after that its sample was taken.
        trips: Its round trip, which is infinite if it was lost.
        assumed: What had to be assumed about the times, in sentences.
        warnings: Why a replay on these probes may mislead.
    """

    sent: Floats
    requests: Floats
    trips: Floats
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.sent)

    def __getitem__(self, part: slice) -> "Link":
        return Link(self.sent[part], self.requests[part], self.trips[part])

    @property
    def duration(self) -> float:
        """From the first probe to the last."""
        return float(self.sent[-1] - self.sent[0])

    @cached_property
    def first_age(self) -> float:
        """The age at which a replay starts."""
        return float(self.trips.min()) / 2

    @cached_property
    def answered_trips(self) -> Floats:
        return self.trips[np.isfinite(self.trips)]


def link_of(trace: Trace, request_ms: Floats, interval_ms: float | None = None) -> Link:
    """Give each probe of a trace its time.

    Args:
        trace: The probes.
        request_ms: The request's part of the round trip of each answered probe.
        interval_ms: The time between probes, which overrides the trace's own times.
    """
    requests = np.zeros(len(trace.answered))
    requests[trace.answered] = request_ms
    # A delay logged as 0 was below the clock's resolution, and a client would spin on it.
    shortest_trip = trace.round_trips[trace.round_trips > 0].min() / 2
    answered_trips = np.maximum(trace.round_trips, shortest_trip)
    trips = np.full(len(trace.answered), np.inf)
    trips[trace.answered] = answered_trips
    typical_trip = float(np.median(answered_trips))

    gaps: Floats
    if interval_ms is not None:
        numbers = np.arange(len(trips)) if trace.numbers is None else trace.numbers
        gaps = np.diff(numbers) * float(interval_ms)
        assumed = [f"Probes are {interval_ms:g} ms apart (from --interval)."]
    elif trace.sent is None:
        gaps = np.where(np.isfinite(trips), trips, typical_trip)[:-1]
        assumed = [_note_on_missing_times(trace, typical_trip)]
    else:
        times = _without_restarts(trace.sent, float(answered_trips.max()))
        order = np.argsort(times, kind="stable")
        requests = requests[order]
        trips = trips[order]
        gaps, notes = _corrected_gaps(np.diff(times[order]), trips[:-1], typical_trip)
        hint = " (assumed; --interval overrides)" if trace.sent_guessed else ""
        assumed = [f"The probes' times are from {trace.sent_from}{hint}.", *notes]

    sent = np.append(0, np.cumsum(gaps))
    return Link(sent, requests, trips, assumed, _warnings_about(gaps, typical_trip))


def _note_on_missing_times(trace: Trace, typical_trip: float) -> str:
    losses = f", and a loss as lasting {typical_trip:.4g} ms" if trace.lost else ""
    return (
        f"The file has no times, so each probe is taken as sent when the last was answered{losses}."
        " A long delay then counts as an outage, which no time-out shortens. If the probes were "
        "sent at a steady rate, give --interval."
    )


def _warnings_about(gaps: Floats, typical_trip: float) -> list[str]:
    usual_gap = np.median(gaps) if len(gaps) else 0
    if usual_gap <= _SPARSE_FACTOR * typical_trip:
        return []
    return [
        f"The probes are {usual_gap:,.0f} ms apart, and a round trip is {typical_trip:.4g} ms. The "
        "replay takes each delay or loss to last until the next probe, so its ages are rough "
        "and it cannot show what a quick retry gains: probe once a round trip to see that."
    ]


def _without_restarts(sent: Floats, longest_trip: float) -> Floats:
    """Times that go on where a clock started again. Small steps back are only rows out of order."""
    steps = np.diff(sent)
    usual_step = np.median(steps) if len(steps) else 0
    restarts = (steps < -longest_trip - 2 * usual_step) & (usual_step > 0)
    # A row far out of place also steps back. But then the times span as much as a single run does.
    if np.ptp(sent) > 0.9 * usual_step * len(steps):
        restarts[:] = False
    return np.append(0, np.cumsum(np.where(restarts, usual_step, steps)))


def _corrected_gaps(gaps: Floats, trips: Floats, typical_trip: float) -> tuple[Floats, list[str]]:
    """How long each probe stands for the link, and what had to be assumed for that."""
    if not gaps.any():
        return np.full(len(gaps), typical_trip), []
    usual_gap = float(np.median(gaps[gaps > 0]))
    answered = np.isfinite(trips)
    pauses = gaps > _PAUSE_FACTOR * max(usual_gap, typical_trip) + np.where(answered, trips, 0)

    # A tool that waits for each reply sends nothing during a round trip longer than its interval.
    slow = answered & (trips > usual_gap) & ~pauses
    probes_waited = slow.any() and np.mean(gaps[slow] >= 0.99 * trips[slow] - 0.5) > 0.9
    if probes_waited:
        # Such a tool waits longer still for a probe that is lost, and that is no pause.
        pauses &= answered

    assumed = []
    if pauses.any():
        seconds = gaps[pauses].sum() / 1000
        assumed.append(
            f"Pauses with no probe are cut out: {pauses.sum():,}, of {seconds:,.0f} s in all. If "
            "they were outages, add a row marked 'lost' for each missing probe."
        )
    if probes_waited:
        assumed.append(
            "The probes waited for each other, so nothing shows what a retry would have met. A "
            "long delay is taken as an outage that ends with its reply."
        )
        # Held any longer, it would delay a second request, which a time-out would seem to avoid.
        gaps = np.where(slow, trips, gaps)
    return np.where(pauses, usual_gap, gaps), assumed
