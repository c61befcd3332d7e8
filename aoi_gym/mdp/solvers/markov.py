"""The long run of a finite Markov chain from its state 0."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.compiling import check_shape, kernel

_MAX_SWEEPS = 3000
_MAX_DENSE, _MAX_DIRECT = 150, 200_000


def long_run(chain: sparse.csr_array) -> Floats:
    """The share of time in each state. The chain may be periodic and have several classes."""
    size = chain.shape[0]
    check_shape("transitions", chain, size, size)
    reached = np.sort(breadth_first_order(chain, 0, return_predecessors=False))
    if len(reached) < size:
        chain = chain[reached][:, reached]
    label = closed_classes(chain)
    closed, counts = np.unique(label[label >= 0], return_counts=True)
    chances = _absorption(chain.tocoo(), label, closed) if len(closed) > 1 else [1.0]
    classes = np.split(np.argsort(label, kind="stable")[-counts.sum() :], np.cumsum(counts)[:-1])
    shares = np.zeros(size)
    for members, chance in zip(classes, chances, strict=True):
        whole = len(members) == len(reached)
        law = _stationary(chain if whole else chain[members][:, members]) if members[1:].size else 1
        shares[reached[members]] = chance * law
    return shares


def closed_classes(chain: sparse.csr_array) -> Ints:
    """A label for each state's recurrent class, and −1 for a transient state."""
    count, label = connected_components(chain, connection="strong")
    sources, is_open = np.repeat(label, np.diff(chain.indptr)), np.zeros(count, bool)
    is_open[sources[sources != label[chain.indices]]] = True
    return np.where(is_open[label], -1, label)


def _absorption(edges: sparse.coo_array, label: Ints, closed: Ints) -> Floats:
    """The chance of ending in each closed class: shrink each to a node that starts a new run."""
    transient = ~np.isin(label, closed)
    first = int(transient.sum())
    node = np.where(transient, np.cumsum(transient) - 1, first + np.searchsorted(closed, label))
    kept, ends = transient[edges.row], first + np.arange(len(closed))
    rows = np.append(node[edges.row[kept]], ends)
    columns = np.append(node[edges.col[kept]], np.zeros_like(ends))
    data = np.append(edges.data[kept], np.ones(len(ends)))
    visits = _stationary(sparse.csr_array((data, (rows, columns)), shape=(ends[-1] + 1,) * 2))
    return visits[first:] / visits[first:].sum()


def _stationary(chain: sparse.csr_array) -> Floats:
    """The stationary law of an irreducible chain."""
    size = chain.shape[0]
    if size <= _MAX_DENSE:
        return _eliminate(chain.toarray())
    # Adding up the ways out, and not taking 1 − P(stay), keeps a rare exit accurate.
    moves = sparse.csr_array(chain - sparse.diags_array(chain.diagonal()))
    leaving, arrivals = moves.sum(axis=1), moves.tocsc()
    shares = np.full(size, 1 / size)
    # States are numbered much in the order that a run meets them, which suits Gauss–Seidel.
    for sweep in range(_MAX_SWEEPS):
        before = shares.copy()
        _gauss_seidel(arrivals.indptr, arrivals.indices, arrivals.data, leaving, shares)
        shares /= shares.sum()
        if np.all(np.abs(shares - before) <= 1e-11 * shares + 1e-200):
            return shares
        if sweep > 60:
            # A periodic chain can make the sweeps swing.
            shares = (shares + before) / 2
    if size > _MAX_DIRECT:
        raise ConvergenceError(
            f"The stationary law of {size:,} states has not converged: use method='simulate'."
        )
    return _solve_directly(sparse.csc_array(sparse.diags_array(leaving) - moves.T), shares)


def _eliminate(chain: Floats) -> Floats:
    """The method of Grassmann, Taksar and Heyman. It never subtracts, so no rare move is lost."""
    for last in range(len(chain) - 1, 0, -1):
        chain[:last, last] /= max(chain[last, :last].sum(), 1e-300)
        chain[:last, :last] += np.outer(chain[:last, last], chain[last, :last])
    shares = np.ones(len(chain))
    for state in range(1, len(chain)):
        shares[state] = shares[:state] @ chain[:state, state]
        shares[: state + 1] /= shares[: state + 1].sum()
    return shares


def _solve_directly(balance: sparse.csc_array, guess: Floats) -> Floats:
    from scipy.sparse.linalg import spsolve

    anchor = int(guess.argmax())
    others = np.arange(len(guess)) != anchor
    shares = np.ones(len(guess))
    rows = balance[others]
    shares[others] = spsolve(rows[:, others].tocsc(), -rows[:, [anchor]].toarray().ravel())
    return shares.clip(0) / shares.sum()


@kernel
def _gauss_seidel(
    firsts: Ints, sources: Ints, chances: Floats, leaving: Floats, shares: Floats
) -> None:
    for state in range(len(shares)):
        inflow = 0.0
        for edge in range(firsts[state], firsts[state + 1]):
            inflow += shares[sources[edge]] * chances[edge]
        shares[state] = inflow / leaving[state]
