"""State reduction, after Grassmann, Taksar and Heyman (GTH): solving a chain without subtracting.

A state k is eliminated by sending each transition into it straight on to where k leads:

    P(i, j)  +=  P(i, k) · P(k, j) / S(k)

S(k) is the probability of leaving k. It is the sum of P(k, j) over the other states that remain,
and never 1 − P(k, k), which would round a rare transition away. So every probability keeps its
relative accuracy, however small it is.

One state of each closed class is kept to the end. Going back through the eliminated states then
gives each one's share of the time, or the expected cost until a kept state is reached.

The transitions that an elimination adds are called fill-in, and a good order keeps them few. So
the order and the pattern of transitions are found first, and then their probabilities.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.compiling import kernel
from aoi_gym.mdp.solvers.arithmetic import FLOATS, Arithmetic, Numbers

MAX_OPERATIONS = 10**10
_MAX_TRANSITIONS = 5 * 10**7
# Up to this many states, any order is quick.
_FEW_STATES = 150
# A float below this may have lost digits to underflow.
_SMALLEST_SAFE = 1e-290

# The probabilities that go with a pattern's ``earlier`` and ``later``, and each state's S.
# Those of ``later`` are divided by S.
Factors = tuple[Numbers, Numbers, Numbers]


class Pattern(NamedTuple):
    """Each state's transitions at the time of its elimination, laid out as in a CSR matrix.

    Attributes:
        earlier: From ``earlier_firsts[s]`` on: the states, eliminated before s, through which its
            transitions were redirected. They are in rising order.
        later: From ``later_firsts[s]`` on: the states, eliminated after s, to which it then leads.
    """

    earlier_firsts: Ints
    earlier: Ints
    later_firsts: Ints
    later: Ints


class Reduction:
    """The elimination of all of a chain's states but ``kept``, which has one of each closed class.

    Attributes:
        operations: How many operations ``factorise`` takes.
        entries: How many numbers it gives.
    """

    def __init__(self, chain: sparse.csr_array, kept: Ints) -> None:
        self._order = _elimination_order(chain, kept)
        self._positions = np.argsort(self._order)
        self._chain = chain[self._order][:, self._order]
        self._pattern, self.operations = _find_pattern(self._chain)
        self.entries = len(self._pattern.earlier) + len(self._pattern.later) + len(self._order)

    def factorise(self, arithmetic: Arithmetic) -> Factors:
        """Eliminate the states."""
        factors = self._blank_factors(arithmetic)
        probabilities = arithmetic.convert(self._chain.data)
        row = arithmetic.full(len(self._order), 0)
        arithmetic.run(_eliminate, *self._indices(), probabilities, self._pattern, factors, row)
        return factors

    def log_visits(self) -> Floats:
        """The logarithm of the visits to each state, for each visit to its class's kept state.

        The visits themselves can be far outside the range of a float. A transient state has −∞.
        """
        size = len(self._order)
        factors = self.factorise(FLOATS)
        if min(part.min(initial=1) for part in factors) > _SMALLEST_SAFE:
            log_factors = tuple(np.log(part) for part in factors)
        else:
            log_factors = self._blank_factors(FLOATS)
            log_probabilities = np.log(self._chain.data)
            row = np.full(size, -np.inf)
            _eliminate_in_logs(*self._indices(), log_probabilities, self._pattern, log_factors, row)

        is_kept = np.diff(self._pattern.later_firsts) == 0
        log_visits = np.where(is_kept, 0.0, -np.inf)
        _count_visits(self._pattern, log_factors, log_visits)
        return log_visits[self._positions]

    def accumulate(self, arithmetic: Arithmetic, factors: Factors, costs: Numbers) -> Numbers:
        """The expected cost from each state until the run reaches one that is eliminated later.

        For a kept state, that is the cost until the run returns to it.
        """
        totals = costs[self._order]
        arithmetic.run(_substitute_forwards, self._pattern, factors, totals)
        return totals[self._positions]

    def propagate(self, arithmetic: Arithmetic, factors: Factors, totals: Numbers) -> Numbers:
        """Add to each state's total the expected result of the later state that it reaches."""
        values = totals[self._order]
        arithmetic.run(_substitute_backwards, self._pattern, factors, values)
        return values[self._positions]

    def _indices(self) -> tuple[Ints, Ints]:
        return self._chain.indptr.astype(np.uint32), self._chain.indices.astype(np.uint32)

    def _blank_factors(self, arithmetic: Arithmetic) -> Factors:
        return (
            arithmetic.full(len(self._pattern.earlier), 0),
            arithmetic.full(len(self._pattern.later), 0),
            arithmetic.full(len(self._order), 0),
        )


