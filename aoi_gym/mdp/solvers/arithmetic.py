"""The solvers' arithmetic: floats or decimals, and residuals with their rounding errors.

A float has 16 digits, and some ordinary problems need hundreds. If a run takes 10^100 steps to
cross between two regions, then the values of neighbouring states agree in their first 100 digits,
and the best action depends on the rest. So each loop is written once, and runs on either.

Take any values V, and call this the residual of a state s and an action a:

    R(s, a) = C(s, a) + Σ P(s' | s, a) · (V(s') − V(s))

Along a run the differences of V cancel out, so the long-run mean of R is the average cost. Hence
no policy costs less than the least residual, and none costs more than the greatest among the
actions that it takes.
"""

import decimal
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.mdp.compiling import Kernel, kernel
from aoi_gym.mdp.explicit import Pairs

# An array of floats, or an array of objects that are decimals.
Numbers = np.ndarray


@dataclass(frozen=True)
class Arithmetic:
    """Decimals with this many ``digits``, or floats if that is None."""

    digits: int | None = None

    @property
    def epsilon(self) -> Any:
        """A bound on the relative error of one operation."""
        if self.digits is None:
            return np.finfo(float).eps
        return decimal.Decimal(f"1e{1 - self.digits}")

    @property
    def slowdown(self) -> float:
        """Roughly how many times longer an operation takes than one on floats, compiled."""
        if self.digits is None:
            return 1
        return 300 + self.digits**2 / 100

    def context(self) -> AbstractContextManager[Any]:
        """All work must be done inside this. Floats may overflow silently, and decimals cannot."""
        if self.digits is None:
            return np.errstate(all="ignore")
        context = decimal.Context(self.digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
        return decimal.localcontext(context)

    def convert(self, floats: Any) -> Numbers:
        """A flat array of floats as these numbers."""
        if self.digits is None:
            return np.asarray(floats, float)
        to_decimal = decimal.getcontext().create_decimal_from_float
        return np.array([to_decimal(value) for value in np.asarray(floats, float).tolist()], object)

    def full(self, size: int, value: float) -> Numbers:
        return self.convert([value]).repeat(size)

    def run(self, loop: Kernel, *arguments: Any) -> Any:
        """Run a kernel: compiled for floats, and as plain Python for decimals."""
        if self.digits is None:
            return loop(*arguments)
        return loop.function(*map(_indices_as_lists, arguments))


FLOATS = Arithmetic()


def _indices_as_lists(argument: Any) -> Any:
    """Plain Python reads integers from a list several times faster than from an array."""
    if isinstance(argument, tuple):
        return tuple(map(_indices_as_lists, argument))
    if isinstance(argument, np.ndarray) and argument.dtype.kind in "iu":
        return argument.tolist()
    return argument


class Residuals:
    """Computes the residuals of an MDP's pairs, in floats or in decimals."""

    def __init__(self, pairs: Pairs, arithmetic: Arithmetic) -> None:
        matrix = pairs.transitions
        self._arithmetic = arithmetic
        self._probabilities = arithmetic.convert(matrix.data)
        self._indices = [
            indices.astype(np.uint32) for indices in (pairs.states, matrix.indptr, matrix.indices)
        ]
        # Each outcome adds a rounding error, and the values and probabilities bring a few more.
        roundings = arithmetic.convert(np.diff(matrix.indptr) + 8)
        self._relative_errors = roundings * arithmetic.epsilon

    def __call__(self, costs: Numbers, values: Numbers) -> tuple[Numbers, Numbers]:
        """The residual of each pair, and a bound on its rounding error."""
        residuals = costs.copy()
        sizes = np.abs(costs)
        self._arithmetic.run(
            _add_differences, *self._indices, self._probabilities, values, residuals, sizes
        )
        return residuals, sizes * self._relative_errors


@kernel
def _add_differences(
    states: Ints,
    first_outcomes: Ints,
    targets: Ints,
    probabilities: Numbers,
    values: Numbers,
    residuals: Numbers,
    sizes: Numbers,
) -> None:
    for pair in range(len(states)):
        here = values[states[pair]]
        for outcome in range(first_outcomes[pair], first_outcomes[pair + 1]):
            there = values[targets[outcome]]
            # Equal values differ by exactly 0, with no rounding error.
            if there != here:
                residuals[pair] += probabilities[outcome] * (there - here)
                sizes[pair] += probabilities[outcome] * (abs(there) + abs(here))
