"""Which of a table's columns hold the delays."""

import re
from collections.abc import Sequence

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import decimal_mark, is_clock, parse_column
from aoi_gym.traces.reading.grid import Grid
from aoi_gym.traces.reading.units import unit_in, unit_of_epoch, words_of

# A column of delays, or the columns of a later and an earlier time stamp.
Leg = tuple[int, ...]

_DELAY = r"delays?|laten\w+|rtt|roundtrip|round|ping|owd|lag|duration|elapsed|verz\w+|d.lai|retardo"
_NOT_DELAY = r"jitter|std|stddev|var|min|max|id|seq|no|count|bytes|size|loss|rate|mbps|kbps|speed"
_REQUEST = r"up|uplink|upstream|ul|forward|fwd|request|req|outbound"
_UPDATE = (
    r"down|downlink|downstream|dl|reverse|rev|back|backward|return|update|response|reply|inbound"
)
_STAMP = r"sen[dt]|tx|pub\w*|start|re?cv|receiv\w+|rx|sub|end|arriv\w+|request|response|reply|ack|t"


def choose_legs(grid: Grid, sample: list[list[str]], wanted: Sequence[str]) -> list[Leg]:
    """One leg for a round trip, or the request's and the update's."""
    if wanted:
        entries = list(wanted)
        if len(entries) == 1 and _find(grid, entries[0]) is None:
            entries = entries[0].split(",")
        if len(entries) > 2:
            raise InputError(f"--column names {len(entries)} delays: give one or two.")
        return [_leg(grid, entry) for entry in entries]
    if len(grid.names) == 1:
        return [(0,)]

    values = _numeric_columns(grid, sample)
    stamps = [p for p in values if _is_stamp(values[p], [row[p] for row in sample])]
    others = [p for p in values if p not in stamps and not _says(grid, p, _NOT_DELAY)]
    requests = [p for p in others if _says(grid, p, _REQUEST)]
    updates = [p for p in others if _says(grid, p, _UPDATE)]
    if len(requests) == len(updates) == 1 and requests != updates:
        return [(requests[0],), (updates[0],)]
    delays = [p for p in others if _says(grid, p, _DELAY)]
    if len(delays) == 1:
        return [(delays[0],)]
    named = [p for p in stamps if _says(grid, p, _STAMP)]
    if not delays and len(named) in (2, 4):
        ordered = _in_order_of_time(named, values)
        return [(ordered[i + 1], ordered[i]) for i in range(0, len(ordered), 2)]
    # A name with a unit of time marks a delay as well. So does being the only column left.
    timed = [p for p in others if unit_in(grid.names[p])]
    rising = [p for p in stamps if _says(grid, p, _DELAY)]
    for candidates in timed, others, rising:
        if len(candidates) == 1 and not delays:
            return [(candidates[0],)]
    choices = ", ".join(repr(grid.names[p]) for p in delays or values if grid.names[p])
    raise InputError(
        f"It is unclear which column holds the delay ({choices:.200}): give --column NAME for a "
        "round trip, --column END-START for time stamps, or --column twice for the two directions."
    )


def _says(grid: Grid, place: int, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words_of(grid.names[place]))


def _numeric_columns(grid: Grid, sample: list[list[str]]) -> dict[int, Floats]:
    found = {}
    for place in range(len(grid.names)):
        cells = [row[place] for row in sample]
        try:
            values, _ = parse_column(cells, decimal_mark(cells, ","))
        except InputError:
            continue
        if np.isfinite(values).sum() > len(values) / 10:
            found[place] = values
    return found


def _is_stamp(values: Floats, cells: list[str]) -> bool:
    """Time stamps and counters rise from row to row. Delays do not."""
    finite = values[np.isfinite(values) & (values >= 0)]
    rises = len(finite) > 2 and np.mean(np.diff(finite) > 0) > 0.85
    return bool(rises or any(map(is_clock, cells)) or (finite.size and unit_of_epoch(finite.max())))


def _in_order_of_time(places: list[int], values: dict[int, Floats]) -> list[int]:
    return sorted(places, key=lambda place: np.nanmedian(values[place] - values[places[0]]))


def _find(grid: Grid, name: str) -> int | None:
    """A column by its name, with or without case, spaces and unit, or by its number from 1."""
    name = name.strip()

    def letters(text: str) -> str:
        return "".join(text.casefold().split())

    for matches in (
        [each == name for each in grid.names],
        [letters(each) == letters(name) for each in grid.names],
        [letters(re.split(r"[(\[]", each)[0]) == letters(name) for each in grid.names],
    ):
        if sum(matches) > 1:
            raise InputError(f"Several columns match {name!r}: give --column a number, from 1.")
        if any(matches):
            return matches.index(True)
    return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(grid.names) else None


def _leg(grid: Grid, entry: str) -> Leg:
    if (place := _find(grid, entry)) is not None:
        return (place,)
    for dash in re.finditer("-", entry):
        end, start = _find(grid, entry[: dash.start()]), _find(grid, entry[dash.end() :])
        if end is not None and start is not None:
            return end, start
    names = ", ".join(repr(name) for name in grid.names if name)
    raise InputError(f"There is no column {entry!r}: give --column one of {names:.300}.")
