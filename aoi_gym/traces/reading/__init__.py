"""Reading measured delays: a list, a table, or the output of ping, fping, irtt or RIPE Atlas."""

from collections.abc import Sequence
from pathlib import Path

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.columns import read_table
from aoi_gym.traces.reading.ping import is_fping, is_ping, read_fping, read_ping
from aoi_gym.traces.reading.records import is_json, read_json
from aoi_gym.traces.reading.text import lines_of, read_text
from aoi_gym.traces.reading.trace import Trace
from aoi_gym.traces.reading.units import unit_named

__all__ = ["Trace", "read_trace"]

_DECIMALS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


def read_trace(
    path: Path, columns: Sequence[str] = (), unit: str | None = None, decimal: str | None = None
) -> Trace:
    """Read a file of delays. The arguments override the guesses, which the trace lists."""
    if decimal not in _DECIMALS:
        raise InputError(f"--decimal is {decimal!r}: give point or comma.")
    unit = unit and unit_named(unit)
    try:
        return _read(read_text(path), list(columns), unit, _DECIMALS[decimal])
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _read(text: str, columns: list[str], unit: str | None, decimal: str | None) -> Trace:
    if is_json(text):
        if unit:
            raise InputError("The format of this JSON sets its unit: drop --unit.")
        return read_json(text, columns)
    lines = lines_of(text)
    fping = is_fping(lines)
    if not (fping or is_ping(lines)):
        return read_table(lines, columns, unit, decimal)
    if (columns and not fping) or unit not in (None, "ms"):
        raise InputError("ping output is in ms and has no columns: drop --column and --unit.")
    return read_fping(lines, columns) if fping else read_ping(lines)
