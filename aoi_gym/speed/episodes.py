"""Problems that end or are imported, timed in turn with their peers, whose answers are checked."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from aoi_gym.exact.solving import solve
from aoi_gym.imported.arrays import from_arrays
from aoi_gym.speed.timing import PeerTiming, against_fastest, check_answer

_ACTIONS = 4
_OUTCOMES = 5
_DISCOUNT = 0.95

Arrays = tuple[list[sparse.csr_array], np.ndarray]


def episode_timings(repeats: int) -> Iterator[PeerTiming]:
    # That library pins older releases of NumPy and Gymnasium, so the extra cannot install it.
    if find_spec("bettermdptools"):
        yield _time_taxi(repeats, discount=1.0)
        yield _time_taxi(repeats, discount=0.99)
    yield time_induction(100_000, repeats)
    yield time_lake_envs(4096, repeats)


def _time_taxi(repeats: int, discount: float) -> PeerTiming:
    from bettermdptools.algorithms.planner import Planner

    env = gym.make("Taxi-v4")
    taxi: Any = env.unwrapped

    def by(method: str) -> Any:
        return lambda: getattr(Planner(taxi.P), method)(discount)[0] @ taxi.initial_state_distrib

    def ours() -> float:
        return solve(env, discount=discount).expected_return

    # Its policy iteration is far slower than either.
    methods = "value_iteration", "value_iteration_vectorized"
    theirs = {f"bettermdptools ({method})": by(method) for method in methods}
    for peer, solver in theirs.items():
        check_answer(peer, solver(), ours(), 1e-5)
    work = f"Taxi's optimum with a discount of {discount:g}, from the env"
    return against_fastest(work, ours, theirs, 5 * repeats)


def random_arrays(states: int) -> Arrays:
    """A sparse matrix for each action, in which a state leads to any few others, and rewards."""
    generator = np.random.default_rng(0)
    firsts = np.arange(states + 1, dtype=np.int32) * _OUTCOMES
    matrices = []
    for _ in range(_ACTIONS):
        probabilities = generator.dirichlet(np.ones(_OUTCOMES), states).ravel()
        targets = generator.integers(states, size=len(probabilities), dtype=np.int32)
        matrices.append(sparse.csr_array((probabilities, targets, firsts.copy()), (states, states)))
        matrices[-1].sum_duplicates()
    return matrices, generator.random((states, _ACTIONS))


def _quantecon_program(arrays: Arrays, discount: float) -> Any:
    from quantecon.markov import DiscreteDP

    matrices, rewards = arrays
    states, actions = np.divmod(np.arange(rewards.size), _ACTIONS)
    by_pair = sparse.vstack(matrices, "csr")[actions * len(rewards) + states]
    return DiscreteDP(rewards.ravel(), sparse.csr_matrix(by_pair), discount, states, actions)


def time_induction(states: int, repeats: int, horizon: int = 100) -> PeerTiming:
    from quantecon.markov import backward_induction

    matrices, rewards = arrays = random_arrays(states)
    model, program = from_arrays(matrices, rewards=rewards), _quantecon_program(arrays, _DISCOUNT)

    def ours() -> float:
        best: Any = solve(model, horizon=horizon, discount=_DISCOUNT)
        best.policy([0])
        return best.expected_return

    def theirs() -> float:
        return backward_induction(program, horizon)[0][0, 0]

    check_answer("QuantEcon", theirs(), ours(), 1e-9)
    work = f"backward induction on {states:,} states, over {horizon} steps"
    return against_fastest(work, ours, {"QuantEcon": theirs}, repeats)


def time_lake_envs(copies: int, repeats: int) -> PeerTiming:
    actions = np.random.default_rng(0).integers(4, size=(20, copies))

    def stepper(envs: gym.vector.VectorEnv) -> Any:
        envs.reset(seed=0)
        return lambda: [envs.step(row) for row in actions]

    ours = stepper(gym.make_vec("AoI/Episodic-v0", copies, model="FrozenLake-v1"))
    theirs = {"Gymnasium's make_vec": stepper(gym.make_vec("FrozenLake-v1", copies))}
    return against_fastest(f"20 steps of {copies:,} copies of FrozenLake", ours, theirs, repeats)


def discounted_return(arrays: Arrays, solver: str) -> float:
    """From the arrays to the optimum, by ``"aoi-gym"`` or by one of QuantEcon's methods."""
    if solver == "aoi-gym":
        model = from_arrays(arrays[0], rewards=arrays[1])
        return solve(model, discount=_DISCOUNT).expected_return
    return _quantecon_program(arrays, _DISCOUNT).solve(solver, epsilon=1e-6, max_iter=10_000).v[0]
