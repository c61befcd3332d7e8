"""A long sequence in which each item follows from the last, of which only a few are kept."""

from collections.abc import Callable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")

# So many items are kept whatever their size, and more while they hold under so many numbers.
_LEAST_KEPT = 24
_NUMBERS_KEPT = 2**20
_MOST_KEPT = 2000


class Checkpoints(Generic[_Item]):
    """Gives any item by its index, and computes it from the nearest kept item before it.

    On the way it keeps those at distances 1, 2, 4, … from it. So going through n items backwards
    takes about n · log n steps, and forwards n.

    Args:
        first: Item 0.
        step: From an item and the next index to the next item. If it returns the very same object,
            all later items are that one too.
        size: How many numbers an item holds.
    """

    def __init__(self, first: _Item, step: Callable[[_Item, int], _Item], size: int) -> None:
        self._kept = {0: first}
        self._step = step
        self._room = min(max(_LEAST_KEPT, _NUMBERS_KEPT // size), _MOST_KEPT)
        self._settled: tuple[int, _Item] | None = None

    def __getitem__(self, index: int) -> _Item:
        if self._settled and index >= self._settled[0]:
            return self._settled[1]
        if index in self._kept:
            return self._kept[index]
        nearest = max(kept for kept in self._kept if kept < index)
        item = self._kept[nearest]
        for following in range(nearest + 1, index + 1):
            previous, item = item, self._step(item, following)
            if item is previous:
                self._settled = following - 1, item
                break
            if (index - following).bit_count() <= 1:
                self._keep(following, item)
        return item

    def _keep(self, index: int, item: _Item) -> None:
        """Room is made by dropping a later item, which a backward pass is done with."""
        if len(self._kept) >= self._room:
            indices = sorted(self._kept)
            del self._kept[indices[-1] if indices[-1] > index else indices[1]]
        self._kept[index] = item
