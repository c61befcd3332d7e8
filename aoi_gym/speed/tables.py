"""The tables of ``aoi-gym speed``: against peers, at scale, in memory and at start-up."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from aoi_gym.errors import require_extra
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.learn.policies.network import NetworkPolicy
from aoi_gym.report.text import Table
from aoi_gym.speed.episodes import episode_timings
from aoi_gym.speed.peers import peer_timings
from aoi_gym.speed.timing import SYSTEM, median_time, solve_anew, timer_for
from aoi_gym.traces.advice import advise
from aoi_gym.traces.fit import fit
from aoi_gym.traces.reading import read_trace
from aoi_gym.two_way import cache
from aoi_gym.two_way.system import System

# Work that takes seconds is repeated at most this often.
_MAX_SLOW_REPEATS = 3
_SECONDS_BY_UNIT = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}

# These run in a new process, so that its peak memory is their own.
_PEAK_SCRIPT = r"""
import json, re, sys, time
import aoi_gym

def peak_bytes():
    status = open("/proc/self/status").read()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
"""
_ARRAYS_SCRIPT = """
from aoi_gym.speed.episodes import discounted_return, random_arrays

discounted_return(random_arrays(20_000), sys.argv[1])  # Imports and compiles.
arrays = random_arrays(1_000_000)
start = time.perf_counter()
optimum = discounted_return(arrays, sys.argv[1])
print(json.dumps([optimum, time.perf_counter() - start, peak_bytes()]))
"""
_BUILD_MDP_SCRIPT = """
def problem(cap):
    if sys.argv[1] == "System":
        return aoi_gym.System(0.4, 0.2, 2, cap)
    return aoi_gym.models.Scheduling(age_cap=cap)

