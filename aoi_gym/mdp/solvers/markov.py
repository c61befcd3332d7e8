"""The long run of a finite Markov chain.

A run ends up in a closed class: a set of states that all lead to each other, and to no other. The
states outside every closed class are transient. A state's long-run share of the time is the
probability of ending in its class, times its share in that class's stationary distribution.

Every share is accurate relative to its own size, since a rare state may have a huge cost.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.compiling import check_shape, kernel
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.reduction import Reduction

# What to allow for the relative error of a share.
SHARE_ERROR = 1e-9
# Two iterations from different starts must agree this closely, in every state.
_AGREEMENT = 1e-11
# A larger chain is first given this many sweeps of iteration, which is often far quicker.
_MAX_STATES_REDUCED_AT_ONCE = 150
_FIRST_SWEEPS = 3000
# The sweeps times the transitions, when iteration is the last resort.
_MAX_ITERATION_WORK = 2e10


def long_run(chain: sparse.csr_array, starts: Floats | None = None) -> Floats:
    """The share of time in each state. The chain may be periodic and have several classes.

    ``starts`` has the probability of starting in each state. By default the start is state 0.

    Raises:
        ConvergenceError: If the chain is both too slow for iteration and too large for reduction.
    """
    size = chain.shape[0]
    check_shape("transitions", chain, size, size)
    if starts is not None:
        return long_run(with_one_start(chain, starts))[1:]
    reached = np.sort(breadth_first_order(chain, 0, return_predecessors=False))
    chain = _restricted(chain, reached)
    labels = closed_classes(chain)
    classes = members_of_classes(labels)

    shares = np.zeros(size)
    for members, probability in zip(classes, _absorption(chain, labels), strict=True):
        stationary = _stationary(_restricted(chain, members)) if len(members) > 1 else 1.0
        shares[reached[members]] = probability * stationary
    return shares


def with_one_start(transitions: sparse.csr_array, starts: Floats) -> sparse.csr_array:
    """The transitions after a new state 0, which leads to the starts and is never met again."""
    rows = sparse.vstack([sparse.csr_array(starts[None]), transitions], "csr")
    size = rows.shape[0]
    return sparse.csr_array((rows.data, rows.indices + 1, rows.indptr), shape=(size, size))


def restarting(transitions: sparse.csr_array, discount: float, target: int = 0) -> sparse.csr_array:
    """These transitions with probability ``discount``, and otherwise a jump to the start, state 0.

    A state's long-run share is then (1 − discount) times the sum over t of
    discountᵗ · P(the first chain is there at step t). So the average cost of the new chain, over
    1 − discount, is the discounted cost of the first.
    """
    count = transitions.shape[0]
    jumps = np.full(count, 1 - discount), np.full(count, target), np.arange(count + 1)
    return discount * transitions + sparse.csr_array(jumps, shape=transitions.shape)


def visits(
    chain: sparse.csr_array, starts: Floats, is_last: Bools, discount: float = 1.0
) -> Floats:
    """The expected visits to each state, up to the first visit to one that ``is_last``.

    A visit at step t counts discountᵗ. With no discount, every run must come to such a state.
    """
    # Let each run be followed by another. The new state 0 is then visited once in each.
    goes_on = np.append(1.0, discount * ~is_last)
    chain = with_one_start(chain, starts)
    size = chain.shape[0]
    jumps = sparse.csr_array((1 - goes_on, np.zeros(size, int), np.arange(size + 1)), chain.shape)
    repeating = sparse.diags_array(goes_on) @ chain + jumps
    repeating.eliminate_zeros()
    shares = long_run(repeating)
    if shares[0] < 1e-290:
        raise ConvergenceError(
            "An episode takes over 1e290 steps, which is past the range of a float: give a horizon "
            "or a discount."
        )
    return shares[1:] / shares[0]


def pair_shares_of(mdp: MDP, probabilities: Floats, discount: float = 1.0) -> Floats:
    """A policy's *pair shares*: its long-run share of the steps in each state with each action.

    With a discount, step t counts in proportion to discountᵗ.
    """
    chain = mdp._chain(probabilities)
    if discount == 1:
        shares = long_run(chain, mdp._starts)
    elif mdp._starts is None:
        shares = long_run(restarting(chain, discount))
    else:
        shares = (1 - discount) * visits(
            chain, mdp._starts, np.zeros(len(mdp.states), bool), discount
        )
    return shares[:, None] * probabilities


def closed_classes(chain: sparse.csr_array) -> Ints:
    """The number of each state's closed class, from 0 up, and −1 for a transient state."""
    count, components = connected_components(chain, connection="strong")
    sources = np.repeat(components, np.diff(chain.indptr))
    leaves = sources != components[chain.indices]
    is_closed = np.ones(count, bool)
    is_closed[sources[leaves]] = False
    return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[components]


def members_of_classes(labels: Ints) -> list[Ints]:
    """The states of each class, from the result of ``closed_classes``."""
    recurrent = np.flatnonzero(labels >= 0)
    by_class = recurrent[np.argsort(labels[recurrent], kind="stable")]
    sizes = np.bincount(labels[recurrent])
    return np.split(by_class, np.cumsum(sizes)[:-1])


