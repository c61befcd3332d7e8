"""Finding the table in a text file: its delimiter, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import is_value, means_no_reply
from aoi_gym.traces.reading.units import unit_of

SAMPLE = 500
# None splits at white space, and "" not at all.
_DELIMITERS = "\t", ";", "|", ",", None


@dataclass(frozen=True)
class Grid:
    """``names`` are the header's, or "1", "2", … if there is none."""

    delimiter: str | None
    names: list[str]
    named: bool
    lines: list[str]
    titles: int

    def rows(self, limit: int | None = None) -> Iterator[list[str]]:
        return _split(self.lines[:limit], self.delimiter)


def find_grid(lines: list[str], decimal: str | None, columns_chosen: bool) -> Grid:
    if len(lines) == 1:
        entries = re.split(
            r",\s+|[;\s]+" if decimal == "," else r"[,;\s]+", lines[0].strip("[] \t")
        )
        if len(entries) > 2 and all(map(is_value, entries)):
            lines = entries
    # pandas heads an unnamed series with "0".
    if lines[:1] == ["0"] and "0" not in lines[1:] and len(lines) > 2:
        lines = ["series", *lines[1:]]
    sample = [line for line in lines[:SAMPLE] if not line.lstrip().startswith("#")]
    delimiter = _delimiter(sample, decimal, columns_chosen)
    rows = list(_split(lines[:SAMPLE], delimiter))
    shapes = Counter(_values_at(row) for row in rows if _values_at(row))
    if lines and lines[0].lstrip().startswith("{"):
        raise InputError("JSON is not read: save the delays as CSV, or one a line.")
    if not shapes:
        raise InputError("No numbers were found: give a list of delays, a table, or ping output.")
    # The data start at the first row with values where most rows have theirs. Rows just above it
    # belong to them too if they are only spoilt, or mark lost probes.
    shape = shapes.most_common(1)[0][0]
    comments = [line.lstrip().startswith("#") for line in lines[: len(rows)]]
    start = next(i for i, row in enumerate(rows) if _values_at(row) >= shape and not comments[i])
    width = len(rows[start])
    while start and not comments[start - 1] and _is_partial(rows[start - 1], shape):
        start -= 1
    above = [line for line, row in zip(lines[:start], rows, strict=False) if "".join(row).strip()]
    names = _header(above, delimiter, width, max(shape) + 1)
    numbers = [str(place + 1) for place in range(width)]
    return Grid(delimiter, names or numbers, bool(names), lines[start:], len(above) - bool(names))


def _split(lines: Iterable[str], delimiter: str | None) -> Iterator[list[str]]:
    if delimiter is None:
        return ([cell.strip('"') for cell in l.split()] if '"' in l else l.split() for l in lines)  # noqa: E741
    if not delimiter:
        return ([line.strip().strip('"')] for line in lines)
    # A line with an open quotation mark would swallow the lines below it.
    closed = (line.replace('"', "") if line.count('"') % 2 else line for line in lines)
    return csv.reader(closed, delimiter=delimiter, skipinitialspace=True)


def _values_at(row: list[str]) -> frozenset[int]:
    return frozenset(place for place, cell in enumerate(row) if is_value(cell))


def _is_partial(row: list[str], shape: frozenset[int]) -> bool:
    """Whether a row is data with some cells spoilt, and not a header."""
    cells = [row[place] for place in sorted(shape) if place < len(row)]
    # pandas heads unnamed columns with their numbers.
    if len(cells) < len(shape) or (len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]):
        return False
    if is_value(cells[0]) or sum(map(is_value, cells)) > len(cells) / 2:
        return True
    marks = all(is_value(cell) or means_no_reply(cell) for cell in cells)
    return marks and bool("".join(cells).strip("- \t"))


def _delimiter(lines: list[str], decimal: str | None, columns_chosen: bool) -> str | None:
    numeric = [line for line in lines if re.search(r"\d", line)]
    whole = [line.strip().strip('"') for line in numeric]
    if sum(map(is_value, whole)) > len(whole) / 2:
        values = [line for line in whole if is_value(line)]
        spaced = sum(bool(re.search(r"\d \d", line)) for line in values) == len(values)
        if not spaced and not _commas_split(lines, values, decimal, columns_chosen):
            return ""
    for delimiter in _DELIMITERS:
        split = sum(len(row) > 1 and bool(_values_at(row)) for row in _split(numeric, delimiter))
        if split > len(numeric) / 2 or (split and split == len(numeric) - 1):
            # "1 12,5" is two columns with a decimal comma.
            spaces = delimiter == "," and all(re.search(r"\d\s+\d", line) for line in numeric[-3:])
            if not (spaces and all(all(map(is_value, line.split())) for line in numeric[-3:])):
                return delimiter
    return ""


def _commas_split(lines: list[str], values: list[str], decimal: str | None, chosen: bool) -> bool:
    """Whether the commas in lines such as ``12,5`` part columns, and are not inside numbers."""
    quoted = any(line.strip().startswith('"') and is_value(line.strip('" ')) for line in lines)
    if decimal == "," or quoted or not all("," in line for line in values):
        return False
    first = next(i for i, line in enumerate(lines) if is_value(line.strip().strip('"')))
    if first:
        return "," in lines[first - 1]
    if not all(re.fullmatch(r"-?\d+,\d+", line) for line in values):
        return True
    wholes, fractions = zip(*(line.split(",") for line in values), strict=True)
    rising = len(wholes) > 4 and all(int(a) < int(b) for a, b in pairwise(wholes))
    if rising or chosen or decimal == ".":
        return True
    if any(fraction.startswith("0") for fraction in fractions):
        return False
    raise InputError(
        f"{values[0]!r} may be one number with a decimal comma, or two columns: give --decimal "
        "comma, or --column 1 --column 2."
    )


def _header(above: list[str], delimiter: str | None, width: int, needed: int) -> list[str]:
    if not above:
        return []
    line = above[-1].lstrip("#% ")
    names = next(
        _split([re.sub(r"\s+(?=[(\[])", "", line) if delimiter is None else line], delimiter), []
    )
    if delimiter is None and len(names) != width:
        names = re.split(r"\s{2,}", line.strip())
    names = [" ".join(name.split()) for name in names]
    only_units = all(unit_of(name.strip("()[]")) or name in ("", "-") for name in names)
    if only_units and (upper := _header(above[:-1], delimiter, width, needed)):
        return [f"{name} {unit}".strip() for name, unit in zip(upper, names, strict=False)]
    if delimiter == "," and 1 < len(names) < needed:
        raise InputError(
            f"The header has {len(names)} columns and the rows have {width}, as when decimal "
            "commas are not quoted: save the file with semicolons or decimal points."
        )
    return names + [""] * (width - len(names)) if len(names) >= needed else []
