"""Reading a table's chosen columns into probes."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import (
    ParsedColumn,
    decimal_mark,
    is_comment,
    means_no_reply,
    parse_column,
)
from aoi_gym.traces.reading.grid import SAMPLE_ROWS, Grid, find_grid
from aoi_gym.traces.reading.guessing import ColumnChoice, choose_columns
from aoi_gym.traces.reading.names import Leg
from aoi_gym.traces.reading.stamps import with_times
from aoi_gym.traces.reading.trace import CLOCK_ERROR, CLOCKS_DISAGREE, Trace
from aoi_gym.traces.reading.units import MILLISECONDS, unit_in, unit_of_epoch

_TOTAL = re.compile(r"\s*(total|sum|mean|average|avg|median|min|max|count)\b", re.I)
# Files with decimal commas mostly have semicolons between their columns.
_LIKELY_DECIMAL_MARKS = {";": ",", ",": "."}
_CELLS_TO_FIND_THE_MARK = 20_000
# Reasons for dropping a row.
_NOT_NUMBERS = "not numbers"
_WRONG_WIDTH = "the wrong number of fields"


class _Unit(NamedTuple):
    """A key of ``MILLISECONDS``, and where it came from."""

    name: str
    source: str


_ASSUMED_UNIT = _Unit("ms", "assumed")


@dataclass(frozen=True)
class _ChosenColumns:
    """The columns that are read, by their indices: as text, and as numbers.

    Attributes:
        dropped: The rows that hold no data, by reason.
        notes: What was noticed about the file's layout, in sentences.
    """

    grid: Grid
    choice: ColumnChoice
    cells: dict[int, list[str]]
    parsed: dict[int, ParsedColumn]
    dropped: Counter[str]
    notes: list[str]

    def unit(self, column: int, flag: str | None, is_stamp: bool) -> _Unit:
        """``flag`` is the unit that ``--unit`` gives."""
        values, in_cells = self.parsed[column]
        if in_cells:
            return _Unit(in_cells, "from the cells")
        if flag:
            return _Unit(flag, "from --unit")
        if in_header := unit_in(self.grid.names[column]):
            return _Unit(in_header, "from the header")
        sample = values[np.isfinite(values)][:SAMPLE_ROWS]
        by_size = unit_of_epoch(float(np.median(sample))) if is_stamp and sample.size else None
        return _Unit(by_size, "as Unix time") if by_size else _ASSUMED_UNIT

    def leg_unit(self, leg: Leg, flag: str | None) -> _Unit:
        """The unit of a leg's first column that has one."""
        units = (self.unit(column, flag, is_stamp=len(leg) == 2) for column in leg)
        return next((unit for unit in units if unit != _ASSUMED_UNIT), _ASSUMED_UNIT)

    def delays(self, leg: Leg, flag: str | None) -> Floats:
        """A leg's delay in each row, in ms."""
        scale = MILLISECONDS[self.leg_unit(leg, flag).name]
        values = self.parsed[leg[0]].values
        with np.errstate(invalid="ignore", over="ignore"):
            if len(leg) == 2:
                _, start = leg
                start_unit = self.unit(start, flag, is_stamp=True)
                start_scale = (
                    scale if start_unit == _ASSUMED_UNIT else MILLISECONDS[start_unit.name]
                )
                values = values - self.parsed[start].values * (start_scale / scale)
            return np.round(values * scale, 6)

    def describe(self, leg: Leg, flag: str | None) -> str:
        """A leg's columns and unit, as the end of a sentence."""
        if len(self.grid.names) == 1 and not self.grid.has_header:
            origin = "a list of numbers"
        else:
            origin = "column " + " − ".join(repr(self.grid.names[column]) for column in leg)
        unit = self.leg_unit(leg, flag)
        return f"{origin}, in {unit.name} ({unit.source})"


