"""The distribution of a link's service time, in whole slots."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, TooLargeError, check_rate, check_whole, is_number

MAX_SLOTS = 10_000
_FORMS = "geometric:RATE, fixed:SLOTS, uniform:LOW-HIGH, or probabilities such as 0.8,0,0.2"


@dataclass(frozen=True, repr=False)
class Delay:
    """The time that a link takes to serve one packet: a random whole number of slots, at least 1.

    It is a table of probabilities, or geometric with a rate. Make one with ``geometric``,
    ``fixed``, ``uniform``, ``table`` or ``from_scipy``, and give it to ``System`` as its
    ``request_delay`` or ``update_delay``.

    Attributes:
        probabilities: Entry i is the probability of i + 1 slots. Empty if the delay is geometric.
        rate: The probability that service ends in each slot. ``None`` for a table.

    Raises:
        InputError: The probabilities do not add up to 1, the rate is not above 0 and at most 1,
            or both are given.
        TooLargeError: A table is longer than 10,000 slots.

    Example:
        >>> from aoi_gym import Delay, System
        >>> Delay.uniform(1, 4).mean
        2.5
        >>> Delay.table([0.5, 0.25, 0.25]).hazards()
        array([0.5, 0.5, 1. ])
        >>> print(System(request_delay=Delay.fixed(2), update_delay=Delay.geometric(0.4)))
        K = 1, requests take 2 slots, μ = 0.4, no cap
    """

    probabilities: tuple[float, ...] = ()
    rate: float | None = None

    def __post_init__(self) -> None:
        if self.rate is None:
            object.__setattr__(self, "probabilities", _checked_table(self.probabilities))
        elif len(self.probabilities):
            raise InputError("A Delay was given both probabilities and a rate: give one.")
        else:
            object.__setattr__(self, "rate", check_rate("rate", self.rate))

    @classmethod
    def geometric(cls, rate: float) -> Delay:
        """A service that ends with the same probability in each slot, as in the paper.

        Args:
            rate: That probability, above 0 and at most 1.

        Returns:
            The delay, whose mean is 1 / ``rate``.
        """
        return cls(rate=rate)

    @classmethod
    def fixed(cls, slots: int) -> Delay:
        """A service that always takes the same time.

        Args:
            slots: That time, from 1 to 10,000.

        Returns:
            The delay.
        """
        slots = check_whole("slots", slots, 1, MAX_SLOTS)
        return cls.uniform(slots, slots)

    @classmethod
    def uniform(cls, low: int, high: int) -> Delay:
        """A service time that is as likely to be any number of slots in a range.

        Args:
            low: The shortest time, at least 1.
            high: The longest time, which is included, and at most 10,000.

        Returns:
            The delay.
        """
        low = check_whole("low", low, 1, MAX_SLOTS)
        high = check_whole("high", high, low, MAX_SLOTS)
        count = high - low + 1
        return cls((0.0,) * (low - 1) + (1 / count,) * count)

    @classmethod
    def table(cls, probabilities: Any) -> Delay:
        """A service time with any distribution.

        Args:
            probabilities: A list or an array that adds up to 1. Entry i is the probability of
                i + 1 slots.

        Returns:
            The delay.
        """
        return cls(probabilities)

    @classmethod
    def from_scipy(cls, law: Any, tail: float = 1e-9) -> Delay:
        """A service time with one of SciPy's discrete distributions.

        Args:
            law: A frozen distribution, such as ``stats.poisson(3, loc=1)``, or one of the newer
                kind, such as ``stats.Binomial(n=60, p=0.5)``.
            tail: The most probability that may be cut from each end. It is added to the nearest
                delay that is kept.

        Returns:
            A geometric delay if the distribution is geometric, and otherwise a table.

        Raises:
            InputError: The distribution is not discrete, or has more than ``tail`` below 1 slot.
            TooLargeError: It has more than ``tail`` past 10,000 slots.
        """
        if not (is_number(tail) and 0 < tail < 1):
            raise InputError(f"tail is {tail!r}: give a probability between 0 and 1.")
        below_one_slot = _mass_below_one_slot(law, tail)
        probabilities = law.pmf(np.arange(1, MAX_SLOTS + 1))
        if _is_geometric(law, probabilities):
            return cls.geometric(float(probabilities[0]))

        survival = _scipy_survival(law, probabilities)
        if survival[-1] > tail:
            raise TooLargeError(
                f"The SciPy distribution keeps mass {survival[-1]:.3g} past the limit of "
                f"{MAX_SLOTS:,} slots: use longer slots, or Delay.from_scipy(law, tail=...) with "
                "a larger tail."
            )
        longest = int(np.argmax(survival <= tail))
        table = probabilities[:longest]
        table[0] += below_one_slot
        table[-1] += survival[longest]
        return cls(table)

    @property
    def mean(self) -> float:
        """The mean service time in slots."""
        if self.rate is not None:
            return 1 / self.rate
        return float(np.arange(1, len(self.probabilities) + 1) @ self.probabilities)

    def survival(self, length: int, served: int = 0) -> Floats:
        """The probability that a service goes on for more than t further slots.

        Args:
            length: How many values to give, for t = 0, 1, …
            served: The slots that the packet has been served so far, without finishing.

        Returns:
            An array of shape (length,), which starts with 1.
        """
        if self.rate is not None:
            return (1 - self.rate) ** np.arange(length)
        tail = _tail_sums(self.probabilities)[served : served + length]
        return np.pad(tail / tail[0], (0, length - len(tail)))

    def hazards(self) -> Floats:
        """The probability that a service ends in this slot, by the slots served so far.

        Returns:
            An array as long as the table. A geometric delay has one entry, its rate.
        """
        if self.rate is not None:
            return np.array([self.rate])
        return np.array(self.probabilities) / _tail_sums(self.probabilities)

    def _as_data(self) -> str | list[float]:
        """Plain data, which ``as_delay`` reads back."""
        return list(self.probabilities) if self.rate is None else f"geometric:{self.rate!r}"

    def __repr__(self) -> str:
        if self.rate is not None:
            return f"Delay.geometric({self.rate})"
        if len(self.probabilities) > 20:
            return f"<Delay of {self}>"
        return f"Delay.table({list(self.probabilities)})"

    def __str__(self) -> str:
        if self.rate is not None:
            return f"geometric at {self.rate:g}"
        shortest = int(np.flatnonzero(self.probabilities)[0]) + 1
        longest = len(self.probabilities)
        if shortest < longest:
            return f"{shortest}–{longest} slots (mean {self.mean:.3g})"
        return "1 slot" if longest == 1 else f"{longest} slots"


def as_delay(name: str, value: Any) -> Delay:
    """Read any of the forms that ``System`` takes for a link. An error starts with ``name``."""
    try:
        if isinstance(value, Delay):
            return value
        if isinstance(value, str):
            return _parse(value)
        # What Gymnasium makes of a Delay when it writes a spec as JSON.
        if isinstance(value, dict) and value.keys() == {"probabilities", "rate"}:
            return Delay(tuple(value["probabilities"]), value["rate"])
        if hasattr(value, "cdf"):
            return Delay.from_scipy(value)
        return Delay.table(value)
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def _tail_sums(probabilities: Any) -> Floats:
    """Entry i is the sum of the entries from i on."""
    return np.cumsum(probabilities[::-1])[::-1]


def _is_classic(distribution: Any) -> bool:
    """SciPy's classic distributions have ``sf``. The newer, such as Binomial, have ``ccdf``."""
    return hasattr(distribution, "sf")


