"""Numbers and times as people write them in a table's cells."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, time

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.units import MILLISECONDS, unit_of

_GROUPING = r"[ '’](?=\d{3}(?!\d))"
_NUMBER = re.compile(
    rf"['\s]*([-+]?(?:\d(?:[.,]?\d|{_GROUPING})*\.?|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)\s*"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?[- /]{_MONTH}[- /]\d{{2,4}}|{_MONTH} +\d\d?(?:,? \d{{4}})?)"
)
_CLOCK = re.compile(
    rf"\s*(?:({_DATE})(?:T|,? +))?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)"
    r" ?([AP]M)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?\s*",
    re.I,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
# What may stand for a probe that got no reply.
_NO_REPLY = re.compile(
    r"|[-*?x–—]+|#?n/?a|nan|null|none|[-+]?inf\w*|lost|loss|.*tim\w* ?out.*", re.I
)


def is_number(cell: str) -> bool:
    match = _NUMBER.fullmatch(cell)
    return bool(match and (not match[2] or unit_of(match[2])))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell)


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return re.fullmatch(_DATE, cell, re.I) is not None


def is_comment(cell: str) -> bool:
    """Whether a row that starts with this cell is a comment, and no spreadsheet's error."""
    return re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", cell) is not None


def means_no_reply(cell: str) -> bool:
    return _NO_REPLY.fullmatch(cell.strip()) is not None


def decimal_mark(cells: Iterable[str], likely: str | None) -> str:
    """The decimal mark that the cells show. ``1,234`` alone shows none, so ``likely`` decides."""
    doubtful = None
    point = False
    for cell in cells:
        if ("," in cell or "." in cell) and (match := _NUMBER.fullmatch(cell)):
            digits = match[1].lstrip("+-")
            mark = max(".,", key=digits.rfind)
            if digits.count(mark) > 1:
                continue
            if not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
                if mark == ",":
                    return mark
                point = True
            elif mark == ",":
                doubtful = cell
    if doubtful and not point and not likely:
        raise InputError(
            f"{doubtful.strip()!r} may have a decimal comma or a thousands separator: "
            "give --decimal comma or --decimal point."
        )
    return "," if doubtful and not point and likely == "," else "."


def parse_column(cells: Sequence[str], mark: str) -> tuple[Floats, str | None]:
    """The values, NaN where there is none, and their unit if the cells themselves give one."""
    text = "\n".join(cells)
    if "_" not in text and (mark == "." or "." not in text):
        with suppress(ValueError):
            plain = text.replace(",", ".").split("\n") if mark == "," else cells
            return np.array([cell or "nan" for cell in plain], float), None
    if any(map(is_clock, cells[:100])):
        return _seconds(cells), "s"
    known = {cell: _parse(cell, mark) for cell in set(cells)}
    units = {unit for _, unit in known.values() if unit}
    if len(units) > 1:
        known = {cell: (v * MILLISECONDS[u or "ms"], "ms") for cell, (v, u) in known.items()}
        units = {"ms"}
    return np.array([known[cell][0] for cell in cells]), min(units, default=None)


def _seconds(cells: Sequence[str]) -> Floats:
    """Unix times from ISO dates. Other dates are ambiguous, so only their time of day is used."""

    def dated(cell: str) -> float:
        try:
            moment = datetime.fromisoformat(cell.strip())
        except ValueError:
            return math.nan
        return (moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)).total_seconds()

    def of_day(cell: str) -> float:
        tail = cell.rpartition(" ")[2]
        # Several times as fast as the pattern.
        if len(tail) >= 8 and tail[2] == ":":
            try:
                at = time.fromisoformat(tail)
                return 3600 * at.hour + 60 * at.minute + at.second + at.microsecond / 1e6
            except ValueError:
                pass
        if not (clock := _CLOCK.fullmatch(cell)):
            return math.nan
        _, hours, minutes, seconds, half = clock.groups()
        hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
        return 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))

    first = next(filter(is_clock, cells))
    if "-" in first[:6] and math.isfinite(dated(first)):
        return np.array([dated(cell) for cell in cells])
    values = np.array([of_day(cell) for cell in cells])
    known = np.isfinite(values)
    values[known] = np.unwrap(values[known], period=86_400)
    return values


def _parse(cell: str, mark: str) -> tuple[float, str | None]:
    with suppress(ValueError):
        if mark == "." and "_" not in cell:
            return float(cell), None
    match = _NUMBER.fullmatch(cell)
    if not match or (match[2] and not unit_of(match[2])):
        return math.nan, None
    other = "," if mark == "." else r"\."
    digits = re.sub(rf"{_GROUPING}|{other}(?=\d{{3}}(?!\d))", "", match[1])
    if digits.count(".") + digits.count(",") > 1:
        return math.nan, None
    if re.search(other, digits):
        raise InputError(
            f"{cell.strip()!r} does not use the decimal {'comma' if mark == ',' else 'point'} "
            "of the other numbers: write them all one way, or check --decimal."
        )
    return float(digits.replace(",", ".")), unit_of(match[2])
