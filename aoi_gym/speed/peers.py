"""Our solvers and envs, timed in turn with general ones, which are called peers."""

import random
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym import models
from aoi_gym.errors import ConvergenceError
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.problems import Problem
from aoi_gym.exact.solving import build_mdp, solve
from aoi_gym.fleet.definition import Fleet
from aoi_gym.fleet.examples import benchmark_fleet
from aoi_gym.mdp.definition.checked_model import CheckedModel
from aoi_gym.mdp.definition.enumeration import Enumeration
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.draws import Distributions
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.speed.research import research_timings
from aoi_gym.speed.timing import (
    SYSTEM,
    PeerTiming,
    Timer,
    median_times,
    seconds,
    solve_anew,
    timer_for,
)
from aoi_gym.two_way.system import System

_MODELS = {name: getattr(models, name)() for name in models.NEVER_ENDING}
_TOLERANCE = 1e-6
_NUM_ENVS = 4096


def peer_timings(repeats: int) -> Iterator[PeerTiming]:
    """Every comparison with a peer. Slow work is repeated less often, and quick work more."""
    fewer_repeats = repeats // 2 + 1
    yield from _time_system_solvers(repeats)
    for name in "Fading", "Scheduling":
        yield from _time_model_solver(name, fewer_repeats)
    yield from research_timings(fewer_repeats)
    yield from _time_vector_envs(2 * repeats)
    yield from _time_fleets(repeats)
    yield _time_single_env(repeats)
    for name in _MODELS:
        yield _time_enumeration(name, fewer_repeats)


def _time_system_solvers(repeats: int) -> Iterator[PeerTiming]:
    def time_compact_solver() -> float:
        # One solve takes about a millisecond, which is too short to time alone.
        return median(seconds(lambda: solve_anew(SYSTEM)) for _ in range(20))

    ours = {
        "the optimum, model building included": time_compact_solver,
        "the same by RVI": timer_for(solve, SYSTEM, "rvi", tolerance=_TOLERANCE),
    }
    return _against_mdpsolver(SYSTEM, ours, repeats)


def _time_model_solver(name: str, repeats: int) -> Iterator[PeerTiming]:
    # A built-in model's enumeration is cached, and so is its solution at the default tolerance. At
    # any other tolerance it is solved again, so this times the solver alone.
    model = _MODELS[name]
    ours = {f"solving {name}, once enumerated": timer_for(solve, model, tolerance=_TOLERANCE)}
    return _against_mdpsolver(model, ours, repeats)


def _against_mdpsolver(
    problem: Problem, ours: dict[str, Timer], repeats: int
) -> Iterator[PeerTiming]:
    """Each of our timers against the fastest of mdpsolver's methods."""
    mdp = build_mdp(problem)
    theirs = {}
    for method in "vi", "pi", "mpi":
        theirs[method] = mdpsolver_timer(mdp, method)
        theirs[f"{method}, parallel"] = mdpsolver_timer(mdp, method, parallel=True)
    times = median_times(ours | theirs, repeats)
    fastest = min(theirs, key=lambda method: times[method])
    for work in ours:
        yield PeerTiming(work, f"mdpsolver ({fastest}), solving alone", times[work], times[fastest])


def mdpsolver_timer(mdp: MDP, method: str, *, parallel: bool = False) -> Timer:
    """A timer of mdpsolver's solving alone. It raises if the policy found is not optimal."""
    import mdpsolver

    # mdpsolver takes nested lists, indexed by state, then action, then outcome.
    matrices = [matrix.tolil() for matrix in mdp.transitions]
    states = range(len(mdp.states))
    probabilities = [[matrix.data[state] for matrix in matrices] for state in states]
    next_states = [[matrix.rows[state] for matrix in matrices] for state in states]
    optimum = solve(mdp.system).average_cost
    find_states = StateFinder(mdp.states)

    def timer() -> float:
        solver = mdpsolver.model()
        rewards = (-mdp.costs).tolist()
        solver.mdp(rewards=rewards, tranMatProbs=probabilities, tranMatColumns=next_states)
        elapsed = seconds(
            lambda: solver.solve(
                method, tolerance=_TOLERANCE, criterion="average", parallel=parallel
            )
        )
        actions = np.array(solver.getPolicy())
        result = evaluate(mdp.system, lambda observations: actions[find_states(observations)])
        if abs(result.average_cost - optimum) > _TOLERANCE:
            raise ConvergenceError(f"mdpsolver's {method} missed the optimum: try another release.")
        return elapsed

    return timer


