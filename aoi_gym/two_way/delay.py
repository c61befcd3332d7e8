"""The law of a link's service time, in whole slots."""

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
    """A service time of at least one slot: a table of probabilities, or geometric with a rate.

    Entry i of ``probabilities`` is the probability of i + 1 slots.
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
        """Service ends in each slot with probability ``rate``, as in the paper."""
        return cls(rate=rate)

    @classmethod
    def fixed(cls, slots: int) -> Delay:
        """Service always takes ``slots``."""
        slots = check_whole("slots", slots, 1, MAX_SLOTS)
        return cls.uniform(slots, slots)

    @classmethod
    def uniform(cls, low: int, high: int) -> Delay:
        """Each of ``low`` … ``high`` slots, both included, is as likely."""
        low = check_whole("low", low, 1, MAX_SLOTS)
        count = check_whole("high", high, low, MAX_SLOTS) - low + 1
        return cls((0.0,) * (low - 1) + (1 / count,) * count)

    @classmethod
    def table(cls, probabilities: Any) -> Delay:
        """Entry i is the probability of i + 1 slots."""
        return cls(probabilities)

    @classmethod
    def from_scipy(cls, law: Any, tail: float = 1e-9) -> Delay:
        """Tabulate a SciPy discrete law. A ``tail`` of mass at an end joins the nearest delay."""
        if not (is_number(tail) and 0 < tail < 1):
            raise InputError(f"tail is {tail!r}: give a probability between 0 and 1.")
        # SciPy's newer laws, such as Binomial, have ``ccdf`` where the classic ones have ``sf``.
        classic = hasattr(law, "sf")
        below = _mass_below_a_slot(law, tail, classic=classic)
        chances = law.pmf(np.arange(1, MAX_SLOTS + 1))
        if classic:
            geometric = getattr(getattr(law, "dist", None), "name", "") == "geom" and chances[0] > 0
            survival = law.sf(np.arange(MAX_SLOTS + 1))
        else:
            powers = chances[0] * (1 - chances[0]) ** np.arange(MAX_SLOTS)
            geometric = 0 < chances[0] < 1 and np.allclose(chances, powers, 1e-9, 1e-100)
            # ``ccdf`` may sum a series for each number that it is given.
            survival = np.cumsum(np.append(chances, law.ccdf(MAX_SLOTS))[::-1])[::-1]
        if geometric:
            return cls.geometric(float(chances[0]))
        if survival[-1] > tail:
            raise TooLargeError(
                f"The SciPy law keeps mass {survival[-1]:.3g} past the limit of {MAX_SLOTS:,} "
                "slots: use longer slots, or Delay.from_scipy(law, tail=...) with a larger tail."
            )
        longest = int(np.argmax(survival <= tail))
        table = chances[:longest]
        table[0] += below
        table[-1] += survival[longest]
        return cls(table)

    @property
    def mean(self) -> float:
        """The mean service time in slots."""
        if self.rate is not None:
            return 1 / self.rate
        return float(np.arange(1, len(self.probabilities) + 1) @ self.probabilities)

    def survival(self, length: int, served: int = 0) -> Floats:
        """P(more than t further slots | ``served`` slots so far), for t = 0 … length − 1."""
        if self.rate is not None:
            return (1 - self.rate) ** np.arange(length)
        tail = np.cumsum(self.probabilities[::-1])[::-1][served : served + length]
        return np.pad(tail / tail[0], (0, length - len(tail)))

    def hazards(self) -> Floats:
        """P(service ends in this slot | slots served so far). A geometric law has one entry."""
        if self.rate is not None:
            return np.array([self.rate])
        return np.array(self.probabilities) / np.cumsum(self.probabilities[::-1])[::-1]

    def _as_data(self) -> str | list[float]:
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
        low, high = int(np.flatnonzero(self.probabilities)[0]) + 1, len(self.probabilities)
        if low == high:
            return f"{low} slot{'s' * (low > 1)}"
        return f"{low}–{high} slots (mean {self.mean:.3g})"


def as_delay(name: str, value: Any) -> Delay:
    """Read any of the forms that ``System`` takes for a link."""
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


def _mass_below_a_slot(law: Any, tail: float, *, classic: bool) -> float:
    """Refuses a law that is no discrete one, or that has more than ``tail`` there."""
    try:
        below = law.cdf(0)
    except TypeError:
        raise InputError("The SciPy law is not frozen: call it, as in geom(0.4).") from None
    if np.ndim(below):
        raise InputError("The SciPy law has arrays for parameters: give one number for each.")
    if math.isnan(below):
        raise InputError("The SciPy law has NaN probabilities: check its parameters.")
    # Each newer law has both ``pdf`` and ``pmf``. A continuous one has no mass at any point.
    if not hasattr(law, "pmf") or not (classic or law.pmf(law.median()) > 0):
        raise InputError("A continuous law cannot be used: give a discrete one, in slots.")
    if below > tail:
        fix = "shift it with loc=1" if classic else "give the list law.pmf(range(n)), for 1 … n"
        raise InputError(
            f"The SciPy law gives probability {below:.3g} to delays below 1 slot: {fix}."
        )
    return float(below)


def _parse(text: str) -> Delay:
    kind, _, rest = text.partition(":")
    try:
        if kind == "geometric":
            return Delay.geometric(float(rest))
        if kind == "fixed":
            return Delay.fixed(int(rest))
        if kind == "uniform":
            low, high = rest.split("-")
            return Delay.uniform(int(low), int(high))
        if "," in text or float(text) == 1:
            return Delay.table([float(entry) for entry in text.split(",")])
    except InputError:
        raise
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a delay law: give {_FORMS}.")


def _checked_table(values: Any) -> tuple[float, ...]:
    try:
        table = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 1 or table.size == 0:
        raise InputError(
            f"{values!r:.60} is not a delay law: give a list of probabilities, "
            "a Delay, or a frozen SciPy discrete law."
        )
    bad = table[~(table >= 0)]
    if bad.size:
        raise InputError(f"A probability is {bad[0]}: each must be 0 or more.")
    total = math.fsum(table)
    if abs(total - 1) > 1e-6:
        raise InputError(f"The probabilities add up to {total:.9g}: make them add up to 1.")
    table = np.trim_zeros(table, "b")
    if table.size > MAX_SLOTS:
        raise TooLargeError(
            f"The law is {table.size:,} slots long, past the limit of {MAX_SLOTS:,}: "
            f"use slots {math.ceil(table.size / MAX_SLOTS)} times as long."
        )
    # A table that already sums to 1 is left alone, so that saving and loading changes no bit.
    return tuple((table if abs(total - 1) < 1e-12 else table / total).tolist())