def read_table(
    lines: list[str], wanted: Sequence[str], unit: str | None, decimal: str | None
) -> Trace:
    """``wanted``, ``unit`` and ``decimal`` are from ``--column``, ``--unit`` and ``--decimal``."""
    table = _read_columns(lines, wanted, decimal)
    choice = table.choice
    legs = choice.legs
    round_trip: list[tuple[int, ...]] = [] if choice.round_trip is None else [(choice.round_trip,)]
    delays = {leg: table.delays(leg, unit) for leg in [*legs, *round_trip]}
    lost, negative, unreadable = _faulty_rows(table, delays)

    notes = table.notes
    if round_trip and any((delays[leg][~lost] < 0).any() for leg in legs):
        legs = round_trip
        negative = ~lost & (delays[legs[0]] < 0)
        notes = [CLOCKS_DISAGREE, *notes]

    no_probe = _rows_with_no_probe(table, column=legs[0][0])
    lost &= ~no_probe
    is_probe = ~(unreadable | negative | no_probe)
    dropped = table.dropped.copy()
    dropped[_NOT_NUMBERS] += int(unreadable.sum())
    dropped[CLOCK_ERROR] += int(negative.sum())
    dropped["rows that are no probe, such as requests"] += int(no_probe.sum())
    _check_mostly_readable(is_probe, lost, dropped)

    probes = tuple(np.where(lost, np.nan, delays[leg])[is_probe] for leg in legs)
    roles = ["Round trip"] if len(legs) == 1 else ["Request delay", "Update delay"]
    origins = [
        f"{role}: {table.describe(leg, unit)}." for role, leg in zip(roles, legs, strict=True)
    ]
    unit_is_assumed = table.leg_unit(legs[0], unit) == _ASSUMED_UNIT
    trace = Trace(
        probes,
        # A row that was dropped as faulty still had its place in the series.
        numbers=None if is_probe.all() else np.cumsum(~no_probe)[is_probe].astype(float),
        dropped={reason: count for reason, count in dropped.items() if count},
        notes=origins + notes,
        warnings=choice.warnings + _warnings_about(probes[0], unit_is_assumed),
    )
    if choice.clock is None:
        return trace
    return with_times(
        trace,
        stamps=table.parsed[choice.clock].values[is_probe],
        name=table.grid.names[choice.clock],
        unit=_unit_of_clock(table, choice.clock, unit),
        on_replies=bool(no_probe.any()),
    )


def _read_columns(lines: list[str], wanted: Sequence[str], decimal: str | None) -> _ChosenColumns:
    try:
        grid = find_grid(lines, decimal, columns_chosen=bool(wanted))
        sample = [row for row in grid.rows(SAMPLE_ROWS) if len(row) >= len(grid.names)]
        choice = choose_columns(grid.names, sample, wanted)
        delay_columns = set(chain(*choice.legs))
        if choice.round_trip is not None:
            delay_columns.add(choice.round_trip)
        extras = {column for column in (choice.clock, choice.counter) if column is not None}
        cells, dropped = _collect_cells(grid, delay_columns, extras)
    except csv.Error as error:
        raise InputError(f"The table cannot be read ({error}): save it as plain CSV.") from None

    first_delays = [cells[column][:_CELLS_TO_FIND_THE_MARK] for column in delay_columns]
    likely_mark = _LIKELY_DECIMAL_MARKS.get(grid.delimiter)
    mark = decimal or decimal_mark(chain(*sample, *first_delays), likely_mark)
    parsed = {column: parse_column(cells[column], mark) for column in delay_columns}
    if choice.clock is not None and choice.clock not in parsed:
        stamps = cells[choice.clock]
        parsed[choice.clock] = parse_column(stamps, decimal_mark(stamps[:SAMPLE_ROWS], mark))

    notes = []
    if grid.title_rows:
        notes.append(f"Title rows skipped: {grid.title_rows}.")
    if mark == ",":
        notes.append("Commas are decimal marks.")
    return _ChosenColumns(grid, choice, cells, parsed, dropped, notes)


def _collect_cells(
    grid: Grid, required: set[int], optional: set[int]
) -> tuple[dict[int, list[str]], Counter[str]]:
    """These columns' cells, and the count of the rows that hold no data, by reason."""
    cells: dict[int, list[str]] = {column: [] for column in required | optional}
    dropped: Counter[str] = Counter()
    width = len(grid.names)
    # There may be millions of rows, so the usual one takes few steps.
    appenders = [(column, cells[column].append) for column in cells]
    for row in grid.rows():
        if len(row) != width or not row[0][:1].isdigit():
            if not "".join(row).strip():
                continue
            if is_comment(row[0]) or _TOTAL.match(row[0]):
                dropped["comments or totals"] += 1
                continue
            if len(row) <= max(required) or "".join(row[width:]).strip():
                dropped[_WRONG_WIDTH] += 1
                continue
            row += [""] * (width - len(row))
        for column, append in appenders:
            append(row[column])
    return cells, dropped