def _time_vector_envs(repeats: int) -> Iterator[PeerTiming]:
    peer = "vector CartPole-v1"
    ours = {
        "TwoPacket": _vector_step_timer("AoI/TwoPacket-v0"),
        "K = 3": _vector_step_timer("AoI/KPacket-v0"),
        "local information": _vector_step_timer("AoI/TwoPacket-v0", information="local"),
        "uniform delays": _vector_step_timer(
            "AoI/TwoPacket-v0", request_delay="uniform:1-3", update_delay="uniform:1-4"
        ),
    }
    for name, model in _MODELS.items():
        ours[name] = _vector_step_timer("AoI/Model-v0", model=model)
    times = median_times({peer: _vector_step_timer("CartPole-v1")} | ours, repeats)
    for name in ours:
        work = f"a step in {_NUM_ENVS:,} envs, each: {name}"
        yield PeerTiming(work, peer, times[name], times[peer])


def _time_fleets(repeats: int) -> Iterator[PeerTiming]:
    peer = "vector CartPole-v1"
    shapes = (10, 1, _NUM_ENVS), (100, 1, 256), (30, 3, 1024), (100, 10, 256)
    timers = {}
    for size, channels, copies in shapes:
        members = f"{size} members" + (f" on {channels} channels" if channels > 1 else "")
        fleet = benchmark_fleet(size, channels)
        timers[f"{members} in {copies:,} envs"] = _vector_step_timer(
            "AoI/Fleet-v0", copies, fleet=fleet
        )
    times = median_times({peer: _vector_step_timer("CartPole-v1")} | timers, repeats)
    for name, (size, *_) in zip(timers, shapes, strict=True):
        yield PeerTiming(f"a step of {name}, each", peer, times[name] / size, times[peer])

    for packets in 1, 2:
        bounds = {str(size): timer_for(_bound_of_new_fleet, size, packets) for size in (100, 1000)}
        times = median_times(bounds, repeats if packets == 1 else 1)
        work = f"the bound of 1,000 different members with K = {packets}"
        yield PeerTiming(work, "that of 100", times["1000"], times["100"])


def _bound_of_new_fleet(size: int, packets: int) -> None:
    """The members are drawn anew each time, so that nothing is cached."""
    gammas, mus, weights = (
        np.random.default_rng().uniform((0.4, 0.2, 1), (0.9, 0.8, 25), (size, 3)).T
    )
    members = [System(gamma, mu, packets) for gamma, mu in zip(gammas, mus, strict=True)]
    solve(Fleet(members, weights))


def _vector_step_timer(env_id: str, copies: int = _NUM_ENVS, **keywords: Any) -> Timer:
    """A timer of one step in one copy of a vector env, under random actions."""
    envs: Any = gym.make_vec(env_id, copies, **keywords)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    # A few batches are reused, so that reading the actions from memory is not what is timed.
    batches = [envs.action_space.sample() for _ in range(20)] * 25

    def play() -> None:
        for actions in batches:
            envs.step(actions)

    return lambda: seconds(play) / (len(batches) * copies)


def _time_single_env(repeats: int) -> PeerTiming:
    ours = "AoI/TwoPacket-v0"
    peer = "FrozenLake-v1"
    times = median_times({env_id: _single_step_timer(env_id) for env_id in (ours, peer)}, repeats)
    return PeerTiming("a step in one env from gym.make", peer, times[ours], times[peer])


def _single_step_timer(env_id: str) -> Timer:
    """A timer of one step in an env from ``gym.make``, under random actions."""
    env = gym.make(env_id)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=30_000).tolist()

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return lambda: seconds(play) / len(actions)


def _time_enumeration(name: str, repeats: int) -> PeerTiming:
    model = _MODELS[name]
    timers = {"ours": timer_for(_enumerate, model), "theirs": _bare_step_timer(model)}
    times = median_times(timers, repeats)
    peer = "calling step once for each outcome"
    return PeerTiming(f"enumerating {name}", peer, times["ours"], times["theirs"])


def _enumerate(model: Model) -> Enumeration:
    """Enumerate the model's states and transitions anew, whatever is cached."""
    enumeration = Enumeration(CheckedModel(model))
    enumeration.table()
    return enumeration


def _bare_step_timer(model: Model) -> Timer:
    """A timer of the calls of ``step`` that an enumeration makes, without its bookkeeping."""
    enumeration = _enumerate(model)
    # The table has an entry for each pair of a state and an action, in that order.
    outcome_counts = np.diff(enumeration.table().firsts).tolist()
    calls = []
    for pair, outcome_count in enumerate(outcome_counts):
        state_number, action = divmod(pair, len(model.actions))
        calls += [(enumeration.states[state_number], action) for _ in range(outcome_count)]

    generator = random.Random(0)

    class BareChance(Distributions):
        """The least that a stand-in for ``Chance`` can do and still draw at random."""

        def flip(self, probability: float) -> bool:
            return generator.random() < probability

        def choose(self, probabilities: Sequence[float]) -> int:
            return generator.choices(range(len(probabilities)), probabilities)[0]

    chance = BareChance()

    def call_step() -> None:
        for state, action in calls:
            model.step(state, action, chance)

    return timer_for(call_step)