def _mass_below_one_slot(distribution: Any, tail: float) -> float:
    """P(delay < 1). Refuses a distribution that is not discrete, or has over ``tail`` there."""
    try:
        mass = distribution.cdf(0)
    except TypeError:
        raise InputError(
            "The SciPy distribution is not frozen: call it, as in geom(0.4)."
        ) from None
    if np.ndim(mass):
        raise InputError(
            "The SciPy distribution has arrays for parameters: give one number for each."
        )
    if math.isnan(mass):
        raise InputError("The SciPy distribution has NaN probabilities: check its parameters.")

    is_discrete = hasattr(distribution, "pmf")
    if is_discrete and not _is_classic(distribution):
        # Every newer distribution has ``pmf``, but a continuous one has no mass at any point.
        is_discrete = distribution.pmf(distribution.median()) > 0
    if not is_discrete:
        raise InputError("A continuous distribution cannot be used: give a discrete one, in slots.")

    if mass > tail:
        if _is_classic(distribution):
            fix = "shift it with loc=1"
        else:
            fix = "give the list law.pmf(range(n)), for 1 … n"
        raise InputError(
            f"The SciPy distribution gives probability {mass:.3g} to delays below 1 slot: {fix}."
        )
    return float(mass)


def _is_geometric(distribution: Any, probabilities: Floats) -> bool:
    """Whether a SciPy distribution, with these probabilities of 1, 2, … slots, is geometric."""
    rate = probabilities[0]
    if _is_classic(distribution):
        family = getattr(distribution, "dist", None)
        return getattr(family, "name", "") == "geom" and rate > 0
    # A newer distribution does not name its family.
    geometric = rate * (1 - rate) ** np.arange(len(probabilities))
    return 0 < rate < 1 and np.allclose(probabilities, geometric, rtol=1e-9, atol=1e-100)


