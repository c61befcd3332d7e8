"""Finding the table in a text file: its delimiter, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import (
    is_comment,
    is_date,
    is_number,
    is_value,
    means_no_reply,
    tells_of_failure,
)
from aoi_gym.traces.reading.names import OUTCOME, says
from aoi_gym.traces.reading.units import unit_of

# The guesses about a table look at this many of its first rows.
SAMPLE_ROWS = 500
# " " splits at any white space, and "" not at all.
_DELIMITERS = "\t", ";", "|", ",", " "

Row = list[str]


@dataclass(frozen=True)
class Grid:
    """Where a file's table is, and how its lines split into cells.

    Attributes:
        names: The header's, or "1", "2", … if there is none.
        first_row: The index of the first row of data.
        title_rows: How many rows above it are neither blank nor the header.
    """

    lines: list[str]
    delimiter: str
    names: list[str]
    has_header: bool
    first_row: int
    title_rows: int

    def rows(self) -> Iterator[Row]:
        """The rows of data."""
        return islice(_split(self.lines, self.delimiter), self.first_row, None)


def find_grid(lines: list[str], decimal: str | None, columns_chosen: bool) -> Grid:
    """``decimal`` and ``columns_chosen`` come from the flags, and settle what ``12,5`` means."""
    if len(lines) == 1:
        lines = _entries_of_list(lines[0], decimal) or lines
    # pandas heads an unnamed series with "0".
    if len(lines) > 2 and lines[0] == "0" and "0" not in lines[1:]:
        lines = ["series", *lines[1:]]
    sample = [line for line in lines[:SAMPLE_ROWS] if not is_comment(line)]
    # Lines of error text may outnumber the rows.
    sample[2:] = [line for line in sample[2:] if not tells_of_failure(line)] or sample[2:]
    delimiter = _find_delimiter(sample, decimal, columns_chosen)
    lines = _without_stray_quotes(lines, delimiter)

    rows = list(islice(_split(lines, delimiter), SAMPLE_ROWS))
    value_columns = _usual_value_columns(rows)
    first_row, width = _start_of_data(rows, value_columns)
    rows_above = [row for row in rows[:first_row] if "".join(row).strip()]
    header = _find_header(rows_above, lines[:first_row], delimiter, width, max(value_columns) + 1)
    return Grid(
        lines=lines,
        delimiter=delimiter,
        names=header or [str(column + 1) for column in range(width)],
        has_header=bool(header),
        first_row=first_row,
        title_rows=len(rows_above) - 1 if header else len(rows_above),
    )


def is_lone_cell(row: Row) -> bool:
    """Whether a row is a line of text, which a spreadsheet has padded with empty cells."""
    return len(row) > 2 and sum(map(bool, row)) == 1


def _entries_of_list(line: str, decimal: str | None) -> list[str]:
    """The entries of a line such as ``[12.5, 14, 9]``, or none if it is not such a list."""
    separator = r",\s+|[;\s]+" if decimal == "," else r"[,;\s]+"
    entries = re.split(separator, line.strip("[] \t"))
    return entries if len(entries) > 2 and all(map(is_value, entries)) else []


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    if not delimiter:
        return ([line.strip().strip('"')] for line in lines)
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _without_stray_quotes(lines: list[str], delimiter: str) -> list[str]:
    """A quoted cell may hold line breaks, but a stray mark must not swallow the rows below it."""
    if not any(line.count('"') % 2 for line in lines if '"' in line):
        return lines
    try:
        for _ in _split(lines, delimiter, strict=True):
            pass
    except csv.Error:
        return [line.replace('"', "") if line.count('"') % 2 else line for line in lines]
    return lines


def _value_columns(row: Row) -> frozenset[int]:
    """The columns in which a row has a number or a time."""
    return frozenset(column for column, cell in enumerate(row) if is_value(cell))


def _usual_value_columns(rows: list[Row]) -> frozenset[int]:
    counts = Counter(columns for columns in map(_value_columns, rows) if columns)
    if not counts:
        raise InputError("No numbers were found: give a list of delays, a table, or ping output.")
    return counts.most_common(1)[0][0]


def _start_of_data(rows: list[Row], value_columns: frozenset[int]) -> tuple[int, int]:
    """The index of the first row of data, and the table's width.

    The data start at the first row with values where most rows have theirs. Rows just above it
    belong to them too if they are only spoilt, or mark lost probes.
    """
    comments = [bool(row) and is_comment(row[0]) for row in rows]
    start = next(
        index
        for index, row in enumerate(rows)
        if _value_columns(row) >= value_columns and not comments[index]
    )
    width = len(rows[start])
    while start and not comments[start - 1]:
        row = rows[start - 1]
        is_text = len(row) < width or is_lone_cell(row)
        is_error_text = start > 1 and is_text and tells_of_failure(" ".join(row))
        if not (is_error_text or _is_spoilt_data(row, value_columns)):
            break
        start -= 1
    return start, width


def _is_spoilt_data(row: Row, value_columns: frozenset[int]) -> bool:
    """Whether a row is data with some cells spoilt, and not a header."""
    # pandas heads unnamed columns with their numbers.
    is_pandas_header = len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
    if is_pandas_header or len(row) <= max(value_columns):
        return False
    cells = [row[column] for column in sorted(value_columns)]
    if is_value(cells[0]) or sum(map(is_value, cells)) > len(cells) / 2:
        return True
    is_blank_or_dashes = not "".join(cells).strip("- \t")
    return not is_blank_or_dashes and all(is_value(cell) or means_no_reply(cell) for cell in cells)


def _find_delimiter(lines: list[str], decimal: str | None, columns_chosen: bool) -> str:
    if _is_one_column(lines, decimal, columns_chosen):
        return ""

    def rows_with_digits(delimiter: str) -> list[Row]:
        rows = _split(_without_stray_quotes(lines, delimiter), delimiter)
        return [row for row in rows if re.search(r"\d", "".join(row))]

    def all_are_clean(rows: list[Row]) -> bool:
        return all(
            len(row) > 1 and all(is_value(cell) or is_date(cell) for cell in row) for row in rows
        )

    for delimiter in _DELIMITERS:
        rows = rows_with_digits(delimiter)
        split_count = sum(len(row) > 1 and bool(_value_columns(row)) for row in rows)
        splits_most = split_count > len(rows) / 2
        splits_all_but_one = split_count > 0 and split_count == len(rows) - 1
        if not (splits_most or splits_all_but_one):
            continue
        # "1 12,5" is two columns with a decimal comma.
        commas_split_badly = delimiter == "," and not all_are_clean(rows[-20:])
        if commas_split_badly and all_are_clean(rows_with_digits(" ")[-3:]):
            return " "
        return delimiter
    return ""


def _is_one_column(lines: list[str], decimal: str | None, columns_chosen: bool) -> bool:
    """Whether most lines are one number each, with no space or comma in them that parts columns."""
    with_digits = [line.strip().strip('"') for line in lines if re.search(r"\d", line)]
    numbers = [line for line in with_digits if is_number(line)]
    if len(numbers) <= len(with_digits) / 2:
        return False
    if all(re.search(r"\d \d", line) for line in numbers):
        return False
    return not _commas_part_columns(lines, numbers, decimal, columns_chosen)


def _commas_part_columns(
    lines: list[str], numbers: list[str], decimal: str | None, columns_chosen: bool
) -> bool:
    """Whether the commas in ``numbers``, lines such as ``12,5``, are delimiters."""
    quoted = any(line.strip().startswith('"') and is_value(line.strip('" ')) for line in lines)
    if decimal == "," or quoted or not all("," in line for line in numbers):
        return False
    first = next(index for index, line in enumerate(lines) if is_value(line.strip().strip('"')))
    if first > 0:
        header = next(
            (line for line in lines[first - 1 :: -1] if not tells_of_failure(line)), lines[0]
        )
        return "," in header
    if not all(re.fullmatch(r"-?\d+,\d+", line) for line in numbers):
        return True

    lefts, rights = zip(*(line.split(",") for line in numbers), strict=True)
    left_is_counter = len(lefts) > 4 and all(int(a) < int(b) for a, b in pairwise(lefts))
    if left_is_counter or columns_chosen or decimal == ".":
        return True
    if any(right.startswith("0") for right in rights):
        return False
    raise InputError(
        f"{numbers[0]!r} may be one number with a decimal comma, or two columns: give --decimal "
        "comma, or --column 1 --column 2."
    )


def _find_header(
    rows: list[Row], lines: list[str], delimiter: str, width: int, min_names: int
) -> list[str]:
    """The columns' names, or none if there is no header.

    Args:
        rows: The rows above the data that are not blank. The header is the last of them.
        lines: The lines above the data.
        delimiter: The table's.
        width: The number of columns.
        min_names: A row with fewer cells does not name every column of values, so it is a title.
    """
    if not rows:
        return []
    if delimiter == " ":
        names = _names_between_spaces(lines[len(rows) - 1].lstrip("#% "), width)
    else:
        first_cell, *other_cells = rows[-1]
        names = [first_cell.lstrip("#% "), *other_cells]
    names = [" ".join(name.split()) for name in names]

    # A row of units may stand under the names.
    if all(unit_of(name.strip("()[]")) or name in ("", "-") for name in names):
        names_above = _find_header(rows[:-1], lines, delimiter, width, min_names)
        if names_above:
            return [
                f"{name} {unit}".strip() for name, unit in zip(names_above, names, strict=False)
            ]

    if len(names) >= min_names:
        return names + [""] * (width - len(names))
    if delimiter == "," and len(names) > 1:
        raise InputError(
            f"The header has {len(names)} columns and the rows have {width}, as when decimal "
            "commas are not quoted: save the file with semicolons or decimal points."
        )
    return []


def _names_between_spaces(line: str, width: int) -> list[str]:
    """Where spaces part the columns, they may also stand inside a name, as in ``delay (ms)``."""
    units_attached = re.sub(r"\s+(?=[(\[])", "", line)
    names = next(_split([units_attached], " "), [])
    # A last column such as "status" may be blank in all but the failed rows.
    if len(names) == width + 1 and says(names[-1], OUTCOME):
        names.pop()
    return names if len(names) == width else re.split(r"\s{2,}", line.strip())