aoi_gym.build_mdp(problem(cap=5))  # Imports and compiles.
peak_before = peak_bytes()
start = time.perf_counter()
mdp = aoi_gym.build_mdp(problem(cap=int(sys.argv[2])))
elapsed = time.perf_counter() - start
print(json.dumps([len(mdp.states), elapsed, peak_before, peak_bytes()]))
"""
_BUILT_CAPS = {"System": (50, 100, 200), "Scheduling": (30, 64)}

_SET_UP = "import aoi_gym, gymnasium as gym; system = aoi_gym.System(0.4, 0.2, 2, 50); "
_FIRST_USES = {
    "solve": "aoi_gym.solve(system)",
    "evaluate": "aoi_gym.evaluate(system, aoi_gym.policies.zero_wait(system))",
    "one env": "e = gym.make('AoI/TwoPacket-v0'); e.reset(); e.step(1)",
    "vector env": "e = gym.make_vec('AoI/TwoPacket-v0', 2); e.reset(); e.step([0, 1])",
}


def measure_speed(repeats: int) -> Iterator[Table]:
    """Each table, as soon as it is measured. A time is the median of about ``repeats`` runs."""
    require_extra("peers", "aoi-gym speed", "mdpsolver", "quantecon", "markovianbandit")
    slow_repeats = min(repeats, _MAX_SLOW_REPEATS)
    yield _peers_table(repeats)
    yield _scale_table(slow_repeats)
    # Peak memory is read from /proc.
    if sys.platform == "linux":
        yield _explicit_mdp_table(slow_repeats)
        yield _large_arrays_table()
    yield _start_up_table(repeats)


def _peers_table(repeats: int) -> Table:
    rows = [
        [work, peer, _duration(ours), _duration(theirs), f"{theirs / ours:.3g}×"]
        for work, peer, ours, theirs in chain(peer_timings(repeats), episode_timings(repeats))
    ]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}."
    return Table("Against peers, warm", ["work", "peer", "ours", "theirs", "ratio"], rows, machine)


def _scale_table(repeats: int) -> Table:
    systems = {
        "K = 2, γ = 0.5, μ = 0.02, no cap": System(0.5, 0.02, 2),
        "K = 8, γ = 0.2, μ = 0.9, no cap": System(0.2, 0.9, 8),
        "K = 2, γ = μ = 0.2, no cap, local": System(0.2, 0.2, 2, information="local"),
        "K = 1, both delays up to 2,000 slots": _uniform_delays(packets=1, longest=2000),
        "K = 2, both delays up to 40 slots": _uniform_delays(packets=2, longest=40),
    }
    timers = {f"solve {name}": timer_for(solve_anew, system) for name, system in systems.items()}

    generator = np.random.default_rng(0)
    network = _random_network(generator)
    timers["evaluate a 64 × 64 network, 23,576 states"] = timer_for(evaluate, SYSTEM, network)

    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder) / "trace.csv"
        _write_trace(trace, delays=generator.lognormal(3, 0.5, 1_000_000))
        timers["read, fit and replay 1,000,000 rows"] = timer_for(_fit_trace, trace)
        rows = [[work, _duration(median_time(timer, repeats))] for work, timer in timers.items()]
    return Table("Scale, warm", ["work", "time"], rows)


def _uniform_delays(packets: int, longest: int) -> System:
    delay = f"uniform:1-{longest}"
    return System(packets=packets, request_delay=delay, update_delay=delay)


def _random_network(generator: np.random.Generator) -> NetworkPolicy:
    shapes = (14, 64), (64, 64), (64, 2)
    layers = tuple((generator.normal(size=shape), np.zeros(shape[1])) for shape in shapes)
    return NetworkPolicy(layers, "tanh", unfamiliar_age=45)


def _write_trace(path: Path, delays: np.ndarray) -> None:
    lines = [f"{number},{delay:.3f}\n" for number, delay in enumerate(delays)]
    path.write_text("seq,rtt_ms\n" + "".join(lines))


def _fit_trace(path: Path) -> None:
    # Every repeat must solve the fitted system, as a user's one run does.
    cache.clear()
    advise(fit(read_trace(path), {}, None, "floor"))


def _explicit_mdp_table(repeats: int) -> Table:
    header = ["problem", "cap", "states", "time", "peak memory", "time a state", "memory a state"]
    rows = [
        _explicit_mdp_row(problem, cap, repeats)
        for problem, caps in _BUILT_CAPS.items()
        for cap in caps
    ]
    return Table("The explicit MDP", header, rows)


def _explicit_mdp_row(problem: str, cap: int, repeats: int) -> list[str]:
    outputs = [
        _run_python("-c", _PEAK_SCRIPT + _BUILD_MDP_SCRIPT, problem, str(cap))
        for _ in range(repeats)
    ]
    runs = [json.loads(output) for output in outputs]
    states, elapsed, peak_before, peak_after = np.median(runs, axis=0)
    return [
        problem,
        str(cap),
        f"{states:,.0f}",
        _duration(elapsed),
        f"{peak_after / 1e6:.0f} MB",
        _duration(elapsed / states),
        f"{(peak_after - peak_before) / states:.0f} B",
    ]


def _large_arrays_table() -> Table:
    rows = []
    for solver in "aoi-gym", "mpi", "vi":
        optimum, elapsed, peak = json.loads(
            _run_python("-c", _PEAK_SCRIPT + _ARRAYS_SCRIPT, solver)
        )
        name = solver if solver == "aoi-gym" else f"QuantEcon ({solver})"
        rows.append([name, f"{optimum:.6f}", _duration(elapsed), f"{peak / 1e6:.0f} MB"])
    title = "1,000,000 states from arrays, with a discount"
    return Table(title, ["solver", "optimum", "time", "peak memory"], rows)


def _start_up_table(repeats: int) -> Table:
    rows = []
    for arguments in "--help", "solve --packets 2 --gamma 0.4 --mu 0.2":
        timer = timer_for(_run_python, "-m", "aoi_gym", *arguments.split())
        rows.append([f"aoi-gym {arguments}", _duration(median_time(timer, repeats))])
    for name, code in _FIRST_USES.items():
        with tempfile.TemporaryDirectory() as cache:
            timer = timer_for(_run_python, "-c", _SET_UP + code, NUMBA_CACHE_DIR=cache)
            with_empty_cache = timer()
            with_full_cache = timer()
        compiling = max(with_empty_cache - with_full_cache, 0)
        rows.append([f"compiling for {name}, once an install", _duration(compiling)])
    return Table("Start-up, in a new process", ["work", "time"], rows)


def _run_python(*arguments: str, **environment: str) -> str:
    """What a new Python process prints, given these arguments and extra environment variables."""
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=os.environ | environment, encoding="utf-8")


def _duration(seconds: float) -> str:
    """A time in the largest unit of which it has at least one."""
    unit = next((unit for unit, size in _SECONDS_BY_UNIT.items() if seconds >= size), "ns")
    return f"{seconds / _SECONDS_BY_UNIT[unit]:.3g} {unit}"
