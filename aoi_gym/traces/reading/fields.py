"""A log whose lines hold ``name=value`` fields, as a table with a column for each name."""

import re
from collections import Counter

from aoi_gym.traces.reading import names
from aoi_gym.traces.reading.cells import is_number, time_in
from aoi_gym.traces.reading.grid import SAMPLE_ROWS, Grid
from aoi_gym.traces.reading.units import unit_in

# A unit may stand apart from its number, as in "rtt=12.5 ms".
_FIELD = re.compile(
    r'(?<![^\s,;|(\[])([^\W\d][\w.-]*)=("[^"]*"|(?:[^\s,;|]|,(?=\d+(?![\w.]*=)))*'
    r"(?: [mµμun]?s\b(?!=))?)",
    re.I,
)
_MAX_COLUMNS = 100


def grid_of_fields(lines: list[str]) -> Grid | None:
    """None unless many lines give a delay in a field. The other lines stay as text."""
    sample = [line for line in lines[:SAMPLE_ROWS] if re.search(r"\d", line)]
    counts = Counter(
        name for line in sample for name, value in _FIELD.findall(line) if _is_delay(name, value)
    )
    delays = {name for name, count in counts.items() if count > max(len(sample) / 4, 1)}
    if not delays:
        return None

    columns: dict[str, None] = {}
    rows = []
    for line in lines:
        line = line.replace("\t", " ")
        fields = dict(_FIELD.findall(line))
        if delays.isdisjoint(fields):
            rows.append(line)
            continue
        if len(columns) < _MAX_COLUMNS:
            columns |= dict.fromkeys(fields)
        text = _FIELD.sub("", line)
        time = time_in(text)
        words = text.replace(time, "", 1).strip(" ,;|[]")
        rows.append("\t".join([time, words, *(fields.get(name, "") for name in columns)]))
    header = ["time of the line", "text of the line", *columns]
    rows = [row.replace('"', "") for row in rows]
    return Grid(rows, "\t", header, has_header=True, first_row=0, title_rows=0)


def _is_delay(name: str, value: str) -> bool:
    has_unit = value[-1:].isalpha() or unit_in(name) is not None
    is_named = names.says(name, f"{names.DELAY}|{names.DURATION}|time")
    return is_number(value) and (has_unit or is_named) and not names.says_no_delay(name)
