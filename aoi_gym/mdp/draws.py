"""The randomness behind every seeded trajectory, and the two forms of a model's ``Chance``.

The generator is SplitMix64, whose state is one 64-bit number. To draw from such a stream, advance
the state, and take the new state's random bits. Both functions work on Python's integers and, once
they are compiled with ``compiling.inlined``, on ``uint64``. This module does not load Numba itself.

One form of ``Chance`` draws, and the other takes every path. Both put a step's outcomes in one
order, False before True and index 0 first. A draw finds its outcome by where one uniform number
falls in that order, as a look-up in the enumerated table does. So a seed gives one trajectory,
however the model is run.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from aoi_gym.errors import InputError, TooLargeError, is_number

# The most draws in one step, when it is enumerated and when it is played.
MAX_ENUMERATED_DRAWS = 1000
MAX_DRAWS = 1_000_000
# The most outcomes of one step that are enumerated.
MAX_STEP_OUTCOMES = 100_000
# Once draws have used up 24 of a uniform number's 53 bits, a new one takes its place.
_NARROWEST_INTERVAL = 2**-24
_LOW_64_BITS = 2**64 - 1

_Value = TypeVar("_Value")


def advance_stream(state: Any) -> Any:
    """The next state of a stream."""
    return (state + 0x9E3779B97F4A7C15) & _LOW_64_BITS


def random_bits(state: Any) -> Any:
    """The 64 random bits of a state."""
    bits = ((state ^ (state >> 30)) * 0xBF58476D1CE4E5B9) & _LOW_64_BITS
    bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & _LOW_64_BITS
    return bits ^ (bits >> 31)


class ChanceError(InputError):
    """A draw was misused. The caller adds the state and the action."""


class _NoDistributionError(ChanceError):
    """The numbers given to ``choose`` are no probabilities. ``fault`` ends the message."""

    fault = ""

    @classmethod
    def of(cls, given: object, fault: str) -> "_NoDistributionError":
        error = cls(f"chance.choose was given {given!s:.80}{fault}")
        error.fault = fault
        return error


class EndlessDrawsError(ChanceError, TooLargeError):
    """A step drew more often than the limit."""


class Distributions:
    """The draws of a ``Chance`` that are each one call of ``choose``."""

    __slots__ = ()

    def choose(self, probabilities: Sequence[float]) -> int:
        raise NotImplementedError

    def pick(self, probabilities: Mapping[_Value, float]) -> _Value:
        if not isinstance(probabilities, Mapping):
            raise ChanceError(
                f"chance.pick was given a {type(probabilities).__name__}: give a dict from each "
                "value to its probability."
            )
        try:
            index = self.choose(list(probabilities.values()))
        except _NoDistributionError as error:
            raise ChanceError(f"chance.pick was given {probabilities!s:.80}{error.fault}") from None
        return list(probabilities)[index]

    def binomial(self, n: int, p: float) -> int:
        return self.choose(_binomial(_count("binomial", "n", n), _parameter("binomial", "p", p)))

    def poisson(self, mean: float, most: int) -> int:
        mean = _parameter("poisson", "mean", mean)
        return self.choose(_clipped_poisson(mean, _count("poisson", "most", most)))


class EveryPath(Distributions):
    """A ``Chance`` for a depth-first search of all the ways in which a step can end.

    In one call of ``step`` it first repeats the outcomes in ``replay``. From there on it takes the
    first outcome of each draw, and notes the others for later calls. The enumeration sets the
    attributes between the calls.

    Attributes:
        path: The outcomes of the draws so far.
        probability: The probability of ``path``.
        replay: An iterator over the outcomes that are still to be repeated.
        others: A stack of the paths not yet taken. Each is the number of draws that it shares with
            ``path``, the outcome of its next draw, and its probability.
        certain: A count of the flips with only one outcome. They are no part of a path, but a loop
            of them may still be endless.
    """

    __slots__ = "certain", "others", "path", "probability", "replay"

    def __init__(self) -> None:
        self.path: list[Any] = []
        self.probability = 1.0
        self.replay: Iterator[Any] = iter(())
        self.others: list[tuple[int, Any, float]] = []
        self.certain = 0

    def flip(self, probability: float) -> bool:
        if 0.0 < probability < 1.0:
            # This loop is the quickest way to take the next item, if there is one.
            for outcome in self.replay:
                return outcome
            # A float32 would round every later product.
            probability = float(probability)
            depth = len(self.path)
            if depth > MAX_ENUMERATED_DRAWS:
                raise _endless_draws(MAX_ENUMERATED_DRAWS)
            self.others.append((depth, True, self.probability * probability))
            self.path.append(False)
            self.probability *= 1.0 - probability
            return False

        self.certain += 1
        if self.certain > MAX_DRAWS:
            raise _endless_draws(MAX_DRAWS)
        # Models often flip with a probability of 0, which needs no check.
        return _certain_outcome(probability) if probability else False

    def choose(self, probabilities: Sequence[float]) -> int:
        for outcome in self.replay:
            return outcome
        scale = self.probability / _checked_total(probabilities)
        depth = len(self.path)
        if depth > MAX_ENUMERATED_DRAWS:
            raise _endless_draws(MAX_ENUMERATED_DRAWS)
        # They are pushed in reverse, so that the stack gives them back in order.
        for index in range(len(probabilities) - 1, -1, -1):
            if probabilities[index]:
                self.others.append((depth, index, scale * float(probabilities[index])))
        _, outcome, self.probability = self.others.pop()
        self.path.append(outcome)
        return outcome


class Draw(Distributions):
    """A ``Chance`` that decides all of a step's draws from one state of a SplitMix64 stream.

    A draw divides [0, 1) into an interval for each outcome, and takes the one in which a uniform
    number falls. Where in that interval it fell is again uniform, and decides the next draw.
    """

    __slots__ = "_draws", "_stream", "_uniform", "_width"
    _uniform: float
    _width: float

    def __init__(self, stream: int) -> None:
        self._stream = stream
        self._draws = 0
        self._draw_uniform()

    def flip(self, probability: float) -> bool:
        self._count_draw()
        if not 0 < probability < 1:
            return _certain_outcome(probability)
        probability = float(probability)
        if self._uniform < 1 - probability:
            self._narrow(0, 1 - probability)
            return False
        self._narrow(1 - probability, probability)
        return True

    def choose(self, probabilities: Sequence[float]) -> int:
        self._count_draw()
        total = _checked_total(probabilities)
        chosen = 0
        low = width = 0.0
        for index, probability in enumerate(probabilities):
            if probability:
                chosen = index
                low += width
                width = float(probability) / total
                if self._uniform < low + width:
                    break
        self._narrow(low, width)
        return chosen

    def _count_draw(self) -> None:
        self._draws += 1
        if self._draws > MAX_DRAWS:
            raise _endless_draws(MAX_DRAWS)

    def _narrow(self, low: float, width: float) -> None:
        """Stretch the outcome's interval to [0, 1), for the next draw."""
        self._uniform = (self._uniform - low) / width
        self._width *= width
        if self._width < _NARROWEST_INTERVAL:
            self._draw_uniform()

    def _draw_uniform(self) -> None:
        bits = random_bits(self._stream)
        self._uniform = (bits >> 11) * 2.0**-53
        self._width = 1.0
        # The copy's own stream takes the next state in the next slot, so this one branches off.
        self._stream = advance_stream(bits)


