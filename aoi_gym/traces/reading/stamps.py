"""When probes were sent, from a column of time stamps that may be coarse, or may mark replies."""

from dataclasses import replace

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.traces.reading.names import says_received, says_sent
from aoi_gym.traces.reading.trace import Trace, elapsed_times
from aoi_gym.traces.reading.units import MILLISECONDS

_SCALES = MILLISECONDS | {"days": 86_400_000}


def with_times(
    trace: Trace, stamps: Floats, name: str, unit: str | None, on_replies: bool
) -> Trace:
    """The trace with its times of sending, or as it was if the stamps tell too little.

    Args:
        trace: The probes.
        stamps: One for each probe, NaN where it is missing.
        name: The name of their column.
        unit: Their unit, or None if the file does not give it.
        on_replies: Whether the stamps are already known to mark the replies.
    """
    known = stamps[np.isfinite(stamps)]
    if len(known) < max(trace.answered.sum() / 2, 2) or not np.ptp(known):
        return trace
    elapsed = elapsed_times(stamps)
    source = f"column {name!r}"

    unit_is_guessed = unit is None
    if unit is None:
        unit = _guess_unit(first=known[0], step=abs(elapsed[-1]) / len(elapsed))
        source += f", taken to be in {unit}"
    is_coarse = np.mean(np.diff(elapsed) == 0) > 0.25
    if is_coarse:
        elapsed = _spread_evenly(elapsed)
        source += ", with equal stamps spread evenly"
    times = elapsed * _SCALES[unit]

    less_trips = times - np.nan_to_num(np.sum(trace.probes, axis=0))
    on_replies = on_replies or says_received(name)
    if not on_replies and not is_coarse:
        on_replies = _seem_to_mark_replies(times, less_trips)
    if on_replies and not says_sent(name):
        times = less_trips
        source += ", less each round trip"
    return replace(trace, sent=times, sent_from=source, sent_guessed=unit_is_guessed)


def _guess_unit(first: float, step: float) -> str:
    """From the first stamp, and the mean step from one to the next."""
    # Spreadsheets count days from 1900.
    if 30_000 < first < 70_000 and step < 1e-3:
        return "days"
    return "ms" if step >= 4 else "s"


def _spread_evenly(stamps: Floats) -> Floats:
    """Probes that share a stamp, moved evenly over the clock's tick."""
    steps = np.diff(stamps)
    tick = np.median(steps[steps != 0])
    group_starts = np.append(0, np.flatnonzero(steps) + 1)
    group_sizes = np.diff(group_starts, append=len(stamps))
    place_in_group = np.arange(len(stamps)) - np.repeat(group_starts, group_sizes)
    return stamps + place_in_group / np.repeat(group_sizes, group_sizes) * tick


def _seem_to_mark_replies(times: Floats, less_trips: Floats) -> bool:
    """Whether, with each round trip taken off, the probes are steadier or wait for each other."""
    trips = times - less_trips
    gaps = np.diff(times)

    def overlap(trips_in_gaps: Floats) -> float:
        return np.maximum(0.99 * trips_in_gaps - 1 - gaps, 0).sum()

    def unevenness(moments: Floats) -> float:
        return np.abs(np.diff(np.sort(moments), 2)).sum()

    # If probes wait for each other, the gap between two replies holds the later one's round trip.
    take_turns = len(times) >= 20 and overlap(trips[1:]) < overlap(trips[:-1]) / 10
    return bool(take_turns or unevenness(less_trips) < unevenness(times) / 2)
