"""A fleet's members, each solved alone with a price on its requests.

At the fleet's price λ, a member whose share of the weight is w pays λ / w for a request. Its
*saving* in a state is Q(idle) − Q(send) in that priced problem.
"""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.exact.solver import Solver
from aoi_gym.fleet.definition import Fleet
from aoi_gym.fleet.layout import Layout
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.solution import SolverOptions

_MAX_REMEMBERED = 2_000_000

# From observations of shape (n, members, columns) to the savings, which are −∞ where a member may
# not send. If it is also told which may, it need not look at the others.
Savings = Callable[[Floats, Bools | None], Floats]


class Optima(NamedTuple):
    """By member: its optimum's cost without the price, its request rate, and a bound with it."""

    costs: Floats
    rates: Floats
    lower_bounds: Floats


class Members(Protocol):
    def optima(self, price: float, options: SolverOptions) -> Optima:
        """At the fleet's price."""

    def savings(self, price: float) -> Savings | None:
        """None if some member's observation hides what its optimum needs."""


class SolvedMembers:
    """Any members, by their own solvers. Those with the same solver and share are solved once."""

    def __init__(self, solvers: list[Solver], fleet: Fleet) -> None:
        self._layout = fleet._layout
        numbers: dict[tuple[Solver, float], int] = {}
        pairs = zip(solvers, fleet._shares.tolist(), strict=True)
        self._kind_of = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs])
        self._kinds = list(numbers)
        # For each kind: the prices that it was solved at, in order, with its result there.
        self._solved: list[list[tuple[float, float, float, float]]] = [[] for _ in numbers]

    def optima(self, price: float, options: SolverOptions) -> Optima:
        by_kind = [self._optimum(kind, price, options) for kind in range(len(self._kinds))]
        return Optima(*np.array(by_kind)[self._kind_of].T)

    def _optimum(self, kind: int, price: float, options: SolverOptions) -> tuple[float, ...]:
        solver, share = self._kinds[kind]
        solved = self._solved[kind]
        place = bisect_left(solved, (price,))
        if 0 < place < len(solved):
            (low, cost, rate, low_bound), (high, _, high_rate, high_bound) = solved[
                place - 1 : place + 1
            ]
            # A policy that is optimal at two prices is optimal between them.
            if abs(rate - high_rate) <= 1e-12 * rate:
                return cost, rate, np.interp(price, [low, high], [low_bound, high_bound]).item()
        send = solver.actions[1]
        best = solver.priced_optimum({send: price / share}, options)
        result = best.average_cost, best._usage[send].mean, best.lower_bound
        solved.insert(place, (price, *result))
        return result

    def savings(self, price: float) -> Savings | None:
        by_kind = [solver.priced_savings(price / share) for solver, share in self._kinds]
        return _RememberedSavings(by_kind, self._kind_of, self._layout) if all(by_kind) else None


class _RememberedSavings:
    """Asking each kind of member in each slot would be slow, so the answers are kept."""

    def __init__(self, by_kind: list[Any], kind_of: Ints, layout: Layout) -> None:
        self._layout = layout
        self._first_members = np.unique(kind_of, return_index=True)[1]
        self._functions, self._likeliest = zip(*by_kind, strict=True)
        self._kind_of = kind_of
        self._index: RowIndex | None = None
        self._savings = np.empty(0)

    def _start_anew(self) -> RowIndex:
        index = RowIndex(1 + len(self._layout.names))
        room_for_each = _MAX_REMEMBERED // (2 * len(self._functions))
        for kind, observations in enumerate(self._likeliest):
            parts = self._layout.widened(self._first_members[kind], observations[:room_for_each])
            self._learn(index, kind, parts)
        return index

    def __call__(self, rows: Floats, may_send: Bools | None) -> Floats:
        asked = np.ones(rows.shape[:2], bool) if may_send is None else may_send
        kinds = np.broadcast_to(self._kind_of, asked.shape)[asked]
        keys = np.column_stack([kinds.astype(np.int32), as_keys(rows[asked])])
        if self._index is None or self._index.count > _MAX_REMEMBERED:
            self._index = self._start_anew()
        numbers = self._index.find(keys)
        unknown = keys[numbers < 0]
        for kind in np.unique(unknown[:, 0]).tolist():
            own = np.ascontiguousarray(unknown[unknown[:, 0] == kind, 1:])
            self._learn(self._index, kind, own.view(np.float32))
        savings = np.full(asked.shape, -np.inf)
        savings[asked] = self._savings[self._index.find(keys) if len(unknown) else numbers]
        return savings

    def _learn(self, index: RowIndex, kind: int, parts: Floats) -> None:
        kinds = np.full(len(parts), kind, np.int32)
        numbers = index.add(np.column_stack([kinds, as_keys(parts)]))
        if index.count > len(self._savings):
            self._savings = np.pad(self._savings, (0, index.count))
        observations = self._layout.own(self._first_members[kind], parts)
        self._savings[numbers] = self._functions[kind](observations)
