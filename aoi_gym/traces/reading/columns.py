"""The columns of a table that are read: their cells, numbers and units."""

import re
from collections import Counter
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.traces.reading.cells import decimal_mark, is_comment, parse_column, tells_of_failure
from aoi_gym.traces.reading.flags import Flags, Leg
from aoi_gym.traces.reading.grid import SAMPLE_ROWS, Grid, Row, is_lone_cell
from aoi_gym.traces.reading.guessing import choose_columns
from aoi_gym.traces.reading.names import says
from aoi_gym.traces.reading.series import Selection
from aoi_gym.traces.reading.units import MILLISECONDS, unit_in, unit_of_epoch

_TOTAL = re.compile(r"\s*(total|sum|mean|average|avg|median|min|max|count)\b", re.I)
# Files with decimal commas mostly have semicolons between their columns.
_LIKELY_DECIMAL_MARKS = {";": ",", ",": "."}
_CELLS_TO_FIND_THE_MARK = 20_000
WRONG_WIDTH = "the wrong number of fields"


class Unit(NamedTuple):
    """A key of ``MILLISECONDS``, and where it came from."""

    name: str
    source: str


ASSUMED_UNIT = Unit("ms", "assumed")


class Columns:
    """Columns are known by their indices.

    Attributes:
        cells: The text of each chosen column, in the rows that ``--where`` keeps.
        parsed: The numbers in the columns of delays, times and sequence numbers.
        error_lines: For each line of error text, the number of rows above it.
        dropped: The other lines that hold no data, by reason.
    """

    def __init__(self, grid: Grid, flags: Flags) -> None:
        self.grid = grid
        self.selection = Selection(grid, flags)
        self.names = self._names()
        self._unit_flag = flags.unit
        sample = self._sample()
        heading = " ".join(grid.lines[: grid.first_row + 5])
        self.choice = choice = choose_columns(self.names, sample, flags.columns, heading)

        delays = {
            column for column in chain(*choice.legs, [choice.round_trip]) if column is not None
        }
        others = {
            column for column in (choice.clock, choice.counter) if column is not None
        } - delays
        self.cells: dict[int, list[str]] = {
            column: [] for column in [*delays, *others, *choice.labels]
        }
        self.error_lines: list[int] = []
        self.dropped: Counter[str] = Counter()
        self._collect(last_needed=max(delays))

        first_delays = (self.cells[column][:_CELLS_TO_FIND_THE_MARK] for column in delays)
        likely_mark = _LIKELY_DECIMAL_MARKS.get(grid.delimiter)
        self.mark = flags.decimal or decimal_mark(chain(*sample, *first_delays), likely_mark)
        self.parsed = {column: parse_column(self.cells[column], self.mark) for column in delays}
        for column in others:
            cells = self.cells[column]
            self.parsed[column] = parse_column(cells, decimal_mark(cells[:SAMPLE_ROWS], self.mark))

    def _names(self) -> list[str]:
        """Where each row names its metric, the one that is chosen says what "value" holds."""
        metrics = [
            min(values)
            for column, values in self.selection.wanted.items()
            if says(self.grid.names[column], "metric|name|field")
        ]
        return [
            f"{name} ({metrics[0]})" if metrics and says(name, "value") else name
            for name in self.grid.names
        ]

    def _sample(self) -> list[Row]:
        """The first rows, padded to the table's width. Far shorter ones are lines of text."""
        rows = list(islice(self.selection.rows(), SAMPLE_ROWS))
        if not rows:
            raise self.selection.nothing_kept()
        width = len(self.names)
        usual_width = min(max(map(len, rows)), width)
        return [row + [""] * (width - len(row)) for row in rows if len(row) > usual_width / 2]

    def _collect(self, last_needed: int) -> None:
        width = len(self.names)
        # There may be millions of rows, so the usual one takes few steps.
        appenders = [(column, cells.append) for column, cells in self.cells.items()]
        for row in self.selection.rows():
            if len(row) != width or not row[0][:1].isdigit():
                if not "".join(row).strip():
                    continue
                is_header = row[: len(self.names)] == self.grid.names and self.grid.has_header
                if is_header or is_comment(row[0]) or _TOTAL.match(row[0]):
                    self.dropped["comments or totals"] += 1
                    continue
                misfits = len(row) <= last_needed or "".join(row[width:]).strip()
                is_text = row[0].endswith(":") or is_lone_cell(row)
                if (misfits or is_text) and tells_of_failure(" ".join(row)):
                    self.error_lines.append(len(self.cells[last_needed]))
                    continue
                if misfits:
                    self.dropped[WRONG_WIDTH] += 1
                    continue
                row += [""] * (width - len(row))
            for column, append in appenders:
                append(row[column])

    def _unit(self, column: int, flag: str | None, is_stamp: bool) -> Unit:
        values, in_cells = self.parsed[column]
        if in_cells:
            return Unit(in_cells, "from the cells")
        if flag:
            return Unit(flag, "from --unit")
        if in_header := unit_in(self.names[column]):
            return Unit(in_header, "from the header")
        sample = values[np.isfinite(values)][:SAMPLE_ROWS]
        by_size = unit_of_epoch(float(np.median(sample))) if is_stamp and sample.size else None
        return Unit(by_size, "as Unix time") if by_size else ASSUMED_UNIT

    def unit_of_leg(self, leg: Leg) -> Unit:
        """The unit of a leg's first column that has one."""
        units = (self._unit(column, self._unit_flag, is_stamp=len(leg) == 2) for column in leg)
        return next((unit for unit in units if unit != ASSUMED_UNIT), ASSUMED_UNIT)

    def unit_of_clock(self, clock: int) -> str | None:
        """``--unit`` is the delays' unit. It is the clock's only if a delay is counted from it."""
        first_leg = self.choice.legs[0]
        shared_unit = self.unit_of_leg(first_leg).name if clock in first_leg else None
        unit = self._unit(clock, shared_unit, is_stamp=True)
        return None if unit == ASSUMED_UNIT else unit.name

    def delays(self, leg: Leg) -> Floats:
        """A leg's delay in each row, in ms."""
        scale = MILLISECONDS[self.unit_of_leg(leg).name]
        values = self.parsed[leg[0]].values
        with np.errstate(invalid="ignore", over="ignore"):
            if len(leg) == 2:
                _, start = leg
                start_unit = self._unit(start, self._unit_flag, is_stamp=True)
                start_scale = scale if start_unit == ASSUMED_UNIT else MILLISECONDS[start_unit.name]
                values = values - self.parsed[start].values * (start_scale / scale)
            return np.round(values * scale, 6)

    def describe(self, leg: Leg) -> str:
        """A leg's columns and unit, as the end of a sentence."""
        if len(self.names) == 1 and not self.grid.has_header:
            origin = "a list of numbers"
        else:
            origin = "column " + " − ".join(repr(self.names[column]) for column in leg)
        unit = self.unit_of_leg(leg)
        return f"{origin}, in {unit.name} ({unit.source})"
