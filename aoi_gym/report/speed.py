"""Our speed beside that of general solvers and envs, measured in one run."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_gym.errors import ConvergenceError, require_extra
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.solver import build_mdp, solve
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.network import NetworkPolicy
from aoi_gym.mdp.tables import LookupPolicy
from aoi_gym.report.text import Table
from aoi_gym.traces.advice import advise
from aoi_gym.traces.fit import fit
from aoi_gym.traces.reading import read_trace
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.references import zero_waits
from aoi_gym.two_way.system import System

_SYSTEM = System(gamma=0.4, mu=0.2, packets=2, age_cap=50)
_TOLERANCE = 1e-6
_ENVS = 4096

# Run in a new process, so that its peak memory is its own.
_BUILD = """
import json, re, sys, time, aoi_gym
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
aoi_gym.build_mdp(aoi_gym.System(0.4, 0.2, 2, 5))
before, start = peak(), time.perf_counter()
mdp = aoi_gym.build_mdp(aoi_gym.System(0.4, 0.2, 2, int(sys.argv[1])))
print(json.dumps([len(mdp.states), time.perf_counter() - start, before, peak()]))
"""
_FIRST_USES = {
    "solve": "aoi_gym.solve(system)",
    "evaluate": "aoi_gym.evaluate(system, aoi_gym.policies.zero_wait(system))",
    "one env": "e = gym.make('AoI/TwoPacket-v0'); e.reset(); e.step(1)",
    "vector env": "e = gym.make_vec('AoI/TwoPacket-v0', 2); e.reset(); e.step([0, 1])",
}


class Race(NamedTuple):
    """Seconds for the same work."""

    work: str
    peer: str
    ours: float
    theirs: float


def measure_speed(repeats: int) -> Iterator[Table]:
    """Tables of ratios, of scale, and of start-up. Each time is the median of ``repeats``."""
    require_extra("peers", "aoi-gym speed", "mdpsolver")
    rows = [
        [work, peer, _time(ours), _time(theirs), f"{theirs / ours:.1f}×"]
        for work, peer, ours, theirs in _races(repeats)
    ]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}."
    yield Table("Against peers, warm", ["work", "peer", "ours", "theirs", "ratio"], rows, machine)
    yield Table("Scale, warm", ["work", "time"], list(_scale(repeats)))
    if sys.platform == "linux":
        header = ["cap", "states", "time", "peak memory", "time a state", "memory a state"]
        yield Table("The explicit MDP", header, [_build(cap, repeats) for cap in (50, 100, 200)])
    yield Table("Start-up, in a new process", ["work", "time"], list(_start_up(repeats)))


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _medians(repeats: int, *timers: Callable[[], float]) -> list[float]:
    """The timers take turns, so that a slow spell hits all alike. The first round warms up."""
    rounds = [[timer() for timer in timers] for _ in range(repeats + 1)]
    return [median(times) for times in zip(*rounds[1:], strict=True)]


def _time(seconds: float) -> str:
    unit, size = next(
        u for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if seconds >= u[1]
    )
    return f"{seconds / size:.3g} {unit}"


def _races(repeats: int) -> Iterator[Race]:
    mdp = build_mdp(_SYSTEM)
    timers = {
        method + ", parallel" * parallel: _peer_solver(mdp, method, parallel=parallel)
        for method in ("vi", "pi", "mpi")
        for parallel in (False, True)
    }
    compact, rvi, *peers = _medians(
        repeats,
        lambda: median(_seconds(lambda: solve(_SYSTEM)) for _ in range(20)),
        lambda: _seconds(lambda: solve(_SYSTEM, "rvi", tolerance=_TOLERANCE)),
        *timers.values(),
    )
    theirs, method = min(zip(peers, timers, strict=True))
    peer = f"mdpsolver ({method}), solving alone"
    yield Race("the optimum, model building included", peer, compact, theirs)
    yield Race("the same by RVI", peer, rvi, theirs)

    actions = np.random.default_rng(0).integers(2, size=(20, _ENVS))
    batches = [gym.make_vec(name, _ENVS) for name in ("AoI/TwoPacket-v0", "CartPole-v1")]
    ours, theirs = _medians(
        repeats, *(_stepper(envs, list(actions) * 50, _ENVS) for envs in batches)
    )
    yield Race(f"a step in {_ENVS:,} envs, each", "NumPy vector CartPole-v1", ours, theirs)
    singles = [gym.make(name) for name in ("AoI/TwoPacket-v0", "FrozenLake-v1")]
    moves = actions.ravel()[:30_000].tolist()
    ours, theirs = _medians(repeats, *(_stepper(env, moves, 1) for env in singles))
    yield Race("a step in one env from gym.make", "FrozenLake-v1", ours, theirs)


def _peer_solver(mdp: MDP, method: str, *, parallel: bool = False) -> Callable[[], float]:
    import mdpsolver

    rows = [matrix.tolil() for matrix in mdp.transitions]
    chances = [list(pair) for pair in zip(*(each.data for each in rows), strict=True)]
    columns = [list(pair) for pair in zip(*(each.rows for each in rows), strict=True)]
    best = solve(mdp.system).average_cost

    def timer() -> float:
        model = mdpsolver.model()
        model.mdp(rewards=(-mdp.costs).tolist(), tranMatProbs=chances, tranMatColumns=columns)
        seconds = _seconds(
            lambda: model.solve(
                method, tolerance=_TOLERANCE, criterion="average", parallel=parallel
            )
        )
        found = evaluate(mdp.system, LookupPolicy(mdp.states, np.array(model.getPolicy())))
        if abs(found.average_cost - best) > _TOLERANCE:
            raise ConvergenceError(f"mdpsolver's {method} missed the optimum: try another release.")
        return seconds

    return timer


def _stepper(env: Any, actions: list[Any], copies: int) -> Callable[[], float]:
    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if copies == 1 and (terminated or truncated):
                env.reset()

    env.reset(seed=0)
    return lambda: _seconds(play) / len(actions) / copies


def _scale(repeats: int) -> Iterator[list[str]]:

    def uniform(packets: int, slots: int) -> System:
        law = f"uniform:1-{slots}"
        return System(packets=packets, request_delay=law, update_delay=law)

    def fit_trace() -> None:
        optimum_of.cache_clear()
        zero_waits.cache_clear()
        advise(fit(read_trace(trace), {}, None, "floor"))

    generator = np.random.default_rng(0)
    shapes = (14, 64), (64, 64), (64, 2)
    layers = tuple((generator.normal(size=shape), np.zeros(shape[1])) for shape in shapes)
    network = NetworkPolicy(layers, "tanh", unfamiliar_age=45)
    systems = {
        "solve K = 2, γ = 0.5, μ = 0.02, no cap": System(0.5, 0.02, 2),
        "solve K = 8, γ = 0.2, μ = 0.9, no cap": System(0.2, 0.9, 8),
        "solve K = 2, γ = μ = 0.2, no cap, local": System(0.2, 0.2, 2, information="local"),
        "solve K = 1, both laws 2,000 slots long": uniform(1, 2000),
        "solve K = 2, both laws 40 slots long": uniform(2, 40),
    }
    works: dict[str, Callable[[], Any]] = {name: partial(solve, s) for name, s in systems.items()}
    works["evaluate a 64 × 64 network, 23,576 states"] = partial(evaluate, _SYSTEM, network)
    works["read, fit and replay 1,000,000 rows"] = fit_trace
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder) / "trace.csv"
        delays = generator.lognormal(3, 0.5, 1_000_000)
        trace.write_text("seq,rtt_ms\n" + "".join(f"{i},{d:.3f}\n" for i, d in enumerate(delays)))
        for name, work in works.items():
            yield [name, _time(*_medians(min(repeats, 3), partial(_seconds, work)))]


def _python(*arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=os.environ | environment, encoding="utf-8")


def _build(cap: int, repeats: int) -> list[str]:
    runs = [json.loads(_python("-c", _BUILD, str(cap))) for _ in range(min(repeats, 3))]
    states, seconds, before, peak = np.median(runs, axis=0)
    cells = (
        f"{peak / 1e6:.0f} MB",
        _time(seconds / states),
        f"{(peak - before) / states:.0f} B",
    )
    return [str(cap), f"{states:,.0f}", _time(seconds), *cells]


def _start_up(repeats: int) -> Iterator[list[str]]:
    for typed in "--help", "solve --packets 2 --gamma 0.4 --mu 0.2":
        run = partial(_python, "-m", "aoi_gym", *typed.split())
        yield [f"aoi-gym {typed}", _time(*_medians(repeats, partial(_seconds, run)))]
    start = "import aoi_gym, gymnasium as gym; system = aoi_gym.System(0.4, 0.2, 2, 50); "
    for name, code in _FIRST_USES.items():
        with tempfile.TemporaryDirectory() as cache:
            run = partial(_python, "-c", start + code, NUMBA_CACHE_DIR=cache)
            cold, warm = _seconds(run), _seconds(run)
        yield [f"compiling for {name}, once an install", _time(max(cold - warm, 1e-9))]