def _scipy_survival(distribution: Any, probabilities: Floats) -> Floats:
    """P(delay > t) for t = 0 … ``MAX_SLOTS``, given the probabilities of 1, 2, … slots."""
    if _is_classic(distribution):
        return distribution.sf(np.arange(MAX_SLOTS + 1))
    # ``ccdf`` may sum a series for each number that it is given, so it is asked for only one.
    return _tail_sums(np.append(probabilities, distribution.ccdf(MAX_SLOTS)))


def _parse(text: str) -> Delay:
    family, _, parameters = text.partition(":")
    try:
        if family == "geometric":
            return Delay.geometric(float(parameters))
        if family == "fixed":
            return Delay.fixed(int(parameters))
        if family == "uniform":
            low, high = parameters.split("-")
            return Delay.uniform(int(low), int(high))
        # A table with one entry has no comma.
        if "," in text or float(text) == 1:
            return Delay.table([float(entry) for entry in text.split(",")])
    except InputError:
        # It is a ValueError too, and says more than the message below.
        raise
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a delay distribution: give {_FORMS}.")


def _checked_table(values: Any) -> tuple[float, ...]:
    """Probabilities that add up to 1, with no zeros at their end."""
    try:
        table = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 1 or table.size == 0:
        raise InputError(
            f"{values!r:.60} is not a delay distribution: give a list of probabilities, "
            "a Delay, or a frozen SciPy discrete distribution."
        )
    bad = table[np.isnan(table) | (table < 0)]
    if bad.size:
        raise InputError(f"A probability is {bad[0]}: each must be 0 or more.")
    total = math.fsum(table)
    if abs(total - 1) > 1e-6:
        raise InputError(f"The probabilities add up to {total:.9g}: make them add up to 1.")
    table = np.trim_zeros(table, "b")
    if table.size > MAX_SLOTS:
        raise TooLargeError(
            f"The delay is {table.size:,} slots long, past the limit of {MAX_SLOTS:,}: "
            f"use slots {math.ceil(table.size / MAX_SLOTS)} times as long."
        )
    # A table that already sums to 1 is left alone, so that saving and loading changes no bit.
    if abs(total - 1) >= 1e-12:
        table = table / total
    return tuple(table.tolist())
