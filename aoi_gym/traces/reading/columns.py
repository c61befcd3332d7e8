"""Reading a table's chosen columns into probes."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import decimal_mark, is_comment, means_no_reply, parse_column
from aoi_gym.traces.reading.grid import SAMPLE, Grid, find_grid
from aoi_gym.traces.reading.guessing import (
    ColumnChoice,
    Leg,
    choose_columns,
    says_received,
    says_sent,
)
from aoi_gym.traces.reading.trace import CLOCK_ERROR, SKEWED, Trace, filled
from aoi_gym.traces.reading.units import MILLISECONDS, unit_in, unit_of_epoch

_TOTAL = re.compile(r"\s*(total|sum|mean|average|avg|median|min|max|count)\b", re.I)


@dataclass(frozen=True)
class _Table:
    grid: Grid
    cells: dict[int, list[str]]
    columns: dict[int, tuple[Floats, str | None]]

    def unit(self, place: int, flag: str | None, stamp: bool) -> tuple[str, str]:
        """A column's unit, and where it came from."""
        values, in_cells = self.columns[place]
        finite = values[np.isfinite(values)][:SAMPLE]
        guesses = (
            (in_cells, "from the cells"),
            (flag, "from --unit"),
            (unit_in(self.grid.names[place]), "from the header"),
            (stamp and finite.size and unit_of_epoch(float(np.median(finite))), "as Unix time"),
            ("ms", "assumed"),
        )
        return next((str(unit), why) for unit, why in guesses if unit)

    def delay(self, leg: Leg, flag: str | None) -> tuple[Floats, tuple[str, str]]:
        """A leg in milliseconds, and the unit that it was in."""
        values = [self.columns[place][0] for place in leg]
        units = [self.unit(place, flag, len(leg) > 1) for place in leg]
        known = max(units, key=lambda unit: unit[1] != "assumed")
        units = [known if unit[1] == "assumed" else unit for unit in units]
        end, start = MILLISECONDS[units[0][0]], MILLISECONDS[units[-1][0]]
        with np.errstate(invalid="ignore", over="ignore"):
            delay = values[0] - values[1] * (start / end) if len(leg) > 1 else values[0]
            return np.round(delay * end, 6), units[0]

    def name(self, leg: Leg) -> str:
        if not self.grid.named and len(self.grid.names) == 1:
            return "a list of numbers"
        return "column " + " − ".join(repr(self.grid.names[place]) for place in leg)


def read_table(
    lines: list[str], wanted: Sequence[str], unit: str | None, decimal: str | None
) -> Trace:
    table, choice, dropped, read = _load(lines, wanted, decimal)
    legs, cautions = choice.legs, choice.cautions
    checked = legs if choice.whole is None else [*legs, (choice.whole,)]
    delays = {leg: table.delay(leg, unit) for leg in checked}
    lost, negative, spoilt = _marks(table, {leg: delays[leg][0] for leg in checked}, choice.whole)
    if choice.whole is not None and any((delays[leg][0][~lost] < 0).any() for leg in legs):
        legs, negative = [(choice.whole,)], ~lost & (delays[choice.whole,][0] < 0)
        read.insert(0, SKEWED)
    requests = _request_rows(table, choice, legs[0][0])
    lost &= ~requests
    dropped["not numbers"] += int(spoilt.sum())
    dropped[CLOCK_ERROR] += int(negative.sum())
    dropped["rows that are no probe, such as requests"] += int(requests.sum())
    kept = ~(spoilt | negative | requests)
    good = int((kept & ~lost).sum())
    if good and dropped["not numbers"] + dropped["the wrong number of fields"] > good:
        raise InputError(
            f"Only {good:,} of {int(kept.sum()) + dropped.total():,} rows hold a delay: check "
            "--column, or give a list of delays, a table, or ping output."
        )

    probes = tuple(np.where(lost, np.nan, delays[leg][0])[kept] for leg in legs)
    roles = ["Round trip"] if len(legs) == 1 else ["Request delay", "Update delay"]
    units = [delays[leg][1] for leg in legs]
    read[:0] = [
        f"{role}: {table.name(leg)}, in {name} ({why})."
        for role, leg, (name, why) in zip(roles, legs, units, strict=True)
    ]
    first = probes[0][np.isfinite(probes[0])]
    if units[0][1] == "assumed" and first.any() and np.median(first[first > 0]) < 0.5:
        cautions.append("The delays are under 0.5 if in ms. If they are seconds, give --unit s.")
    if len(first) > 9 and np.all(np.diff(first) >= 0) and len(np.unique(first)) > 9:
        cautions.append(
            "The values only rise, as a counter, a clock or a sorted list does: check --column, "
            "and keep the order of sending."
        )
    numbers = None if kept.all() else np.cumsum(~requests)[kept].astype(float)
    trace = Trace(probes, None, numbers, dict(+dropped), read, cautions)
    if choice.clock is None:
        return trace
    # One leg's unit is its stamps' too.
    stamp_unit = choice.clock in choice.legs[0] and delays[choice.legs[0]][1][0]
    return _timed(trace, table, choice.clock, kept, stamp_unit or None, bool(requests.any()))


