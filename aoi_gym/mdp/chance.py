"""The source of a model's randomness, in two forms: one draws, and one takes every path.

Both put a step's outcomes in one order, False before True and index 0 first. A draw finds its
outcome by where one uniform number falls in that order, as a look-up in the listed table does. So
a seed gives one trajectory, however the model is run.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp import splitmix

# The most draws in one step, when it is listed and when it is played.
MAX_ENUMERATED_DRAWS, MAX_DRAWS = 1000, 1_000_000


class Chance(Protocol):
    """What ``Model.step`` is given."""

    def flip(self, probability: float) -> bool:
        """True with this probability."""

    def choose(self, probabilities: Sequence[float]) -> int:
        """Index i, with probability ``probabilities[i]``."""


class ChanceError(InputError):
    """A draw was misused. The caller adds the state and the action."""


class EndlessDrawsError(ChanceError, TooLargeError):
    """A step drew more often than the limit."""


class EveryPath:
    """Follows ``path``, then takes the first outcome of each draw and notes the others."""

    __slots__ = "certain", "others", "path", "probability", "replay"

    def __init__(self) -> None:
        # The draws before a fork, the outcome not yet taken there, and that path's probability.
        self.others: list[tuple[int, Any, float]] = []
        self.path: list[Any] = []
        self.replay: Iterator[Any] = iter(())
        self.probability, self.certain = 1.0, 0

    def flip(self, probability: float) -> bool:
        if 0.0 < probability < 1.0:
            for outcome in self.replay:
                return outcome
            # A float32 would round every later product.
            probability = float(probability)
            depth = len(self.path)
            if depth > MAX_ENUMERATED_DRAWS:
                raise _endless(MAX_ENUMERATED_DRAWS)
            self.others.append((depth, True, self.probability * probability))
            self.path.append(False)
            self.probability *= 1.0 - probability
            return False
        self.certain += 1
        if self.certain > MAX_DRAWS:
            raise _endless(MAX_DRAWS)
        return _certain(probability) if probability else False

    def choose(self, probabilities: Sequence[float]) -> int:
        for outcome in self.replay:
            return outcome
        depth, scale = len(self.path), self.probability / _total(probabilities)
        if depth > MAX_ENUMERATED_DRAWS:
            raise _endless(MAX_ENUMERATED_DRAWS)
        for index in range(len(probabilities) - 1, -1, -1):
            if probabilities[index]:
                self.others.append((depth, index, scale * float(probabilities[index])))
        _, outcome, self.probability = self.others.pop()
        self.path.append(outcome)
        return outcome


class Draw:
    """Decides all of a step's draws from one place in a SplitMix64 stream."""

    __slots__ = "_bits", "_draws", "_room", "_uniform"

    def __init__(self, stream: int) -> None:
        self._bits, self._draws, self._uniform, self._room = stream, 0, 0.0, 1.0
        self._refill()

    def flip(self, probability: float) -> bool:
        self._count()
        if not 0 < probability < 1:
            return _certain(probability)
        probability = float(probability)
        if self._uniform < 1 - probability:
            self._narrow(0, 1 - probability)
            return False
        self._narrow(1 - probability, probability)
        return True

    def choose(self, probabilities: Sequence[float]) -> int:
        self._count()
        total, low, width, chosen = _total(probabilities), 0.0, 0.0, 0
        for index, probability in enumerate(probabilities):
            if probability:
                low, width, chosen = low + width, float(probability) / total, index
                if self._uniform < low + width:
                    break
        self._narrow(low, width)
        return chosen

    def _count(self) -> None:
        self._draws += 1
        if self._draws > MAX_DRAWS:
            raise _endless(MAX_DRAWS)

    def _narrow(self, low: float, width: float) -> None:
        """Stretch the outcome's interval to [0, 1), for the next draw."""
        self._uniform = (self._uniform - low) / width
        self._room *= width
        if self._room < 2**-24:
            self._refill()

    def _refill(self) -> None:
        bits = splitmix.mix(self._bits)
        self._uniform, self._room = (bits >> 11) * 2.0**-53, 1.0
        self._bits = splitmix.advance(bits)


def _certain(probability: float) -> bool:
    # Sums of probabilities can miss 0 or 1 by a rounding error.
    if not -1e-12 <= probability <= 1 + 1e-12:
        raise ChanceError(f"chance.flip was given {probability}: give a probability from 0 to 1.")
    return bool(probability > 0.5)


def _total(probabilities: Sequence[float]) -> float:
    if isinstance(probabilities, dict) or not hasattr(probabilities, "__getitem__"):
        raise ChanceError(
            f"chance.choose was given a {type(probabilities).__name__}: give a list of "
            "probabilities, and it returns an index."
        )
    total = math.fsum(probabilities)
    if abs(total - 1) <= 1e-6 and min(probabilities) >= 0:
        return total
    given = f"chance.choose was given {[float(each) for each in probabilities]!s:.80}"
    if any(each < 0 for each in probabilities):
        raise ChanceError(f"{given}, with a negative probability: make each 0 or more.")
    raise ChanceError(f"{given}, which sum to {total:.9g}: make the probabilities sum to 1.")


def _endless(limit: int) -> EndlessDrawsError:
    return EndlessDrawsError(
        f"step draws without end, or past the limit of {limit:,} draws: bound the loop, or make "
        "one draw a step and keep the wait in the state."
    )
