"""A file may hold several series, such as hosts or metrics. A fit is of one of them."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.flags import Flags, find_column, no_such_column
from aoi_gym.traces.reading.grid import Grid, Row
from aoi_gym.traces.reading.names import DELAY, DURATION, says, says_series

_ANY = "*"
_ADDRESS = re.compile(r"\d+(\.\d+){3}|::|://|^[\w-]+(\.[\w-]+)*\.[a-z]{2,}$", re.I)
_WORD = re.compile(r"\w")
_MOST_LISTED = 12
# Groups of rows differ if one's median delay is this many times another's, over enough rows.
_DIFFERENT = 1.5
_LEAST_ROWS = 5
_MOST_GROUPS = 200

Link = TypeVar("Link")


class Selection:
    """The rows of a table that ``--where`` keeps.

    Attributes:
        wanted: By column, the values that a row may have there, in lower case.
    """

    def __init__(self, grid: Grid, flags: Flags) -> None:
        self._grid = grid
        self.wanted: dict[int, set[str]] = {}
        for name, values in flags.where.items():
            column = find_column(name, grid.names)
            if column is None:
                raise no_such_column(name, grid.names, "--where")
            self.wanted.setdefault(column, set()).update(value.casefold() for value in values)
        self._tests = [test for test in self.wanted.items() if _ANY not in test[1]]

    def keeps(self, row: Row) -> bool:
        """A line of text that is no row of the table is kept if it names the wanted values."""
        words = None if len(row) > max(self.wanted, default=0) else _words_in(row)
        return all(
            row[column].strip().casefold() in values if words is None else values & words
            for column, values in self._tests
        )

    def rows(self) -> Iterator[Row]:
        return filter(self.keeps, self._grid.rows()) if self._tests else self._grid.rows()

    def nothing_kept(self) -> InputError:
        for column, values in self._tests:
            cells = Counter(row[column].strip() for row in self._grid.rows() if len(row) > column)
            if values.isdisjoint(cell.casefold() for cell in cells):
                return InputError(
                    f"No row has {_listed(sorted(values))} in column {self._grid.names[column]!r}: "
                    f"give --where one of {_listed(cells)}."
                )
        return InputError("No row meets every --where: drop one.")


def _words_in(row: Row) -> set[str]:
    return {word.strip(".:") for word in re.split(r"[\s=,;'\"()\[\]]", " ".join(row).casefold())}


def check_one_series(name: str, labels: list[str], delays: Floats) -> tuple[str, bool] | None:
    """Refuse a column that tells series apart.

    Args:
        name: The column's.
        labels: Its cell for each probe.
        delays: Theirs, NaN where a probe was lost.

    Returns:
        If the column only might do so: a sentence, and whether the delays differ with it.
    """
    labels = [label.strip() for label in labels]
    counts = Counter({label: n for label, n in Counter(labels).items() if _WORD.search(label)})
    if len(set(map(str.casefold, counts))) < 2:
        return None
    if says_series(name) or all(map(_ADDRESS.search, list(counts)[:2])):
        raise _several_series(name, counts)

    common = [label for label, count in counts.most_common(_MOST_GROUPS) if count >= _LEAST_ROWS]
    numbers = {label: number for number, label in enumerate(common)}
    is_answered = np.isfinite(delays)
    trips = delays[is_answered]
    groups = np.array([numbers.get(label, -1) for label in labels])[is_answered]
    by_group = (trips[groups == number] for number in numbers.values())
    medians = [np.median(group) for group in by_group if len(group) >= _LEAST_ROWS]
    if len(medians) < 2:
        return None
    differ = bool(max(medians) > _DIFFERENT * min(medians))
    take_turns = np.mean(np.diff(groups) != 0) > 1 / 3
    if differ and take_turns:
        raise _several_series(name, counts)
    sentence = f"Rows that differ in column {name!r} ({_listed(common, 3)}) are taken as one link"
    if differ:
        sentence += f", though their medians run from {min(medians):.4g} to {max(medians):.4g} ms"
    return f"{sentence}. {_flag(name, common[0])} keeps one.", differ


def _several_series(name: str, values: Iterable[str]) -> InputError:
    return InputError(f"{_one_of(name, values)}, or {_flag(name, _ANY)} to pool them.")


def choose_link(name: str, links: Mapping[str, Link], flags: Flags) -> Link:
    """The link to read from a tool's own format, where ``name`` stands for a column's."""
    for other in flags.where.keys() - {name}:
        raise no_such_column(other, [name], "--where")
    wanted = {value.casefold() for value in [*flags.columns, *flags.where.get(name, [])]}
    chosen = [link for label, link in links.items() if not wanted or label.casefold() in wanted]
    if len(chosen) == 1:
        return chosen[0]
    if len(links) == 1:
        raise InputError("This file has one link and no columns: drop --column and --where.")
    raise InputError(f"{_one_of(name, links)}.")


def _one_of(name: str, values: Iterable[str]) -> str:
    values = list(values)
    example = next((value for value in values if says(value, f"{DELAY}|{DURATION}")), values[0])
    return (
        f"A fit is of one series, and {name!r} has {len(values):,} values: {_listed(values)}. "
        f"Choose one, as with {_flag(name, example)}"
    )


def _listed(values: Iterable[str], most: int = _MOST_LISTED) -> str:
    quoted = [repr(value[:80]) for value in values]
    return ", ".join(quoted[:most] + ["…"] * (len(quoted) > most))


def _flag(name: str, value: str) -> str:
    return "--where " + shlex.quote(f"{name}={value.strip()[:200]}")
