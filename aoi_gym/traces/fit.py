"""From measured delays to a system, with checks on how well that system stands for them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.traces.reading import Trace
from aoi_gym.traces.slots import OneWayDelays, check_slot, choose_slot, distribution_of, in_slots
from aoi_gym.two_way.system import System

FEW_SAMPLES = 200
_MAX_CORRELATION = 0.2


@dataclass(frozen=True, eq=False)
class Fit:
    """A system fitted to a trace.

    Attributes:
        delays_ms: The request's and the update's delay in each sample.
        slots: The same in whole slots, whose frequencies are the system's distributions.
        assumed: What the fit had to assume, in sentences.
        warnings: Why the system may stand badly for the link, the trace's own warnings included.
        model_warnings: Those of them that bear on the system alone, and not on a replay.
    """

    trace: Trace
    system: System
    slot_ms: float
    delays_ms: OneWayDelays
    slots: tuple[Ints, Ints]
    assumed: list[str]
    warnings: list[str]
    model_warnings: list[str]

    def is_zero_wait(self, threshold: object) -> bool:
        """Whether every update arrives at least as old as this threshold, so that none waits."""
        _, update_slots = self.slots
        return isinstance(threshold, int) and threshold <= update_slots.min()


def fit(trace: Trace, fields: dict[str, Any], slot_ms: float | None, split: str) -> Fit:
    """Fit a system's two links to a trace.

    Args:
        trace: The measured delays.
        fields: The system's other fields.
        slot_ms: The length of a slot, or None to choose one.
        split: How a round trip is split between the links: ``"floor"`` or ``"even"``.
    """
    delays, assumed = _one_way_delays(trace, split)
    if slot_ms is None:
        slot_ms = choose_slot(trace, delays, fields)
        assumed.append(f"A slot is {slot_ms:g} ms (chosen; --slot overrides).")
    else:
        check_slot(slot_ms, delays, fields)
        assumed.append(f"A slot is {slot_ms:g} ms.")

    request_ms, update_ms = delays
    request_slots = in_slots(request_ms, slot_ms)
    if len(trace.legs) == 1 and split == "floor":
        # Rounding a split round trip once, and not each part, keeps its distribution.
        update_ms = trace.round_trips - request_slots * slot_ms
    update_slots = in_slots(update_ms, slot_ms)
    system = System(
        request_delay=distribution_of(request_slots),
        update_delay=distribution_of(update_slots),
        **fields,
    )

    fitted_mean_ms = (request_slots + update_slots).mean() * slot_ms
    model_warnings = list(_warnings_about_model(trace, fitted_mean_ms))
    warnings = [*trace.warnings, *_warnings_about(trace, system), *model_warnings]
    slots = request_slots, update_slots
    return Fit(trace, system, slot_ms, delays, slots, assumed, warnings, model_warnings)


def _one_way_delays(trace: Trace, split: str) -> tuple[OneWayDelays, list[str]]:
    """The delays of the two links, and what was assumed to get them."""
    if split not in ("floor", "even"):
        raise InputError(f"--split is {split!r}: give floor or even.")
    if len(trace.legs) == 2:
        return (trace.legs[0], trace.legs[1]), []
    trips = trace.round_trips
    if split == "even":
        return (trips / 2, trips / 2), ["Each round trip is split in half between the two links."]
    request = np.full(len(trips), trips.min() / 2)
    note = (
        f"Round trips are split so that the request takes {request[0]:.4g} ms, half the fastest "
        "one, and the update takes the rest. This is the split in which waiting gains most; "
        "--split even halves each."
    )
    return (request, trips - request), [note]


def _warnings_about(trace: Trace, system: System) -> Iterator[str]:
    trips = trace.round_trips
    if len(trips) < FEW_SAMPLES:
        yield (
            f"Too few samples ({len(trips)}) to show the rare long delays that decide the policy: "
            f"measure {FEW_SAMPLES} or more."
        )
    yield from _warnings_about_extremes(np.sort(trips))
    if system.packets > 1:
        yield (
            f"With K = {system.packets} the solved policy needs sight of the links, which a client "
            "lacks, so the advice keeps one request open. The model also serves one packet at a "
            "time on each link: if most of the delay is travel, pipelining gains more."
        )


def _warnings_about_model(trace: Trace, fitted_mean_ms: float) -> Iterator[str]:
    trips = trace.round_trips
    correlation = max(map(_lag_correlation, trace.legs), key=abs)
    # Independent samples show a correlation of about 1/√n by accident.
    if abs(correlation) > max(_MAX_CORRELATION, 2.5 / math.sqrt(len(trips))):
        yield (
            f"Consecutive delays are correlated ({correlation:.2f}), and the model takes them as "
            "independent: trust the replay over the prediction."
        )
    if trace.lost:
        share = trace.lost / (trace.lost + len(trips))
        yield f"{share:.1%} of probes were lost. The replay counts that, and the model does not."
    if abs(fitted_mean_ms - trips.mean()) > 0.05 * trips.mean():
        yield (
            f"Rounding to slots moves the mean round trip from {trips.mean():.4g} ms to "
            f"{fitted_mean_ms:.4g} ms: give a shorter --slot, or cut the longest delays."
        )


def _lag_correlation(delays: Floats) -> float:
    """The correlation of each delay with the one before, or 0 if they cannot show one."""
    if len(delays) < 10 or not (np.ptp(delays[1:]) and np.ptp(delays[:-1])):
        return 0.0
    return float(np.corrcoef(delays[1:], delays[:-1])[0, 1])


def _warnings_about_extremes(sorted_trips: Floats) -> Iterator[str]:
    """The longest and the shortest round trips weigh most, and are the likeliest to be false."""
    count = len(sorted_trips)
    shortest = sorted_trips[0]
    longest = sorted_trips[-1]
    shorter = sorted_trips[sorted_trips < longest]
    repeats = count - len(shorter)
    tail_count = math.ceil(count / 1000)
    # The mean age grows with the squares of the delays.
    squares = sorted_trips**2

    if repeats > 1 and np.unique(shorter).size >= 10 and longest > 2 * shorter[-1]:
        yield (
            f"{repeats:,} round trips are exactly {longest:g} ms, far above the rest. If that "
            "marks a time-out, replace it with -1."
        )
    elif count >= FEW_SAMPLES and squares[-tail_count:].sum() > squares.sum() / 2:
        yield (
            f"The longest {tail_count:,} of {count:,} round trips (up to {longest:g} ms) make most "
            "of the age, so the policy hangs on them: check that they are real."
        )
    if count >= 10 and shortest < sorted_trips[count // 20 + 1] / 4:
        yield (
            f"The shortest round trip, {shortest:g} ms, is far below the rest: check that it is "
            "real, since a time-out may be logged as 0."
        )
