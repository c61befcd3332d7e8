"""Our speed beside that of general solvers and envs, measured in one run."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.errors import require_extra
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.solver import solve
from aoi_gym.learn.policies.network import NetworkPolicy
from aoi_gym.report.text import Table
from aoi_gym.speed.peers import SYSTEM, medians, races, seconds
from aoi_gym.traces.advice import advise
from aoi_gym.traces.fit import fit
from aoi_gym.traces.reading import read_trace
from aoi_gym.two_way.references import zero_waits
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System

# Run in a new process, so that its peak memory is its own.
_BUILD = """
import json, re, sys, time, aoi_gym
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
kind = {"System": lambda cap: aoi_gym.System(0.4, 0.2, 2, cap),
        "Scheduling": lambda cap: aoi_gym.models.Scheduling(age_cap=cap)}[sys.argv[1]]
aoi_gym.build_mdp(kind(5))
before, start = peak(), time.perf_counter()
mdp = aoi_gym.build_mdp(kind(int(sys.argv[2])))
print(json.dumps([len(mdp.states), time.perf_counter() - start, before, peak()]))
"""
_FIRST_USES = {
    "solve": "aoi_gym.solve(system)",
    "evaluate": "aoi_gym.evaluate(system, aoi_gym.policies.zero_wait(system))",
    "one env": "e = gym.make('AoI/TwoPacket-v0'); e.reset(); e.step(1)",
    "vector env": "e = gym.make_vec('AoI/TwoPacket-v0', 2); e.reset(); e.step([0, 1])",
}


def measure_speed(repeats: int) -> Iterator[Table]:
    """Tables of ratios, of scale, and of start-up. Each time is the median of ``repeats``."""
    require_extra("peers", "aoi-gym speed", "mdpsolver")
    rows = [
        [work, peer, _time(ours), _time(theirs), f"{theirs / ours:.3g}×"]
        for work, peer, ours, theirs in races(repeats)
    ]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}."
    yield Table("Against peers, warm", ["work", "peer", "ours", "theirs", "ratio"], rows, machine)
    yield Table("Scale, warm", ["work", "time"], list(_scale(repeats)))
    if sys.platform == "linux":
        header = [
            "problem",
            "cap",
            "states",
            "time",
            "peak memory",
            "time a state",
            "memory a state",
        ]
        sizes = {"System": (50, 100, 200), "Scheduling": (30, 64)}
        built = [_build(kind, cap, repeats) for kind, caps in sizes.items() for cap in caps]
        yield Table("The explicit MDP", header, built)
    yield Table("Start-up, in a new process", ["work", "time"], list(_start_up(repeats)))


def _time(taken: float) -> str:
    unit, size = next(
        u for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if taken >= u[1]
    )
    return f"{taken / size:.3g} {unit}"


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
    works["evaluate a 64 × 64 network, 23,576 states"] = partial(evaluate, SYSTEM, network)
    works["read, fit and replay 1,000,000 rows"] = fit_trace
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder) / "trace.csv"
        delays = generator.lognormal(3, 0.5, 1_000_000)
        trace.write_text("seq,rtt_ms\n" + "".join(f"{i},{d:.3f}\n" for i, d in enumerate(delays)))
        for name, work in works.items():
            yield [name, _time(*medians(min(repeats, 3), partial(seconds, work)))]


def _python(*arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=os.environ | environment, encoding="utf-8")


def _build(kind: str, cap: int, repeats: int) -> list[str]:
    runs = [json.loads(_python("-c", _BUILD, kind, str(cap))) for _ in range(min(repeats, 3))]
    states, taken, before, peak = np.median(runs, axis=0)
    cells = (
        f"{peak / 1e6:.0f} MB",
        _time(taken / states),
        f"{(peak - before) / states:.0f} B",
    )
    return [kind, str(cap), f"{states:,.0f}", _time(taken), *cells]


def _start_up(repeats: int) -> Iterator[list[str]]:
    for typed in "--help", "solve --packets 2 --gamma 0.4 --mu 0.2":
        run = partial(_python, "-m", "aoi_gym", *typed.split())
        yield [f"aoi-gym {typed}", _time(*medians(repeats, partial(seconds, run)))]
    start = "import aoi_gym, gymnasium as gym; system = aoi_gym.System(0.4, 0.2, 2, 50); "
    for name, code in _FIRST_USES.items():
        with tempfile.TemporaryDirectory() as cache:
            run = partial(_python, "-c", start + code, NUMBA_CACHE_DIR=cache)
            cold, warm = seconds(run), seconds(run)
        yield [f"compiling for {name}, once an install", _time(max(cold - warm, 1e-9))]