def _load(
    lines: list[str], wanted: Sequence[str], decimal: str | None
) -> tuple[_Table, ColumnChoice, Counter[str], list[str]]:
    try:
        grid = find_grid(lines, decimal, bool(wanted))
        sample = [row for row in grid.rows(SAMPLE) if len(row) >= len(grid.names)]
        choice = choose_columns(grid, sample, wanted)
        needed = {p for p in (*chain(*choice.legs), choice.whole) if p is not None}
        optional = {p for p in (choice.clock, choice.counter) if p is not None}
        cells, dropped = _cells(grid, needed, optional)
    except csv.Error as error:
        raise InputError(f"The table cannot be read ({error}): save it as plain CSV.") from None
    likely = {";": ",", ",": "."}.get(grid.delimiter)
    mark = decimal or decimal_mark(chain(*sample, *(cells[p][:20_000] for p in needed)), likely)
    columns = {p: parse_column(cells[p], mark) for p in needed}
    if choice.clock is not None and choice.clock not in columns:
        stamps = cells[choice.clock]
        columns[choice.clock] = parse_column(stamps, decimal_mark(stamps[:SAMPLE], mark))
    read = [f"Title rows skipped: {grid.titles}."] * bool(grid.titles)
    read += ["Commas are decimal marks."] * (mark == ",")
    return _Table(grid, cells, columns), choice, dropped, read


def _cells(
    grid: Grid, needed: set[int], optional: set[int]
) -> tuple[dict[int, list[str]], Counter[str]]:
    """These columns' cells, and the count of rows that hold no data."""
    cells: dict[int, list[str]] = {place: [] for place in needed | optional}
    dropped: Counter[str] = Counter()
    width, appenders = len(grid.names), [(place, cells[place].append) for place in cells]
    for row in grid.rows():
        if len(row) != width or not row[0][:1].isdigit():
            if not "".join(row).strip():
                continue
            if is_comment(row[0]) or _TOTAL.match(row[0]):
                dropped["comments or totals"] += 1
                continue
            if len(row) <= max(needed) or "".join(row[width:]).strip():
                dropped["the wrong number of fields"] += 1
                continue
            row += [""] * (width - len(row))
        for place, append in appenders:
            append(row[place])
    return cells, dropped


def _marks(
    table: _Table, delays: dict[Leg, Floats], whole: int | None
) -> tuple[Bools, Bools, Bools]:
    """The rows of lost probes, those with a negative delay, and those that cannot be read."""
    lost: Bools = np.logical_or.reduce([~np.isfinite(delay) for delay in delays.values()])
    spoilt, negative = np.zeros_like(lost), np.zeros_like(lost)
    for place in set(chain(*delays)):
        for row in np.flatnonzero(~np.isfinite(table.columns[place][0])):
            spoilt[row] |= not means_no_reply(table.cells[place][row])
    # One-way delays that add up to their round trip are measured, whatever their sign.
    measured = np.zeros_like(lost)
    if whole is not None:
        request, update, trip = delays.values()
        with np.errstate(invalid="ignore"):
            measured = (trip > 0) & (abs(request + update - trip) <= trip / 10)
    for leg, delay in delays.items():
        below = (delay < 0) & ~lost
        marks = np.unique(table.columns[leg[0]][0][below & ~measured])
        # One whole number over and over, such as −1, marks time-outs. Clock error varies.
        if len(marks) == 1 and marks[0] <= 0 and marks[0] == round(marks[0]):
            lost |= below & ~measured
        negative |= below
    return lost & ~spoilt, negative & ~lost, spoilt


