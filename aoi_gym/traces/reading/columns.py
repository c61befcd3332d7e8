"""Choosing a table's delay columns, and reading them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import decimal_mark, means_no_reply, parse_column
from aoi_gym.traces.reading.grid import SAMPLE, Grid, find_grid
from aoi_gym.traces.reading.guessing import Leg, choose_legs
from aoi_gym.traces.reading.trace import Trace
from aoi_gym.traces.reading.units import MILLISECONDS, unit_in, unit_of_epoch

_NOT_DATA = re.compile(r"\s*(#|(total|sum|mean|average|avg|median|min|max|count)\b)", re.I)


def read_table(
    lines: list[str], wanted: Sequence[str], unit: str | None, decimal: str | None
) -> Trace:
    try:
        grid = find_grid(lines, decimal, bool(wanted))
        sample = [row for row in grid.rows(SAMPLE) if len(row) >= len(grid.names)]
        legs = choose_legs(grid, sample, wanted)
        cells, dropped = _cells(grid, sorted({place for leg in legs for place in leg}))
    except csv.Error as error:
        raise InputError(f"The table cannot be read ({error}): save it as plain CSV.") from None
    likely = {";": ",", ",": "."}.get(grid.delimiter or "")
    shown = chain(*sample, *(column[:20_000] for column in cells.values()))
    mark = decimal or decimal_mark(shown, likely)
    columns = {place: parse_column(column, mark) for place, column in cells.items()}

    read, cautions, delays = [], [], []
    roles = ["Round trip"] if len(legs) == 1 else ["Request delay", "Update delay"]
    for role, leg in zip(roles, legs, strict=True):
        values = [columns[place][0] for place in leg]
        units = [_unit(grid, place, *columns[place], unit, len(leg) > 1) for place in leg]
        if len(leg) == 1:
            delay = values[0] * MILLISECONDS[units[0][0]]
        else:
            units = [
                max(units, key=lambda u: u[1] != "assumed") if u[1] == "assumed" else u
                for u in units
            ]
            end, start = (MILLISECONDS[name] for name, _ in units)
            with np.errstate(invalid="ignore"):
                delay = (values[0] - values[1] * (start / end)) * end
        delays.append(np.round(delay, 6))
        source = " − ".join(repr(grid.names[place]) for place in leg)
        source = f"column {source}" if grid.named or len(grid.names) > 1 else "a list of numbers"
        read.append(f"{role}: {source}, in {units[0][0]} ({units[0][1]}).")
        if units[0][1] == "assumed" and np.median(delay[delay > 0].tolist() or 1) < 0.5:
            cautions.append(
                "The delays are under 0.5 if in ms. If they are seconds, give --unit s."
            )
    if grid.titles:
        read.append(f"Title rows skipped: {grid.titles}.")
    if mark == ",":
        read.append("Commas are decimal marks.")
    kept, lost = _usable(delays, legs, cells, columns, dropped)
    if dropped["not numbers"] + dropped["the wrong number of fields"] > kept.sum():
        raise InputError(
            f"Only {kept.sum():,} of {len(grid.lines):,} rows hold a delay: check --column, or "
            "give a list of delays, a table, or ping output."
        )
    if kept.sum() > 9 and np.all(np.diff(delays[0][kept]) > 0):
        cautions.append("The values only rise, as a counter or a clock does: check --column.")
    return Trace(tuple(delay[kept] for delay in delays), lost, dict(+dropped), read, cautions)


def _cells(grid: Grid, places: list[int]) -> tuple[dict[int, list[str]], Counter[str]]:
    """The chosen columns' cells, and the count of rows that hold no data."""
    cells: dict[int, list[str]] = {place: [] for place in places}
    dropped: Counter[str] = Counter()
    width, appenders = len(grid.names), [(place, cells[place].append) for place in places]
    for row in grid.rows():
        if len(row) != width or not row[0][:1].isdigit():
            if not "".join(row).strip():
                continue
            if _NOT_DATA.match(row[0]) and not means_no_reply(row[0]):
                dropped["comments or totals"] += 1
                continue
            if len(row) <= places[-1] or "".join(row[width:]).strip():
                dropped["the wrong number of fields"] += 1
                continue
        for place, append in appenders:
            append(row[place])
    return cells, dropped


def _unit(
    grid: Grid, place: int, values: Floats, in_cells: str | None, flag: str | None, stamp: bool
) -> tuple[str, str]:
    """A column's unit, and where it came from."""
    finite = values[np.isfinite(values)][:SAMPLE]
    guesses = (
        (in_cells, "from the cells"),
        (flag, "from --unit"),
        (unit_in(grid.names[place]), "from the header"),
        (stamp and finite.size and unit_of_epoch(float(np.median(finite))), "as Unix time"),
        ("ms", "assumed"),
    )
    return next((str(unit), why) for unit, why in guesses if unit)


def _usable(
    delays: list[Floats],
    legs: list[Leg],
    cells: dict[int, list[str]],
    columns: dict[int, tuple[Floats, str | None]],
    dropped: Counter[str],
) -> tuple[np.ndarray, int]:
    """Which rows hold delays, and how many mark a lost probe. The rest are added to ``dropped``."""
    missing = ~np.isfinite(delays).all(axis=0)
    lost = sum(
        all(np.isfinite(columns[p][0][row]) or means_no_reply(cells[p][row]) for p in cells)
        for row in np.flatnonzero(missing)
    )
    dropped["not numbers"] += int(missing.sum()) - lost
    negative = np.zeros_like(missing)
    for leg, delay in zip(legs, delays, strict=True):
        here = (delay < 0) & ~missing & ~negative
        marks = np.unique(columns[leg[0]][0][here])
        # One whole number over and over, such as −1, marks time-outs. Clock error varies.
        if len(marks) == 1 and marks[0] <= 0 and marks[0] == round(marks[0]):
            lost += int(here.sum())
        else:
            dropped["negative, so clock error"] += int(here.sum())
        negative |= here
    kept = ~missing & ~negative
    if not kept.any():
        raise InputError(
            f"No row holds a delay ({lost:,} lost, {dropped.total():,} negative or unreadable): "
            "check --column, or measure again."
        )
    if not np.any(np.sum(delays, axis=0)[kept]):
        raise InputError("Every delay is 0: record finer time stamps, or check --column.")
    return kept, lost
