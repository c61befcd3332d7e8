"""A compiled hash table that numbers rows of integers in the order they are first seen."""

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.mdp.compiling import check_shape, kernel


class RowIndex:
    """Gives each distinct row a number. ``rows[number]`` is the row."""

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
        if count > len(self._rows):
            old, size = self.rows, 1 << count.bit_length()
            self._rows = np.empty((size, old.shape[1]), np.int32)
            self._buckets = np.full(2 * size, -1, np.int32)
            self.count = 0
            self._look_up(old, add=True)


@kernel
def _look_up(known: Ints, buckets: Ints, count: int, rows: Ints, add: bool, numbers: Ints) -> int:
    last, width = len(buckets) - 1, rows.shape[1]
    # Hashing all rows first lets the memory fetches of the second loop overlap.
    for row in range(len(rows)):
        code = np.uint64(0)
        for column in range(width):
            code = (code + np.uint64(rows[row, column])) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(29)
        numbers[row] = np.int64(code >> np.uint64(32)) & last
    for row in range(len(rows)):
        bucket = np.int64(numbers[row])
        number = buckets[bucket]
        while number >= 0:
            difference = 0
            for column in range(width):
                difference |= known[number, column] ^ rows[row, column]
            if difference == 0:
                break
            bucket = (bucket + 1) & last
            number = buckets[bucket]
        if number < 0 and add:
            number = buckets[bucket] = count
            for column in range(width):
                known[count, column] = rows[row, column]
            count += 1
        numbers[row] = number
    return count