def _request_rows(table: _Table, choice: ColumnChoice, place: int) -> Bools:
    """Rows with an empty delay that are no lost probe, such as a packet capture's requests."""
    answered = np.isfinite(table.columns[place][0])
    empty = np.zeros_like(answered)
    blanks = [row for row in np.flatnonzero(~answered) if not table.cells[place][row].strip()]
    empty[blanks] = True
    if blanks and choice.counter is not None:
        numbers, upcoming = table.cells[choice.counter], set()
        for row in reversed(range(len(numbers))):
            if answered[row]:
                upcoming.add(numbers[row])
            elif numbers[row].strip():
                empty[row] &= numbers[row] in upcoming
                upcoming.discard(numbers[row])
        return empty
    # With no numbers to pair them by, only an empty row before every reply shows it.
    before = empty & np.append(answered[1:], False)
    return before & (before.sum() >= max(0.9 * answered.sum(), 3))


def _timed(
    trace: Trace, table: _Table, place: int, kept: Bools, unit: str | None, on_replies: bool
) -> Trace:
    """The trace with the times of sending that this column gives."""
    name, stamps = table.grid.names[place], table.columns[place][0][kept]
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < max(len(stamps) / 2, 2) or not np.ptp(stamps[known]):
        return trace
    unit, why = table.unit(place, unit, True)
    scale, source = MILLISECONDS[unit], f"column {name!r}"
    start, stamps = stamps[known[0]], filled(stamps)
    if why == "assumed":
        step = abs(stamps[-1]) / len(stamps)
        # Spreadsheets count days from 1900.
        unit = "days" if 30_000 < start < 70_000 and step < 1e-3 else "ms" if step >= 4 else "s"
        scale = MILLISECONDS.get(unit, 86_400_000)
        source += f", taken to be in {unit}"
    coarse = np.mean(np.diff(stamps) == 0) > 0.25
    stamps = (_spread(stamps) if coarse else stamps) * scale
    source += ", with equal stamps spread evenly" * bool(coarse)
    earlier = stamps - np.nan_to_num(np.sum(trace.probes, axis=0))
    on_replies = on_replies or says_received(name) or (not coarse and _on_arrival(stamps, earlier))
    if on_replies and not says_sent(name):
        stamps, source = earlier, source + ", less each round trip"
    return replace(trace, sent=stamps, sent_from=source, sent_guessed=why == "assumed")


def _spread(stamps: Floats) -> Floats:
    """Probes that share a stamp, moved evenly over the clock's tick."""
    steps = np.diff(stamps)
    starts = np.append(0, np.flatnonzero(steps) + 1)
    sizes = np.diff(starts, append=len(stamps))
    shares = (np.arange(len(stamps)) - np.repeat(starts, sizes)) / np.repeat(sizes, sizes)
    return stamps + shares * np.median(steps[steps != 0])


def _on_arrival(stamps: Floats, earlier: Floats) -> bool:
    """Whether a log stamps replies: its probes are then steadier, or in turn, without the delay."""
    trips, gaps = stamps - earlier, np.diff(stamps)
    overlaps = [np.maximum(0.99 * waits - 1 - gaps, 0).sum() for waits in (trips[:-1], trips[1:])]
    unevenness = [np.abs(np.diff(np.sort(each), 2)).sum() for each in (stamps, earlier)]
    in_turn = len(stamps) > 19 and overlaps[1] < overlaps[0] / 10
    return bool(in_turn or unevenness[1] < unevenness[0] / 2)
