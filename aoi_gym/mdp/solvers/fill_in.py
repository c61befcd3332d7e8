"""The order in which to eliminate a chain's states, and the transitions which that creates.

Eliminating a state joins each state that leads to it with each state that it leads to. The new
transitions are called fill-in, and a good order keeps them few. This module looks only at which
transitions exist. ``reduction`` computes their probabilities.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.compiling import kernel

MAX_OPERATIONS = 10**10
_MAX_TRANSITIONS = 5 * 10**7
# Up to this many states, any order is quick.
_FEW_STATES = 150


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


def elimination_order(chain: sparse.csr_array, kept: Ints) -> Ints:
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


def find_pattern(chain: sparse.csr_array) -> tuple[Pattern, int]:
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
