"""Numbers and times as people write them in a table's cells."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, time
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.units import MILLISECONDS, unit_of

# A space or an apostrophe between thousands.
_GROUPING = r"[ '’](?=\d{3}(?!\d))"
_NUMBER = re.compile(
    r"['\s]*"
    rf"(?P<digits>[-+]?(?:\d(?:[.,]?\d|{_GROUPING})*\.?|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"\s*(?P<suffix>[^\W\d]*)\s*"
)
# Such as 1,234, whose mark may as well be a thousands separator.
_AMBIGUOUS_NUMBER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?[- /]{_MONTH}[- /]\d{{2,4}}|{_MONTH} +\d\d?(?:,? \d{{4}})?)"
)
_CLOCK = re.compile(
    rf"\s*(?:(?:{_DATE})(?:T|,? +))?"
    r"(?P<hours>\d\d?):(?P<minutes>\d\d):(?P<seconds>\d\d(?:[.,]\d+)?) ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?\s*",
    re.I,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
# What may stand for a probe that got no reply.
_NO_REPLY = re.compile(r"|[-*?x–—]+|#?n/?a|nan|null|none|[-+]?inf\w*|loss", re.I)
# These may be part of a word, as in "ETIMEDOUT" and "ConnectError". "NOERROR" is no failure.
_FAILURE = re.compile(
    r"(?<!no)(?<!no[ _])error|fail|time?d?[ _-]?out|exception|unreach|refused|unavailable|exceeded"
    r"|\b(err|errno|lost|cannot|unable|could not|no (reply|response|answer|route|connection))\b",
    re.I,
)
# Such as 1ms855us.
_PART = r"(\d+(?:\.\d+)?)([mµμun]?s)"
_SEVERAL_UNITS = re.compile(rf"\s*(?:{_PART}){{2,}}\s*", re.I)


class ParsedColumn(NamedTuple):
    """A column's values, NaN where there is none, and their unit if the cells give one."""

    values: Floats
    unit: str | None


def is_number(cell: str) -> bool:
    """Whether a cell is a number, bare or with a unit of time."""
    if match := _NUMBER.fullmatch(cell):
        return bool(not match["suffix"] or unit_of(match["suffix"]))
    return _SEVERAL_UNITS.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell)


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day, with or without a date."""
    return _CLOCK.fullmatch(cell) is not None


def time_in(text: str) -> str:
    """The first time of day in a text, with its date, or else a Unix time. Empty if it has none."""
    match = _CLOCK.search(text) or re.search(r"\b1\d{9,18}(\.\d+)?\b", text)
    return match[0].strip() if match else ""


def is_date(cell: str) -> bool:
    return re.fullmatch(_DATE, cell, re.I) is not None


def is_comment(cell: str) -> bool:
    """Whether a row that starts with this cell is a comment, and no spreadsheet's error."""
    return re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", cell) is not None


def means_no_reply(cell: str) -> bool:
    return _NO_REPLY.fullmatch(cell.strip()) is not None or tells_of_failure(cell)


def tells_of_failure(text: str) -> bool:
    return _FAILURE.search(text) is not None


def decimal_mark(cells: Iterable[str], likely: str | None) -> str:
    """The decimal mark that the cells show. ``1,234`` alone shows none, so ``likely`` decides."""
    shows_point = False
    ambiguous_cell = None
    for cell in cells:
        match = _NUMBER.fullmatch(cell) if "," in cell or "." in cell else None
        if not match:
            continue
        digits = match["digits"].lstrip("+-")
        last_mark = max(".,", key=digits.rfind)
        if digits.count(last_mark) > 1:
            continue
        if _AMBIGUOUS_NUMBER.fullmatch(digits):
            if last_mark == ",":
                ambiguous_cell = cell
        elif last_mark == ",":
            return ","
        else:
            shows_point = True

    if shows_point or ambiguous_cell is None:
        return "."
    if not likely:
        raise InputError(
            f"{ambiguous_cell.strip()!r} may have a decimal comma or a thousands separator: "
            "give --decimal comma or --decimal point."
        )
    return likely


