"""Reading measured delays: a list, a table, or the output of ping, fping, irtt or RIPE Atlas.

Each reader returns a ``Trace``. ``text`` decodes the file for all of them, and ``series`` sees to
it that they read one link.

- JSON is read by ``records``.
- The lines of ping and fping are parsed by ``ping``, and put in order by ``ping_log``.
- Anything else is a table, which ``table`` reads in four steps:
  1. ``grid`` finds its rows and header, or ``fields`` makes them of ``name=value`` fields.
  2. ``columns`` reads those that ``guessing`` chooses, with the help of ``names`` and ``cells``.
  3. ``losses`` finds the probes that got no reply.
  4. ``stamps`` works out when each was sent.
"""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.fields import grid_of_fields
from aoi_gym.traces.reading.flags import Flags, checked_flags
from aoi_gym.traces.reading.grid import find_grid
from aoi_gym.traces.reading.ping import is_fping, is_ping, read_fping, read_ping
from aoi_gym.traces.reading.records import is_json, read_json
from aoi_gym.traces.reading.table import read_table
from aoi_gym.traces.reading.text import lines_of, read_text
from aoi_gym.traces.reading.trace import Trace

__all__ = ["Trace", "read_trace"]


def read_trace(
    path: Path,
    columns: Sequence[str] = (),
    unit: str | None = None,
    decimal: str | None = None,
    where: Sequence[str] = (),
) -> Trace:
    """Read a file of delays. The arguments override the guesses, which the trace's notes name.

    Args:
        path: The file, which may be packed with gzip.
        columns: The values of ``--column``.
        unit: The unit of the file's numbers, such as ``"ms"``.
        decimal: The decimal mark: ``"point"`` or ``"comma"``.
        where: The values of ``--where``, such as ``"host=192.0.2.1"``.
    """
    flags = checked_flags(columns, unit, decimal, where)
    try:
        trace = _read(read_text(path), flags)
        trace = trace.without(np.any(np.less(trace.probes, 0), axis=0), "negative, so clock error")
        trace.check_usable()
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return trace


def _read(text: str, flags: Flags) -> Trace:
    if is_json(text):
        return read_json(text, flags)
    lines = lines_of(text)
    for is_its_output, read in (is_fping, read_fping), (is_ping, read_ping):
        if is_its_output(lines):
            if flags.unit not in (None, "ms"):
                raise InputError("ping's output gives its own unit: drop --unit.")
            return read(lines, flags)
    try:
        grid = grid_of_fields(lines) or find_grid(lines, flags.decimal, bool(flags.columns))
        return read_table(grid, flags)
    except csv.Error as error:
        raise InputError(f"The table cannot be read ({error}): save it as plain CSV.") from None