def _faulty_rows(table: _ChosenColumns, delays: dict[Leg, Floats]) -> tuple[Bools, Bools, Bools]:
    """The rows of lost probes, those with a negative delay, and those that cannot be read."""
    lost: Bools = np.logical_or.reduce([~np.isfinite(values) for values in delays.values()])
    unreadable = np.zeros_like(lost)
    for column in set(chain(*delays)):
        for row in np.flatnonzero(~np.isfinite(table.parsed[column].values)):
            unreadable[row] |= not means_no_reply(table.cells[column][row])

    # One-way delays that add up to their round trip are measured, whatever their sign.
    add_up = np.zeros_like(lost)
    if table.choice.round_trip is not None:
        request, update, trip = delays.values()
        with np.errstate(invalid="ignore"):
            add_up = (trip > 0) & (abs(request + update - trip) <= trip / 10)

    negative = np.zeros_like(lost)
    for leg, values in delays.items():
        below_zero = (values < 0) & ~lost
        negative |= below_zero
        suspect = below_zero & ~add_up
        written = np.unique(table.parsed[leg[0]].values[suspect])
        # One whole number over and over, such as −1, marks time-outs. Clock error varies.
        if len(written) == 1 and written[0] <= 0 and written[0] == round(written[0]):
            lost |= suspect
    return lost & ~unreadable, negative & ~lost, unreadable


def _rows_with_no_probe(table: _ChosenColumns, column: int) -> Bools:
    """Rows with an empty delay that are no lost probe, such as a packet capture's requests."""
    answered = np.isfinite(table.parsed[column].values)
    empty = np.zeros_like(answered)
    for row in np.flatnonzero(~answered).tolist():
        empty[row] = not table.cells[column][row].strip()

    if empty.any() and table.choice.counter is not None:
        # A row is a request if a later reply has its number. With no number, it is no probe either.
        numbers = table.cells[table.choice.counter]
        unpaired_replies = set()
        for row in reversed(range(len(numbers))):
            if answered[row]:
                unpaired_replies.add(numbers[row])
            elif numbers[row].strip():
                empty[row] &= numbers[row] in unpaired_replies
                unpaired_replies.discard(numbers[row])
        return empty

    # With no numbers to pair them by, only an empty row before nearly every reply shows it.
    before_reply = empty & np.append(answered[1:], False)
    if before_reply.sum() >= max(0.9 * answered.sum(), 3):
        return before_reply
    return np.zeros_like(answered)


def _check_mostly_readable(is_probe: Bools, lost: Bools, dropped: Counter[str]) -> None:
    """Refuse a text in which only a few lines happen to be numbers."""
    answered_count = int((is_probe & ~lost).sum())
    if 0 < answered_count < dropped[_NOT_NUMBERS] + dropped[_WRONG_WIDTH]:
        row_count = int(is_probe.sum()) + dropped.total()
        raise InputError(
            f"Only {answered_count:,} of {row_count:,} rows hold a delay: check --column, or give "
            "a list of delays, a table, or ping output."
        )


def _warnings_about(delays: Floats, unit_is_assumed: bool) -> list[str]:
    delays = delays[np.isfinite(delays)]
    warnings = []
    if unit_is_assumed and delays.any() and np.median(delays[delays > 0]) < 0.5:
        warnings.append("The delays are under 0.5 if in ms. If they are seconds, give --unit s.")
    if np.all(np.diff(delays) >= 0) and len(np.unique(delays)) >= 10:
        warnings.append(
            "The values only rise, as a counter, a clock or a sorted list does: check --column, "
            "and keep the order of sending."
        )
    return warnings


def _unit_of_clock(table: _ChosenColumns, clock: int, flag: str | None) -> str | None:
    """``--unit`` is the delays' unit, so it is the clock's only if a delay is counted from it."""
    first_leg = table.choice.legs[0]
    shared_unit = table.leg_unit(first_leg, flag).name if clock in first_leg else None
    unit = table.unit(clock, shared_unit, is_stamp=True)
    return None if unit == _ASSUMED_UNIT else unit.name