def parse_column(cells: Sequence[str], mark: str) -> ParsedColumn:
    """Parse numbers that have this decimal mark, or times."""
    with suppress(ValueError):
        return ParsedColumn(_parse_plain_numbers(cells, mark), None)
    if any(map(is_clock, cells[:100])):
        return ParsedColumn(_parse_times(cells), "s")

    parsed = {cell: _parse_number(cell, mark) for cell in dict.fromkeys(cells)}
    units = {unit for _, unit in parsed.values() if unit}
    if len(units) > 1:
        values = {
            cell: value * MILLISECONDS[unit or "ms"] for cell, (value, unit) in parsed.items()
        }
        units = {"ms"}
    else:
        values = {cell: value for cell, (value, _) in parsed.items()}
    return ParsedColumn(np.array([values[cell] for cell in cells]), min(units, default=None))


def _parse_plain_numbers(cells: Sequence[str], mark: str) -> Floats:
    """The quick way, for the usual column. Raises ``ValueError`` if a cell needs more care."""
    text = "\n".join(cells)
    # Python would read 1_000 as a number, and any point as a decimal one.
    if "_" in text or (mark == "," and "." in text):
        raise ValueError("The numbers are not plain.")
    if mark == ",":
        cells = text.replace(",", ".").split("\n")
    return np.array([cell or "nan" for cell in cells], float)


def _parse_number(cell: str, mark: str) -> tuple[float, str | None]:
    """A cell's value, or NaN, and its unit if it has one."""
    if mark == "." and "_" not in cell:
        with suppress(ValueError):
            return float(cell), None
    if _SEVERAL_UNITS.fullmatch(cell):
        parts = re.findall(_PART, cell, re.I)
        return sum(float(part) * MILLISECONDS[unit_of(unit) or "ms"] for part, unit in parts), "ms"
    match = _NUMBER.fullmatch(cell)
    if not match:
        return math.nan, None
    unit = unit_of(match["suffix"])
    if match["suffix"] and not unit:
        return math.nan, None

    other_mark = "," if mark == "." else "."
    thousands_separator = rf"{_GROUPING}|{re.escape(other_mark)}(?=\d{{3}}(?!\d))"
    digits = re.sub(thousands_separator, "", match["digits"])
    if digits.count(".") + digits.count(",") > 1:
        return math.nan, None
    if other_mark in digits:
        raise InputError(
            f"{cell.strip()!r} does not use the decimal {'comma' if mark == ',' else 'point'} "
            "of the other numbers: write them all one way, or check --decimal."
        )
    return float(digits.replace(",", ".")), unit


def _parse_times(cells: Sequence[str]) -> Floats:
    """In seconds. Dates that are not in ISO form are ambiguous, so only their time is used."""
    first = next(filter(is_clock, cells))
    if "-" in first[:6] and math.isfinite(_unix_time(first)):
        return np.array([_unix_time(cell) for cell in cells])
    seconds = np.array([_seconds_since_midnight(cell) for cell in cells])
    known = np.isfinite(seconds)
    # A trace may run past midnight.
    seconds[known] = np.unwrap(seconds[known], period=86_400)
    return seconds


def _unix_time(cell: str) -> float:
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:
        return math.nan
    epoch = _EPOCH if moment.tzinfo else _NAIVE_EPOCH
    return (moment - epoch).total_seconds()


def _seconds_since_midnight(cell: str) -> float:
    last_word = cell.rpartition(" ")[2]
    if len(last_word) >= 8 and last_word[2] == ":":
        # This is several times as fast as the pattern.
        try:
            moment = time.fromisoformat(last_word)
            whole_seconds = 3600 * moment.hour + 60 * moment.minute + moment.second
            return whole_seconds + moment.microsecond / 1e6
        except ValueError:
            pass
    match = _CLOCK.fullmatch(cell)
    if not match:
        return math.nan
    hours = int(match["hours"])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].upper() == "PM" else 0)
    return 3600 * hours + 60 * int(match["minutes"]) + float(match["seconds"].replace(",", "."))
