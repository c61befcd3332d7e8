"""A trace laid out in time: what a request would have met at each moment."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.traces.reading import Trace

# A gap this many times the usual one is a pause between runs.
_PAUSE = 50
_SPARSE = 5


@dataclass(frozen=True, eq=False)
class Link:
    """Probes in the order sent. Each stands for the link until the next. Times are in ms.

    Attributes:
        sent: When each was sent.
        requests: How long after that its sample was taken.
        trips: Its round trip, which is infinite if it was lost.
    """

    sent: Floats
    requests: Floats
    trips: Floats
    assumed: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.sent)

    def __getitem__(self, part: slice) -> "Link":
        return Link(self.sent[part], self.requests[part], self.trips[part])

    @cached_property
    def first_age(self) -> float:
        return float(self.trips.min()) / 2

    @cached_property
    def answered(self) -> Floats:
        """The round trips that ended."""
        return self.trips[np.isfinite(self.trips)]


def link_of(trace: Trace, request_ms: Floats, interval_ms: float | None = None) -> Link:
    """``request_ms`` is the request's part of each answered probe."""
    requests, trips = np.zeros(len(trace.answered)), np.full(len(trace.answered), np.inf)
    # A delay logged as 0 was below the clock's resolution, and a client would spin on it.
    least = trace.round_trips[trace.round_trips > 0].min() / 2
    requests[trace.answered] = request_ms
    trips[trace.answered] = np.maximum(trace.round_trips, least)
    typical = float(np.median(trips[trace.answered]))
    cautions = []
    gaps: Floats
    if interval_ms is not None:
        numbers = np.arange(len(trips)) if trace.numbers is None else trace.numbers
        gaps = np.diff(numbers) * float(interval_ms)
        assumed = [f"Probes are {interval_ms:g} ms apart (from --interval)."]
    elif trace.sent is None:
        gaps = np.where(np.isfinite(trips), trips, typical)[:-1]
        assumed = [
            "The file has no times, so each probe is taken as sent when the last was answered"
            + f", and a loss as lasting {typical:.4g} ms" * bool(trace.lost)
            + ". A long delay then counts as an outage, which no time-out shortens. If the "
            "probes were sent at a steady rate, give --interval."
        ]
    else:
        times = _in_one_run(trace.sent, float(trips[trace.answered].max()))
        order = np.argsort(times, kind="stable")
        requests, trips = requests[order], trips[order]
        gaps, assumed = _gaps(np.diff(times[order]), trips[:-1], typical)
        hint = " (assumed; --interval overrides)" * trace.sent_guessed
        assumed.insert(0, f"The probes' times are from {trace.sent_from}{hint}.")
    if len(gaps) and (usual := np.median(gaps)) > _SPARSE * typical:
        cautions.append(
            f"The probes are {usual:,.0f} ms apart, and a round trip is {typical:.4g} ms. The "
            "replay takes each delay or loss to last until the next probe, so its ages are rough "
            "and it cannot show what a quick retry gains: probe once a round trip to see that."
        )
    return Link(np.append(0, np.cumsum(gaps)), requests, trips, assumed, cautions)


def _in_one_run(sent: Floats, longest: float) -> Floats:
    """Times that go on where a clock started again. Small steps back are only rows out of order."""
    steps = np.diff(sent)
    usual = np.median(steps) if len(steps) else 0
    restarts = (steps < -longest - 2 * usual) & (usual > 0)
    # A row far out of place steps back and then forward again.
    if np.ptp(sent) > 0.9 * usual * len(steps):
        restarts[:] = False
    return np.append(0, np.cumsum(np.where(restarts, usual, steps)))


def _gaps(gaps: Floats, trips: Floats, typical: float) -> tuple[Floats, list[str]]:
    """How long each probe stands for the link, and what had to be assumed for that."""
    if not gaps.any():
        return np.full(len(gaps), typical), []
    assumed, usual = [], float(np.median(gaps[gaps > 0]))
    answered = np.isfinite(trips)
    pauses = gaps > _PAUSE * max(usual, typical) + np.where(answered, trips, 0)
    # Probes that wait for a reply wait longer for one that is lost.
    slow = answered & (trips > usual) & ~pauses
    waited = slow.any() and np.mean(gaps[slow] >= 0.99 * trips[slow] - 0.5) > 0.9
    pauses &= answered | (not waited)
    if pauses.any():
        seconds = gaps[pauses].sum() / 1000
        assumed.append(
            f"Pauses with no probe are cut out: {pauses.sum():,}, of {seconds:,.0f} s in all. If "
            "they were outages, add a row marked 'lost' for each missing probe."
        )
    if waited:
        assumed.append(
            "The probes waited for each other, so nothing shows what a retry would have met. A "
            "long delay is taken as an outage that ends with its reply."
        )
        # Held any longer, it would delay a second request, which a time-out would seem to avoid.
        gaps = np.where(slow, trips, gaps)
    return np.where(pauses, usual, gaps), assumed
