"""From measured delays to a system, with checks on how well that system stands for them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.traces.reading import Trace
from aoi_gym.two_way.delay import MAX_SLOTS, Delay
from aoi_gym.two_way.solvers.compact import DIRECT_CAP, first_horizon
from aoi_gym.two_way.solvers.compact_model import MAX_WORK, sweep_work
from aoi_gym.two_way.system import System

_SLOTS_PER_ROUND_TRIP = 20
# The slot is chosen so that solving stays quick. One that the user gives may use the full limit.
_CHOSEN_WORK = 300_000_000
FEW_SAMPLES = 200
_CORRELATED = 0.2


@dataclass(frozen=True, eq=False)
class Fit:
    """A system fitted to a trace.

    Attributes:
        delays_ms: The request's and the update's delay in each sample.
        slots: The same in whole slots, whose frequencies are the system's laws.
    """

    trace: Trace
    system: System
    slot_ms: float
    delays_ms: tuple[Floats, Floats]
    slots: tuple[Ints, Ints]
    assumed: list[str]
    cautions: list[str]


def fit(trace: Trace, fields: dict[str, Any], slot_ms: float | None, split: str) -> Fit:
    """Fit the two links. ``fields`` are the system's other fields."""
    delays, assumed = _directions(trace, split)
    if slot_ms is None:
        slot_ms = _slot_that_fits(delays, fields, _finest_slot(trace), _CHOSEN_WORK)
        assumed.append(f"A slot is {slot_ms:g} ms (chosen; --slot overrides).")
    elif _work(delays, fields, slot_ms) > MAX_WORK:
        longest = max(float(delay.max()) for delay in delays)
        raise TooLargeError(
            f"With {slot_ms:g} ms slots the longest delay, {longest:g} ms, is "
            f"{longest / slot_ms:,.0f} slots, past the solver's limit for this K: "
            f"give --slot {_slot_that_fits(delays, fields, slot_ms, MAX_WORK):g}ms or more."
        )
    else:
        assumed.append(f"A slot is {slot_ms:g} ms.")
    request = in_slots(delays[0], slot_ms)
    # Rounding a split round trip once, and not each part, keeps its law.
    whole = len(trace.legs) == 1 and split == "floor"
    update = in_slots(trace.legs[0] - request * slot_ms if whole else delays[1], slot_ms)
    laws = [np.bincount(slots)[1:] / len(slots) for slots in (request, update)]
    system = System(request_delay=laws[0], update_delay=laws[1], **fields)
    cautions = [*trace.cautions, *_cautions(trace, system, (request + update).mean() * slot_ms)]
    return Fit(trace, system, slot_ms, delays, (request, update), assumed, cautions)


def _directions(trace: Trace, split: str) -> tuple[tuple[Floats, Floats], list[str]]:
    if split not in ("floor", "even"):
        raise InputError(f"--split is {split!r}: give floor or even.")
    if len(trace.legs) == 2:
        return (trace.legs[0], trace.legs[1]), []
    trips = trace.legs[0]
    if split == "even":
        return (trips / 2, trips / 2), ["Each round trip is split in half between the two links."]
    request = np.full(len(trips), trips.min() / 2)
    note = (
        f"Round trips are split so that the request takes {request[0]:.4g} ms, half the fastest "
        "one, and the update takes the rest. This is the split in which waiting gains most; "
        "--split even halves each."
    )
    return (request, trips - request), [note]


def in_slots(delays: Floats, slot_ms: float) -> Ints:
    return np.maximum(np.floor(delays / slot_ms + 0.5 + 1e-9), 1).astype(np.int64)


def _round_lengths(least: float) -> Iterator[float]:
    """1, 2, 5, 10, … times a power of ten, from ``least`` up."""
    for power in count(math.floor(math.log10(least))):
        yield from (n for m in (1, 2, 5) if (n := float(f"{m}e{power}")) >= least * (1 - 1e-9))


