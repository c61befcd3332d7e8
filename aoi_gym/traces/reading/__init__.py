"""Reading measured delays: a list of numbers, a delimited table, or the output of ``ping``."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.traces.reading.columns import read_table
from aoi_gym.traces.reading.ping import is_ping, read_ping
from aoi_gym.traces.reading.trace import Trace
from aoi_gym.traces.reading.units import unit_named

__all__ = ["Trace", "read_trace"]

MAX_BYTES = 250_000_000
MAX_LINES = 5_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECIMALS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


def read_trace(
    path: Path, columns: Sequence[str] = (), unit: str | None = None, decimal: str | None = None
) -> Trace:
    """Read a file of delays. The arguments override the guesses, which the trace lists."""
    if decimal not in _DECIMALS:
        raise InputError(f"--decimal is {decimal!r}: give point or comma.")
    unit = unit and unit_named(unit)
    lines = _lines(path)
    try:
        if not is_ping(lines):
            return read_table(lines, columns, unit, _DECIMALS[decimal])
        if columns or unit not in (None, "ms"):
            raise InputError("ping output is in ms and has no columns: drop --column and --unit.")
        return read_ping(lines)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _lines(path: Path) -> list[str]:
    too_large = TooLargeError(
        f"{path} is past the limit of {MAX_BYTES // 10**6} MB or {MAX_LINES:,} lines: "
        "fit a part of it."
    )
    try:
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the path.") from None
    if len(data) > MAX_BYTES or max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise too_large
    text = _decode(data)
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b")) or re.search(r"[\0-\x06]", text[:4096]):
        raise InputError(f"{path} is not a text file: unpack it, or save it as CSV.")
    text = unicodedata.normalize("NFKC", text)
    text = text.replace("\ufeff", "").replace("\x1a", "").replace("\u2212", "-")
    return [line for line in text.splitlines() if line and not line.isspace()]


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:2000]
    # Digits in UTF-16 with no mark have a zero in every other byte.
    for zeros, others, encoding in (head[1::2], head[::2], "le"), (head[::2], head[1::2], "be"):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return data.decode(f"utf-16-{encoding}", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and separators, so the wrong one changes no number.
        return data.decode("cp1252", "replace")
