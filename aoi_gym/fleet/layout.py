"""Where each member's observation goes in its fleet's.

Every member gets a part of the same length, with each column that any member has, and 0 in those
that it lacks. So a column means the same in every part, and one network can read them all.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats


class Layout:
    """From the names of each member's own columns.

    Attributes:
        names: Of a part's columns, in the order in which the members first have them.
        first_places: For each member, the place of its own first column.
    """

    def __init__(self, columns: Sequence[tuple[str, ...]]) -> None:
        keys = {own: _numbered(own) for own in dict.fromkeys(columns)}
        all_keys = list(dict.fromkeys(key for own in keys.values() for key in own))
        places = {own: [all_keys.index(key) for key in keys[own]] for own in keys}
        self.names = tuple(name for name, _ in all_keys)
        self.first_places = np.array([places[own][0] for own in columns])
        self._places = [None if own == self.names else places[own] for own in columns]

    def widened(self, member: int, rows: Floats, filler: float = 0) -> Floats:
        """A member's own observations as parts."""
        if self._places[member] is None:
            return rows
        parts = np.full((*rows.shape[:-1], len(self.names)), filler, rows.dtype)
        parts[..., self._places[member]] = rows
        return parts

    def own(self, member: int, parts: Floats) -> Floats:
        """The reverse."""
        places = self._places[member]
        return parts if places is None else parts.take(places, axis=-1)


def _numbered(names: tuple[str, ...]) -> list[Any]:
    """Each name with a count, as a model may give two columns one name."""
    counts: Counter[str] = Counter()
    keys = []
    for name in names:
        counts[name] += 1
        keys.append((name, counts[name]))
    return keys
