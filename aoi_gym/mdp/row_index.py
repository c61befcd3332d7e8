"""A compiled hash table that numbers rows of integers in the order they are first seen."""

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.mdp.compiling import check_shape, kernel

_EMPTY = -1
# 2⁶⁴ over the golden ratio, which spreads nearby rows far apart (Fibonacci hashing).
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


class RowIndex:
    """Gives each distinct row a number. ``rows[number]`` is the row.

    Args:
        width: The length of every row.
        room: How many rows to make room for at first. The table grows when it needs to.
    """

    def __init__(self, width: int, room: int = 256) -> None:
        self.count = 0
        self._rows: Ints = np.empty((0, width), np.int32)
        self._buckets: Ints = np.empty(0, np.int32)
        self._reserve(room)

    @property
    def rows(self) -> Ints:
        return self._rows[: self.count]

    def add(self, rows: Ints) -> Ints:
        """The number of each row, with a new number for each row not seen before."""
        self._reserve(self.count + len(rows))
        return self._look_up(rows, add=True)

    def find(self, rows: Ints) -> Ints:
        """The number of each row, or −1."""
        return self._look_up(rows, add=False)

    def _look_up(self, rows: Ints, *, add: bool) -> Ints:
        rows = np.ascontiguousarray(rows, np.int32)
        check_shape("rows", rows, None, self._rows.shape[1])
        numbers = np.empty(len(rows), np.int32)
        self.count = _look_up(self._rows, self._buckets, self.count, rows, add, numbers)
        return numbers

    def _reserve(self, count: int) -> None:
        """Make room for ``count`` rows in all, with at least half of the buckets left empty."""
        if count <= len(self._rows):
            return
        old_rows = self.rows
        capacity = 2 ** count.bit_length()
        self._rows = np.empty((capacity, old_rows.shape[1]), np.int32)
        self._buckets = np.full(2 * capacity, _EMPTY, np.int32)
        self.count = 0
        self._look_up(old_rows, add=True)


@kernel
def _look_up(
    known_rows: Ints, buckets: Ints, count: int, rows: Ints, add: bool, numbers: Ints
) -> int:
    """Write each row's number into ``numbers``, and return the new count of known rows.

    A bucket holds a known row's number. A row whose bucket is taken tries the next one.
    """
    width = rows.shape[1]
    # The count of buckets is a power of two, so this mask wraps an index around.
    bucket_mask = len(buckets) - 1

    # Hashing all rows first lets the memory fetches of the second loop overlap. Until then,
    # `numbers` holds each row's first bucket.
    for row in range(len(rows)):
        code = np.uint64(0)
        for column in range(width):
            code = (code + np.uint64(rows[row, column])) * np.uint64(_HASH_MULTIPLIER)
            code ^= code >> np.uint64(29)
        numbers[row] = np.int64(code >> np.uint64(32)) & bucket_mask

    for row in range(len(rows)):
        bucket = np.int64(numbers[row])
        number = buckets[bucket]
        while number >= 0:
            difference = 0
            for column in range(width):
                difference |= known_rows[number, column] ^ rows[row, column]
            if difference == 0:
                break
            bucket = (bucket + 1) & bucket_mask
            number = buckets[bucket]
        if number < 0 and add:
            number = buckets[bucket] = count
            for column in range(width):
                known_rows[count, column] = rows[row, column]
            count += 1
        numbers[row] = number
    return count