@kernel
def _eliminate(
    firsts: Ints,
    targets: Ints,
    probabilities: Numbers,
    pattern: Pattern,
    factors: Factors,
    row: Numbers,
) -> None:
    """Fill in the factors. ``row`` holds the transitions of the state at hand, and starts at 0."""
    earlier_firsts, earlier, later_firsts, later = pattern
    to_earlier, to_later, leaving = factors
    for state in range(len(row)):
        for entry in range(firsts[state], firsts[state + 1]):
            row[targets[entry]] = probabilities[entry]

        for entry in range(earlier_firsts[state], earlier_firsts[state + 1]):
            through = earlier[entry]
            probability = to_earlier[entry] = row[through]
            row[through] = 0
            for onward in range(later_firsts[through], later_firsts[through + 1]):
                row[later[onward]] += probability * to_later[onward]
        row[state] = 0

        exits = range(later_firsts[state], later_firsts[state + 1])
        for entry in exits:
            leaving[state] += row[later[entry]]
        if leaving[state] == 0:
            # The state is kept, or else its exits underflowed, which leaves zeros in `to_later`.
            leaving[state] += 1
        for entry in exits:
            to_later[entry] = row[later[entry]] / leaving[state]
            row[later[entry]] = 0


@kernel
def _log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second))."""
    larger = max(first, second)
    smaller = min(first, second)
    if smaller <= larger - 40:
        return larger
    return larger + math.log1p(math.exp(smaller - larger))


@kernel
def _eliminate_in_logs(
    firsts: Ints,
    targets: Ints,
    log_probabilities: Floats,
    pattern: Pattern,
    log_factors: Factors,
    row: Floats,
) -> None:
    """``_eliminate`` on logarithms, which are slower and never underflow."""
    earlier_firsts, earlier, later_firsts, later = pattern
    to_earlier, to_later, leaving = log_factors
    for state in range(len(row)):
        for entry in range(firsts[state], firsts[state + 1]):
            row[targets[entry]] = log_probabilities[entry]

        for entry in range(earlier_firsts[state], earlier_firsts[state + 1]):
            through = earlier[entry]
            to_earlier[entry] = row[through]
            row[through] = -np.inf
            for onward in range(later_firsts[through], later_firsts[through + 1]):
                target = later[onward]
                row[target] = _log_add(row[target], to_earlier[entry] + to_later[onward])
        row[state] = -np.inf

        exits = range(later_firsts[state], later_firsts[state + 1])
        leaving[state] = -np.inf if len(exits) else 0.0
        for entry in exits:
            leaving[state] = _log_add(leaving[state], row[later[entry]])
        for entry in exits:
            to_later[entry] = row[later[entry]] - leaving[state]
            row[later[entry]] = -np.inf


@kernel
def _count_visits(pattern: Pattern, log_factors: Factors, log_visits: Floats) -> None:
    """A state's visits are the flow into it from later states, over its probability of leaving."""
    earlier_firsts, earlier, _, _ = pattern
    to_earlier, _, leaving = log_factors
    for state in range(len(log_visits) - 1, -1, -1):
        log_visits[state] -= leaving[state]
        for entry in range(earlier_firsts[state], earlier_firsts[state + 1]):
            flow = log_visits[state] + to_earlier[entry]
            log_visits[earlier[entry]] = _log_add(log_visits[earlier[entry]], flow)


@kernel
def _substitute_forwards(pattern: Pattern, factors: Factors, totals: Numbers) -> None:
    earlier_firsts, earlier, _, _ = pattern
    to_earlier, _, leaving = factors
    for state in range(len(totals)):
        for entry in range(earlier_firsts[state], earlier_firsts[state + 1]):
            totals[state] += to_earlier[entry] * totals[earlier[entry]]
        totals[state] /= leaving[state]