def _restricted(chain: sparse.csr_array, states: Ints) -> sparse.csr_array:
    """The chain on some of its states, which are in order and lead to no others."""
    if len(states) == chain.shape[0]:
        return chain
    rows = chain[states]
    new_numbers = np.zeros(chain.shape[0], rows.indices.dtype)
    new_numbers[states] = np.arange(len(states))
    shape = len(states), len(states)
    return sparse.csr_array((rows.data, new_numbers[rows.indices], rows.indptr), shape=shape)


def _absorption(chain: sparse.csr_array, labels: Ints) -> Floats:
    """The probability of ending in each closed class.

    Shrink each class to one node that leads back to the start. The nodes of this new chain are
    then visited in proportion to those probabilities.
    """
    class_count = labels.max() + 1
    if class_count == 1:
        return np.ones(1)
    is_transient = labels < 0
    transient_count = int(is_transient.sum())
    nodes = np.where(is_transient, np.cumsum(is_transient) - 1, transient_count + labels)
    ends = transient_count + np.arange(class_count)

    edges = chain.tocoo()
    from_transient = is_transient[edges.row]
    sources = np.append(nodes[edges.row[from_transient]], ends)
    targets = np.append(nodes[edges.col[from_transient]], np.zeros_like(ends))
    probabilities = np.append(edges.data[from_transient], np.ones(class_count))
    size = transient_count + class_count
    shrunk = sparse.csr_array((probabilities, (sources, targets)), shape=(size, size))
    return _stationary(shrunk, among=slice(transient_count, None))


def _stationary(chain: sparse.csr_array, among: slice = slice(None)) -> Floats:
    """The stationary distribution of a chain with one class, given that it is ``among`` these."""
    size = chain.shape[0]
    is_large = size > _MAX_STATES_REDUCED_AT_ONCE
    weights = _iterate(chain, _FIRST_SWEEPS, among) if is_large else None
    if weights is None:
        with suppress(ConvergenceError):
            log_visits = Reduction(chain, np.zeros(1, int)).log_visits()[among]
            weights = np.exp(log_visits - log_visits.max())
    if weights is None:
        weights = _iterate(chain, int(_MAX_ITERATION_WORK / chain.nnz), among)
    if weights is None:
        raise ConvergenceError(
            f"The long run of a chain of {size:,} states cannot be found: it crosses too rarely "
            "between its regions for iteration, and is too large to be solved directly. Make the "
            "problem smaller, or its rare events likelier."
        )
    return weights / weights.sum()


def _iterate(chain: sparse.csr_array, max_sweeps: int, among: slice) -> Floats | None:
    """The stationary weights by Gauss–Seidel iteration, or None if that does not converge.

    One iteration alone proves nothing by standing still: where crossings are rare, each region
    just keeps the weight that it started with. So two run side by side from very different starts,
    until they agree and stand still.
    """
    size = chain.shape[0]
    arrivals = chain.tocsc()
    firsts = arrivals.indptr.astype(np.uint32)
    sources = arrivals.indices.astype(np.uint32)
    targets = np.repeat(np.arange(size, dtype=np.uint32), np.diff(arrivals.indptr))
    # A step that stays in its state is no flow.
    arrivals.data[sources == targets] = 0
    leaving = np.bincount(arrivals.indices, arrivals.data, size)

    # One start is spread over all the states, and the other is mostly on the first few.
    uneven = np.random.default_rng(0).random(size) / np.arange(1, size + 1) ** 2
    weights = np.column_stack([np.full(size, 1 / size), uneven / uneven.sum()])
    # States are numbered much in the order that a run meets them, which suits Gauss–Seidel.
    if not _gauss_seidel(firsts, sources, arrivals.data, leaving, weights, max_sweeps):
        return None
    wanted = weights[among, 0]
    # Weights that are all near underflow have no accuracy left.
    return wanted if wanted.max() > 1e-100 else None


@kernel
def _gauss_seidel(
    firsts: Ints,
    sources: Ints,
    probabilities: Floats,
    leaving: Floats,
    weights: Floats,
    max_sweeps: int,
) -> bool:
    """Balance the flows into and out of each state. Returns whether both columns converged."""
    for sweep in range(max_sweeps):
        # Whole steps can swing for ever in a periodic chain, so later ones keep part of the old.
        inertia = 0.0 if sweep < 40 else 0.15
        first_total = second_total = 0.0
        converged = True
        for state in range(len(weights)):
            first = second = 0.0
            for entry in range(firsts[state], firsts[state + 1]):
                first += weights[sources[entry], 0] * probabilities[entry]
                second += weights[sources[entry], 1] * probabilities[entry]
            outflow = weights[state, 0] * leaving[state]
            converged &= abs(first - outflow) <= _AGREEMENT * outflow + 1e-300
            scale = (1 - inertia) / leaving[state]
            weights[state, 0] = inertia * weights[state, 0] + scale * first
            weights[state, 1] = inertia * weights[state, 1] + scale * second
            first_total += weights[state, 0]
            second_total += weights[state, 1]
        if not (0 < first_total < np.inf and 0 < second_total < np.inf):
            return False

        first_scale = 1 / first_total
        second_scale = 1 / second_total
        for state in range(len(weights)):
            weights[state, 0] *= first_scale
            weights[state, 1] *= second_scale
            difference = abs(weights[state, 0] - weights[state, 1])
            converged &= difference <= _AGREEMENT * weights[state, 0] + 1e-300
        if converged:
            return True
    return False
