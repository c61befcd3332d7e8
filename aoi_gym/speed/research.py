"""Limits, discounting, Whittle indices and sweeps, timed in turn with their peers.

Each peer's answer is checked against ours, and building its input is not timed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from aoi_gym.exact.indices import whittle_indices
from aoi_gym.exact.problems import view_of
from aoi_gym.exact.solving import build_mdp, solve
from aoi_gym.mdp.definition.model import Chance, Model
from aoi_gym.report.sweep import whole_sweep
from aoi_gym.speed.timing import SYSTEM, PeerTiming, against_fastest, check_answer
from aoi_gym.two_way.system import System

_LIMIT = 0.05
_DISCOUNT = 0.95


def research_timings(repeats: int) -> Iterator[PeerTiming]:
    yield time_limit(SYSTEM, repeats)
    yield time_discount(SYSTEM, repeats)
    for reach in 3, 500:
        yield time_indices(RandomMoves(states=1000, reach=reach), repeats)
    yield _time_sweep(2 * repeats)


def time_limit(system: System, repeats: int) -> PeerTiming:
    """Against the linear program over the share of the time in each state with each action."""
    pairs = build_mdp(system)._pairs
    leaving = sparse.eye_array(pairs.transitions.shape[1], format="csr")[pairs.states]
    equalities = sparse.vstack([np.ones((1, len(pairs.costs))), (leaving - pairs.transitions).T])
    totals = np.arange(equalities.shape[0]) == 0
    program = pairs.costs, [pairs.actions], [_LIMIT], equalities.tocsc(), totals

    def ours() -> float:
        return solve(system, limits={"send": _LIMIT}).average_cost

    theirs = {
        f"HiGHS ({method}), solving alone": lambda method=method: (
            linprog(*program, method=method).fun
        )
        for method in ("highs-ds", "highs-ipm")
    }
    for peer, solver in theirs.items():
        # HiGHS's default tolerance leaves it this far off.
        check_answer(peer, solver(), ours(), 1e-4)
    return against_fastest("the optimum under one limit", ours, theirs, repeats)


def time_discount(system: System, repeats: int) -> PeerTiming:
    from quantecon.markov import DiscreteDP

    pairs = build_mdp(system)._pairs
    transitions = sparse.csr_matrix(pairs.transitions)
    program = DiscreteDP(-pairs.costs, transitions, _DISCOUNT, pairs.states, pairs.actions)

    def ours() -> float:
        return solve(system, discount=_DISCOUNT).discounted_cost

    def by(method: str) -> Any:
        return lambda: -program.solve(method, epsilon=1e-6, max_iter=10_000).v[0]

    theirs = {f"QuantEcon ({method}), solving alone": by(method) for method in ("vi", "pi", "mpi")}
    for peer, solver in theirs.items():
        check_answer(peer, solver(), ours(), 1e-6)
    return against_fastest("the discounted optimum", ours, theirs, repeats)


@dataclass(frozen=True)
class RandomMoves(Model):
    """States on a ring, with random costs and probabilities.

    A step goes back to the start, or moves by −1, by 1, or by one of four random distances of up to
    ``reach``. With a long reach, eliminating states soon makes the chain dense.
    """

    states: int
    reach: int
    actions = ("first", "second")

    def start(self) -> int:
        return 0

    def step(self, state: int, action: int, chance: Chance) -> tuple[int, float]:
        generator = np.random.default_rng([state, action])
        moves = [-1, 1, *generator.integers(-self.reach, self.reach + 1, 4).tolist()]
        # These jumps make it indexable. If it were not, the peer would stop early.
        if chance.flip(0.5):
            return 0, 0.0
        move = moves[chance.choose(generator.dirichlet(np.ones(len(moves))).tolist())]
        return (state + move) % self.states, generator.random()


def time_indices(model: RandomMoves, repeats: int) -> PeerTiming:
    from markovianbandit.markovianbandit import restless_bandit_from_P0P1_R0R1

    view = view_of(model)
    mdp = build_mdp(view)
    arguments = [matrix.toarray() for matrix in mdp.transitions] + list(-mdp.costs.T)

    def ours() -> Any:
        return whittle_indices(view)(mdp.states)

    def theirs() -> Any:
        return restless_bandit_from_P0P1_R0R1(*arguments).whittle_indices()

    check_answer("markovianbandit-pkg", theirs(), ours(), 1e-6)
    work = f"Whittle indices of {model.states:,} states, with moves of up to {model.reach}"
    return against_fastest(work, ours, {"markovianbandit-pkg": theirs}, repeats)


def _time_sweep(repeats: int) -> PeerTiming:
    rates = np.linspace(0.2, 0.9, 100).tolist()
    solves = {"100 calls of solve": lambda: [solve(replace(SYSTEM, mu=mu)) for mu in rates]}
    work = "a sweep of 100 points, with its baselines"
    return against_fastest(work, lambda: whole_sweep(SYSTEM, {"mu": rates}), solves, repeats)
