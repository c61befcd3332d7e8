"""Our solvers and envs, timed in turn with general ones."""

import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_gym import models
from aoi_gym.errors import ConvergenceError
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.problems import Problem
from aoi_gym.exact.solver import build_mdp, solve
from aoi_gym.mdp.checked_model import CheckedModel
from aoi_gym.mdp.enumeration import Enumeration
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.mdp.model import Model
from aoi_gym.two_way.system import System

SYSTEM = System(gamma=0.4, mu=0.2, packets=2, age_cap=50)
_MODELS = {name: getattr(models, name)() for name in models.BUILT_IN}
_TOLERANCE = 1e-6
_ENVS = 4096

Timer = Callable[[], float]


class Race(NamedTuple):
    """Seconds for the same work."""

    work: str
    peer: str
    ours: float
    theirs: float


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(repeats: int, *timers: Timer) -> list[float]:
    """The timers take turns, so that a slow spell hits all alike. The first round warms up."""
    rounds = [[timer() for timer in timers] for _ in range(repeats + 1)]
    return [median(times) for times in zip(*rounds[1:], strict=True)]


def races(repeats: int) -> Iterator[Race]:
    yield from _solver_races(repeats)
    yield from _env_races(repeats)
    for name, model in _MODELS.items():
        ours, theirs = medians(
            repeats // 2 + 1, partial(seconds, partial(_list, model)), _caller(model)
        )
        yield Race(f"listing {name}", "calling step once for each outcome", ours, theirs)


def _solver_races(repeats: int) -> Iterator[Race]:
    def compact() -> float:
        return median(seconds(lambda: solve(SYSTEM)) for _ in range(20))

    rvi = partial(seconds, lambda: solve(SYSTEM, "rvi", tolerance=_TOLERANCE))
    ours: dict[str, Timer] = {
        "the optimum, model building included": compact,
        "the same by RVI": rvi,
    }
    yield from _against_mdpsolver(repeats, SYSTEM, ours)
    for name in "Fading", "Scheduling":
        # Only the default tolerance is served from memory.
        work = partial(solve, _MODELS[name], tolerance=_TOLERANCE)
        ours = {f"solving {name}, once listed": partial(seconds, work)}
        yield from _against_mdpsolver(repeats // 2 + 1, _MODELS[name], ours)


def _against_mdpsolver(repeats: int, problem: Problem, ours: dict[str, Timer]) -> Iterator[Race]:
    mdp = build_mdp(problem)
    peers = {
        method + ", parallel" * parallel: _peer_solver(mdp, method, parallel=parallel)
        for method in ("vi", "pi", "mpi")
        for parallel in (False, True)
    }
    times = medians(repeats, *ours.values(), *peers.values())
    theirs, method = min(zip(times[len(ours) :], peers, strict=True))
    for work, time_taken in zip(ours, times, strict=False):
        yield Race(work, f"mdpsolver ({method}), solving alone", time_taken, theirs)


def _env_races(repeats: int) -> Iterator[Race]:
    def stepper(name: str, **fields: Any) -> Timer:
        envs: Any = gym.make_vec(name, _ENVS, **fields)
        actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=(20, _ENVS))
        return _stepper(envs, list(actions) * 25, _ENVS)

    laws = {"request_delay": "uniform:1-3", "update_delay": "uniform:1-4"}
    ours = {
        "TwoPacket": stepper("AoI/TwoPacket-v0"),
        "K = 3": stepper("AoI/KPacket-v0"),
        "local information": stepper("AoI/TwoPacket-v0", information="local"),
        "uniform delays": stepper("AoI/TwoPacket-v0", **laws),
    } | {name: stepper("AoI/Model-v0", model=model) for name, model in _MODELS.items()}
    theirs, *times = medians(2 * repeats, stepper("CartPole-v1"), *ours.values())
    for name, each in zip(ours, times, strict=True):
        yield Race(f"a step in {_ENVS:,} envs, each: {name}", "vector CartPole-v1", each, theirs)
    singles = [gym.make(name) for name in ("AoI/TwoPacket-v0", "FrozenLake-v1")]
    moves = np.random.default_rng(0).integers(2, size=30_000).tolist()
    one, lake = medians(repeats, *(_stepper(env, moves, 1) for env in singles))
    yield Race("a step in one env from gym.make", "FrozenLake-v1", one, lake)


def _list(model: Model) -> Enumeration:
    enumeration = Enumeration(CheckedModel(model))
    enumeration.table()
    return enumeration


def _caller(model: Model) -> Timer:
    """Calls ``step`` as often as a listing does, with the plainest chance that draws."""
    enumeration, generator = _list(model), random.Random(0)
    counts = np.diff(enumeration.table().firsts)
    states, actions = np.divmod(np.repeat(np.arange(len(counts)), counts), len(model.actions))
    calls = [
        (enumeration.states[s], a) for s, a in zip(states.tolist(), actions.tolist(), strict=True)
    ]
    chance: Any = SimpleNamespace(
        flip=lambda probability: generator.random() < probability,
        choose=lambda weights: generator.choices(range(len(weights)), weights)[0],
    )

    def call() -> None:
        for state, action in calls:
            model.step(state, action, chance)

    return partial(seconds, call)


def _peer_solver(mdp: MDP, method: str, *, parallel: bool = False) -> Timer:
    import mdpsolver

    rows = [matrix.tolil() for matrix in mdp.transitions]
    chances = [list(pair) for pair in zip(*(each.data for each in rows), strict=True)]
    columns = [list(pair) for pair in zip(*(each.rows for each in rows), strict=True)]
    best, finder = solve(mdp.system).average_cost, StateFinder(mdp.states)

    def timer() -> float:
        model = mdpsolver.model()
        model.mdp(rewards=(-mdp.costs).tolist(), tranMatProbs=chances, tranMatColumns=columns)
        taken = seconds(
            lambda: model.solve(
                method, tolerance=_TOLERANCE, criterion="average", parallel=parallel
            )
        )
        actions = np.array(model.getPolicy())
        found = evaluate(mdp.system, lambda seen: actions[finder(seen)])
        if abs(found.average_cost - best) > _TOLERANCE:
            raise ConvergenceError(f"mdpsolver's {method} missed the optimum: try another release.")
        return taken

    return timer


def _stepper(env: Any, actions: list[Any], copies: int) -> Timer:
    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if copies == 1 and (terminated or truncated):
                env.reset()

    env.reset(seed=0)
    return lambda: seconds(play) / len(actions) / copies