def _certain_outcome(probability: float) -> bool:
    """The outcome of a flip whose probability is not strictly between 0 and 1."""
    # Sums of probabilities can miss 0 or 1 by a rounding error.
    if not -1e-12 <= probability <= 1 + 1e-12:
        raise ChanceError(f"chance.flip was given {probability}: give a probability from 0 to 1.")
    return bool(probability > 0.5)


def _checked_total(probabilities: Sequence[float]) -> float:
    """The sum of the probabilities given to ``choose``, if they are a distribution."""
    is_row = hasattr(probabilities, "__getitem__") and not isinstance(probabilities, dict)
    if not is_row or hasattr(probabilities, "toarray"):
        raise ChanceError(
            f"chance.choose was given a {type(probabilities).__name__}: give a list of "
            "probabilities, and it returns an index. For a dict, use chance.pick, and for a sparse "
            "row, chance.pick(dict(zip(row.indices.tolist(), row.data)))."
        )
    try:
        total = math.fsum(probabilities)
    except (TypeError, ValueError, OverflowError):
        fault = ": give one number from 0 to 1 for each outcome."
        raise _NoDistributionError.of(probabilities, fault) from None
    if abs(total - 1) <= 1e-6 and min(probabilities) >= 0:
        return total

    values = [float(probability) for probability in probabilities]
    if any(value < 0 for value in values):
        raise _NoDistributionError.of(values, ", with a negative probability: make each 0 or more.")
    fault = f", which sum to {total:.9g}: make the probabilities sum to 1."
    raise _NoDistributionError.of(values, fault)


def _count(draw: str, name: str, value: Any) -> int:
    if not (isinstance(value, int | np.integer) and 0 <= value < MAX_STEP_OUTCOMES):
        raise ChanceError(
            f"chance.{draw} was given {name} = {value!r:.60}: give a whole number from 0 to "
            f"{MAX_STEP_OUTCOMES - 1:,}."
        )
    return int(value)


def _parameter(draw: str, name: str, value: Any) -> float:
    if not (is_number(value) and math.isfinite(value)):
        raise ChanceError(f"chance.{draw} was given {name} = {value!r:.60}: give a finite number.")
    return float(value)


@lru_cache(maxsize=256)
def _binomial(n: int, p: float) -> list[float]:
    """The probability of each number of successes. Logarithms keep a large n from overflowing."""
    # Importing aoi_gym should not wait for SciPy.
    from scipy import special

    # Sums of probabilities can miss 0 or 1 by a rounding error.
    if not -1e-12 <= p <= 1 + 1e-12:
        raise ChanceError(f"chance.binomial was given p = {p}: give a probability from 0 to 1.")
    p = min(max(p, 0), 1)
    successes = np.arange(n + 1)
    failures = n - successes
    ways = special.gammaln(n + 1) - special.gammaln(successes + 1) - special.gammaln(failures + 1)
    return np.exp(ways + special.xlogy(successes, p) + special.xlog1py(failures, -p)).tolist()


@lru_cache(maxsize=256)
def _clipped_poisson(mean: float, most: int) -> list[float]:
    from scipy import special

    if mean < 0:
        raise ChanceError(f"chance.poisson was given mean = {mean}: give a number of 0 or more.")
    counts = np.arange(most)
    below = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    # Taken as 1 less the rest, a small tail would be lost in rounding.
    tail = special.pdtrc(most - 1, mean) if most else 1
    return [*below.tolist(), float(tail)]


def _endless_draws(limit: int) -> EndlessDrawsError:
    return EndlessDrawsError(
        f"step draws without end, or past the limit of {limit:,} draws: bound the loop, or make "
        "one draw a step and keep the wait in the state."
    )
