"""Reading a table into probes."""

from collections import Counter
from itertools import compress

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading import losses
from aoi_gym.traces.reading.columns import ASSUMED_UNIT, WRONG_WIDTH, Columns
from aoi_gym.traces.reading.flags import Flags, Leg
from aoi_gym.traces.reading.grid import Grid
from aoi_gym.traces.reading.guessing import MOST_NUMBERED_SERIES
from aoi_gym.traces.reading.series import check_one_series
from aoi_gym.traces.reading.stamps import with_times
from aoi_gym.traces.reading.trace import CLOCKS_DISAGREE, RECORD_EACH_PROBE, Trace


def read_table(grid: Grid, flags: Flags) -> Trace:
    table = Columns(grid, flags)
    choice = table.choice
    legs = choice.legs
    round_trip: list[Leg] = [] if choice.round_trip is None else [(choice.round_trip,)]
    delays = {leg: table.delays(leg) for leg in [*legs, *round_trip]}

    failed, causes = losses.marked_in_labels(table, delays[legs[0]])
    lost, unreadable = losses.marked_in_delays(table, delays)
    no_probe = losses.rows_with_no_probe(table, column=legs[0][0]) & ~failed
    unreadable &= ~failed
    causes += Counter({"marked in the delay's own cell": int((lost & ~failed & ~no_probe).sum())})
    lost = (lost | failed) & ~no_probe
    clocks_disagree = round_trip and any((delays[leg][~lost] < 0).any() for leg in legs)
    if clocks_disagree:
        legs = round_trip
    probes = [np.where(lost | unreadable, np.nan, delays[leg]) for leg in legs]

    notes, warnings = _check_series(table, ~(no_probe | unreadable), np.sum(probes, axis=0))
    _check_mostly_readable(table, int(np.isfinite(probes[0]).sum()), int(unreadable.sum()))
    rows, more_causes = losses.with_unlisted_losses(table, np.flatnonzero(~no_probe))

    def in_order(values: Floats) -> Floats:
        return np.where(rows == losses.NO_ROW, np.nan, values[rows])

    no_probes = Counter({"rows that are no probe, such as requests": int(no_probe.sum())})
    trace = Trace(
        tuple(map(in_order, probes)),
        dropped=dict(table.dropped + no_probes),
        notes=[
            *_notes_on_layout(table, legs),
            *([CLOCKS_DISAGREE] if clocks_disagree else []),
            *notes,
            *(f"Counted as lost: {n:,} {cause}." for cause, n in (causes + more_causes).items()),
        ],
        warnings=choice.warnings + warnings + _warnings_about(table, legs[0], probes[0]),
    )
    if choice.clock is not None:
        trace = with_times(
            trace,
            stamps=in_order(table.parsed[choice.clock].values),
            name=table.names[choice.clock],
            unit=table.unit_of_clock(choice.clock),
            on_replies=bool(no_probe.any()),
        )
    return trace.without(unreadable[rows] & (rows != losses.NO_ROW), "not numbers")


def _check_series(table: Columns, is_probe: Bools, trips: Floats) -> tuple[list[str], list[str]]:
    """Refuse several series. Returns notes and warnings about columns that may tell them apart."""
    notes: list[str] = []
    warnings: list[str] = []
    for column in table.choice.labels:
        cells = table.cells[column]
        count = len(set(cells))
        is_numbered = column in table.choice.numbered
        # A measurement may take few values in the sample, and more later.
        is_measurement = is_numbered and count > MOST_NUMBERED_SERIES
        if column not in table.selection.wanted and count > 1 and not is_measurement:
            labels = list(compress(cells, is_probe))
            if doubt := check_one_series(table.names[column], labels, trips[is_probe]):
                sentence, delays_differ = doubt
                if delays_differ:
                    warnings.append(sentence)
                elif not is_numbered:
                    notes.append(sentence)
    return notes, warnings


def _check_mostly_readable(table: Columns, answered: int, unreadable: int) -> None:
    """Refuse a text in which only a few lines happen to be numbers."""
    if 0 < answered < unreadable + table.dropped[WRONG_WIDTH]:
        row_count = len(next(iter(table.cells.values()))) + table.dropped.total()
        raise InputError(
            f"Only {answered:,} of {row_count:,} rows hold a delay: check --column. If this is a "
            f"summary, {RECORD_EACH_PROBE}."
        )


def _notes_on_layout(table: Columns, legs: list[Leg]) -> list[str]:
    roles = ["Round trip"] if len(legs) == 1 else ["Request delay", "Update delay"]
    notes = [f"{role}: {table.describe(leg)}." for role, leg in zip(roles, legs, strict=True)]
    if table.grid.title_rows:
        notes.append(f"Title rows skipped: {table.grid.title_rows}.")
    if table.mark == ",":
        notes.append("Commas are decimal marks.")
    return notes


def _warnings_about(table: Columns, leg: Leg, delays: Floats) -> list[str]:
    delays = delays[delays >= 0]
    warnings = []
    unit_is_assumed = table.unit_of_leg(leg) == ASSUMED_UNIT
    if unit_is_assumed and delays.any() and np.median(delays[delays > 0]) < 0.5:
        warnings.append("The delays are under 0.5 if in ms. If they are seconds, give --unit s.")
    if np.all(np.diff(delays) >= 0) and len(np.unique(delays)) >= 10:
        warnings.append(
            "The values only rise, as a counter, a clock or a sorted list does: check --column, "
            "and keep the order of sending."
        )
    return warnings