@kernel
def _substitute_backwards(pattern: Pattern, factors: Factors, values: Numbers) -> None:
    """The mean is taken relative to the likeliest exit, so that equal values stay exactly equal."""
    _, _, later_firsts, later = pattern
    _, to_later, _ = factors
    for state in range(len(values) - 1, -1, -1):
        exits = range(later_firsts[state], later_firsts[state + 1])
        if len(exits) == 0:
            continue
        likeliest = later_firsts[state]
        for entry in exits:
            if to_later[entry] > to_later[likeliest]:
                likeliest = entry
        base = values[later[likeliest]]
        for entry in exits:
            values[state] += to_later[entry] * (values[later[entry]] - base)
        values[state] += base


def _elimination_order(chain: sparse.csr_array, kept: Ints) -> Ints:
    """All the states: first those with few neighbours, and last those that are ``kept``."""
    others = np.setdiff1d(np.arange(chain.shape[0]), kept)
    if len(others) <= _FEW_STATES:
        return np.concatenate([others[::-1], kept])

    neighbours = (chain + chain.T).astype(bool).astype(float)
    # A state with very many neighbours belongs at the end, and would slow the search for the rest.
    is_hub = np.diff(neighbours.indptr)[others] > 10 * np.sqrt(len(others))
    ordinary = others[~is_hub]
    if len(ordinary) > 1:
        ordinary = ordinary[_minimum_degree_order(neighbours[ordinary][:, ordinary])]
    return np.concatenate([ordinary, others[is_hub], kept])


def _minimum_degree_order(neighbours: sparse.csr_array) -> Ints:
    """SciPy gives this order only with a factorisation, so ask for one that drops every entry."""
    from scipy.sparse.linalg import spilu

    size = neighbours.shape[0]
    dominant = sparse.csc_array(neighbours + 10.0 * size * sparse.eye_array(size))
    dominant.indices = dominant.indices.astype(np.int32)
    dominant.indptr = dominant.indptr.astype(np.int32)
    factors = spilu(
        dominant, drop_tol=0.5, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    return np.argsort(factors.perm_c)


def _find_pattern(chain: sparse.csr_array) -> tuple[Pattern, int]:
    """The pattern for eliminating states 0, 1, 2, …, and the operations that this will take.

    Raises:
        ConvergenceError: If it would take too much time or memory.
    """
    size = chain.shape[0]
    # Memory is taken only as it is written to.
    room = min(size * (size + 1), _MAX_TRANSITIONS)
    pattern = Pattern(
        earlier_firsts=np.zeros(size + 1, np.uint32),
        earlier=np.empty(room, np.uint32),
        later_firsts=np.zeros(size + 1, np.uint32),
        later=np.empty(room, np.uint32),
    )
    firsts = chain.indptr.astype(np.uint32)
    targets = chain.indices.astype(np.uint32)
    operations = _find_fill_in(firsts, targets, pattern, np.full(size, -1), MAX_OPERATIONS)
    if operations < 0:
        raise ConvergenceError(
            f"The chain of {size:,} states has too many transitions to be solved directly: "
            "make the problem smaller."
        )

    earlier = pattern.earlier[: pattern.earlier_firsts[-1]].astype(np.int32)
    rows = sparse.csr_array(
        (np.ones(len(earlier), bool), earlier, pattern.earlier_firsts.astype(np.int32)),
        shape=chain.shape,
    )
    rows.sort_indices()
    later = pattern.later[: pattern.later_firsts[-1]].copy()
    return pattern._replace(earlier=rows.indices.astype(np.uint32), later=later), operations


@kernel
def _find_fill_in(
    firsts: Ints, targets: Ints, pattern: Pattern, last_found_by: Ints, max_operations: int
) -> int:
    """Search from each state, going on through earlier states only. Returns −1 past a limit."""
    earlier_firsts, earlier, later_firsts, later = pattern
    size = len(last_found_by)
    earlier_count = later_count = operations = 0
    for state in range(size):
        if max(earlier_count, later_count) + size > len(later) or operations > max_operations:
            return -1
        last_found_by[state] = state
        searched = earlier_count
        successors = targets[firsts[state] : firsts[state + 1]]
        while True:
            operations += len(successors)
            for target in successors:
                if last_found_by[target] == state:
                    continue
                last_found_by[target] = state
                if target < state:
                    earlier[earlier_count] = target
                    earlier_count += 1
                else:
                    later[later_count] = target
                    later_count += 1
            if searched == earlier_count:
                break
            through = earlier[searched]
            searched += 1
            successors = later[later_firsts[through] : later_firsts[through + 1]]
        earlier_firsts[state + 1] = earlier_count
        later_firsts[state + 1] = later_count
    return operations
