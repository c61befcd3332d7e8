"""Finding the table in a text file: its delimiter, its header and its rows."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import is_comment, is_date, is_number, is_value, means_no_reply
from aoi_gym.traces.reading.units import unit_of

SAMPLE = 500
# " " splits at any white space, and "" not at all.
_DELIMITERS = "\t", ";", "|", ",", " "


@dataclass(frozen=True)
class Grid:
    """``names`` are the header's, or "1", "2", … if there is none."""

    delimiter: str
    names: list[str]
    named: bool
    lines: list[str]
    start: int
    titles: int

    def rows(self, limit: int | None = None) -> Iterator[list[str]]:
        rows = _split(self.lines, self.delimiter)
        return islice(rows, self.start, limit and self.start + limit)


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
    sample = [line for line in lines[:SAMPLE] if not is_comment(line)]
    delimiter = _delimiter(sample, decimal, columns_chosen)
    lines = _with_sound_quotes(lines, delimiter)
    rows = list(islice(_split(lines, delimiter), SAMPLE))
    shapes = Counter(_values_at(row) for row in rows if _values_at(row))
    if not shapes:
        raise InputError("No numbers were found: give a list of delays, a table, or ping output.")
    # The data start at the first row with values where most rows have theirs. Rows just above it
    # belong to them too if they are only spoilt, or mark lost probes.
    shape = shapes.most_common(1)[0][0]
    comments = [is_comment("".join(row[:1])) for row in rows]
    start = next(i for i, row in enumerate(rows) if _values_at(row) >= shape and not comments[i])
    width = len(rows[start])
    while start and not comments[start - 1] and _is_partial(rows[start - 1], shape):
        start -= 1
    above = [row for row in rows[:start] if "".join(row).strip()]
    names = _header(above, delimiter, width, max(shape) + 1, lines[:start])
    numbers = [str(place + 1) for place in range(width)]
    return Grid(delimiter, names or numbers, bool(names), lines, start, len(above) - bool(names))


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if not delimiter:
        return ([line.strip().strip('"')] for line in lines)
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _with_sound_quotes(lines: list[str], delimiter: str) -> list[str]:
    """A quoted cell may hold line breaks, but a stray mark must not swallow the rows below it."""
    if not any(line.count('"') % 2 for line in lines if '"' in line):
        return lines
    try:
        deque(_split(lines, delimiter, strict=True), maxlen=0)
    except csv.Error:
        return [line.replace('"', "") if line.count('"') % 2 else line for line in lines]
    return lines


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


def _delimiter(lines: list[str], decimal: str | None, columns_chosen: bool) -> str:
    whole = [line.strip().strip('"') for line in lines if re.search(r"\d", line)]
    values = list(filter(is_number, whole))
    if len(values) > len(whole) / 2:
        spaced = all(re.search(r"\d \d", line) for line in values)
        if not spaced and not _commas_split(lines, values, decimal, columns_chosen):
            return ""

    def rows_by(delimiter: str) -> list[list[str]]:
        rows = _split(_with_sound_quotes(lines, delimiter), delimiter)
        return [row for row in rows if re.search(r"\d", "".join(row))]

    def is_clean(row: list[str]) -> bool:
        return len(row) > 1 and all(is_value(cell) or is_date(cell) for cell in row)

    for delimiter in _DELIMITERS:
        rows = rows_by(delimiter)
        split = sum(len(row) > 1 and bool(_values_at(row)) for row in rows)
        if split > len(rows) / 2 or (split and split == len(rows) - 1):
            # "1 12,5" is two columns with a decimal comma.
            spoilt = delimiter == "," and not all(map(is_clean, rows[-20:]))
            return " " if spoilt and all(map(is_clean, rows_by(" ")[-3:])) else delimiter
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


def _spaced_names(line: str, width: int) -> list[str]:
    """Where spaces part the columns, they may also stand inside a name."""
    names = next(_split([re.sub(r"\s+(?=[(\[])", "", line)], " "), [])
    return names if len(names) == width else re.split(r"\s{2,}", line.strip())


def _header(
    above: list[list[str]], delimiter: str, width: int, needed: int, lines: list[str]
) -> list[str]:
    if not above:
        return []
    names = [above[-1][0].lstrip("#% "), *above[-1][1:]]
    if delimiter == " ":
        names = _spaced_names(lines[len(above) - 1].lstrip("#% "), width)
    names = [" ".join(name.split()) for name in names]
    only_units = all(unit_of(name.strip("()[]")) or name in ("", "-") for name in names)
    if only_units and (upper := _header(above[:-1], delimiter, width, needed, lines)):
        return [f"{name} {unit}".strip() for name, unit in zip(upper, names, strict=False)]
    if delimiter == "," and 1 < len(names) < needed:
        raise InputError(
            f"The header has {len(names)} columns and the rows have {width}, as when decimal "
            "commas are not quoted: save the file with semicolons or decimal points."
        )
    return names + [""] * (width - len(names)) if len(names) >= needed else []
