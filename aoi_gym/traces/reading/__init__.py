"""Reading measured delays: a list, a table, or the output of ping, fping, irtt or RIPE Atlas.

Each reader returns a ``Trace``. ``text`` decodes the file for all of them.

- JSON is read by ``records``.
- The lines of ping and fping are parsed by ``ping``, and put in order by ``ping_log``.
- Anything else is a table, which ``table`` reads. ``grid`` finds its rows and header, ``cells``
  parses its numbers, ``guessing`` chooses its columns with the help of ``names``, and ``stamps``
  works out when its probes were sent.
"""

from collections.abc import Sequence
from pathlib import Path

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.ping import is_fping, is_ping, read_fping, read_ping
from aoi_gym.traces.reading.records import is_json, read_json
from aoi_gym.traces.reading.table import read_table
from aoi_gym.traces.reading.text import lines_of, read_text
from aoi_gym.traces.reading.trace import Trace
from aoi_gym.traces.reading.units import unit_named

__all__ = ["Trace", "read_trace"]

_DECIMAL_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
_NO_FLAGS_FOR_PING = "ping output is in ms and has no columns: drop --column and --unit."


def read_trace(
    path: Path, columns: Sequence[str] = (), unit: str | None = None, decimal: str | None = None
) -> Trace:
    """Read a file of delays. The arguments override the guesses, which the trace's notes name.

    Args:
        path: The file, which may be packed with gzip.
        columns: The values of ``--column``.
        unit: The unit of the file's numbers, such as ``"ms"``.
        decimal: The decimal mark: ``"point"`` or ``"comma"``.
    """
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal is {decimal!r}: give point or comma.")
    unit = unit and unit_named(unit)
    try:
        return _read(read_text(path), list(columns), unit, _DECIMAL_MARKS[decimal])
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _read(text: str, columns: list[str], unit: str | None, decimal: str | None) -> Trace:
    if is_json(text):
        if unit:
            raise InputError("The format of this JSON sets its unit: drop --unit.")
        return read_json(text, columns)
    lines = lines_of(text)
    is_in_ms = unit in (None, "ms")
    if is_fping(lines):
        # For fping, --column chooses a host.
        if not is_in_ms:
            raise InputError(_NO_FLAGS_FOR_PING)
        return read_fping(lines, columns)
    if is_ping(lines):
        if columns or not is_in_ms:
            raise InputError(_NO_FLAGS_FOR_PING)
        return read_ping(lines)
    return read_table(lines, columns, unit, decimal)