def _finest_slot(trace: Trace) -> float:
    trips = trace.round_trips
    typical = float(np.median(trips[trips > 0])) if trips.any() else 1.0
    finest = typical / _SLOTS_PER_ROUND_TRIP / 2
    # Slots finer than whole-millisecond data add nothing, unless the delays are that short too.
    return max(finest, 1) if typical >= 8 and np.all(trips == np.round(trips)) else finest


def _work(delays: tuple[Floats, Floats], fields: dict[str, Any], slot_ms: float) -> float:
    lengths = [float(delay.max()) / slot_ms + 1 for delay in delays]
    if max(lengths) > MAX_SLOTS:
        return math.inf
    request, update = (Delay.fixed(max(round(length), 1)) for length in lengths)
    links: dict[str, Any] = {"request_delay": request, "update_delay": update, "age_cap": None}
    uncapped = System(**fields | links)
    return sweep_work(
        uncapped, max(first_horizon(uncapped)[0], min(fields.get("age_cap") or 0, DIRECT_CAP))
    )


def _slot_that_fits(
    delays: tuple[Floats, Floats], fields: dict[str, Any], least: float, work: int
) -> float:
    longest = max(float(delay.max()) for delay in delays)
    for slot_ms in _round_lengths(least):
        if _work(delays, fields, slot_ms) <= work:
            return slot_ms
        if slot_ms > 2 * longest:
            break
    raise TooLargeError(f"No slot length makes K = {fields.get('packets')} solvable: lower K.")


def _extremes(trips: Floats) -> Iterator[str]:
    """Cautions about the ends of the sorted round trips, which weigh most."""
    below = trips[trips < trips[-1]]
    repeats, few = len(trips) - len(below), -(-len(trips) // 1000)
    if repeats > 1 and np.unique(below).size > 9 and trips[-1] > 2 * below[-1]:
        yield (
            f"{repeats:,} round trips are exactly {trips[-1]:g} ms, far above the rest. If that "
            "marks a time-out, replace it with -1."
        )
    elif len(trips) >= FEW_SAMPLES and (trips[-few:] ** 2).sum() > (trips**2).sum() / 2:
        yield (
            f"The longest {few:,} of {len(trips):,} round trips (up to {trips[-1]:g} ms) make most "
            "of the age, so the policy hangs on them: check that they are real."
        )
    if len(trips) > 9 and trips[0] < trips[len(trips) // 20 + 1] / 4:
        yield (
            f"The shortest round trip, {trips[0]:g} ms, is far below the rest: check that it is "
            "real, since a time-out may be logged as 0."
        )


def _cautions(trace: Trace, system: System, fitted_mean_ms: float) -> Iterator[str]:
    trips = trace.round_trips
    if len(trips) < FEW_SAMPLES:
        yield (
            f"Too few samples ({len(trips)}) to show the rare long delays that decide the policy: "
            f"measure {FEW_SAMPLES} or more."
        )
    varying = [leg for leg in trace.legs if len(leg) > 9 and np.ptp(leg[1:]) * np.ptp(leg[:-1])]
    lag = max((np.corrcoef(leg[1:], leg[:-1])[0, 1] for leg in varying), key=abs, default=0)
    if abs(lag) > max(_CORRELATED, 2.5 / math.sqrt(len(trips))):
        yield (
            f"Consecutive delays are correlated ({lag:.2f}), and the model takes them as "
            "independent: trust the replay over the prediction."
        )
    yield from _extremes(np.sort(trips))
    if trace.lost:
        share = trace.lost / (trace.lost + len(trips))
        yield f"{share:.1%} of probes were lost. The replay counts that, and the model does not."
    if system.packets > 1:
        yield (
            f"With K = {system.packets} the solved policy needs sight of the links, which a client "
            "lacks, so the advice keeps one request open. The model also serves one packet at a "
            "time on each link: if most of the delay is travel, pipelining gains more."
        )
    if abs(fitted_mean_ms - trips.mean()) > 0.05 * trips.mean():
        yield (
            f"Rounding to slots moves the mean round trip from {trips.mean():.4g} ms to "
            f"{fitted_mean_ms:.4g} ms: give a shorter --slot, or cut the longest delays."
        )
