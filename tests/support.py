"""What several test files share."""

import socket
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import strategies as st

from aoi_gym import System
from aoi_gym.loading import load_named

ROOT = Path(__file__).parents[1]
# The scripts in agents/ that make test-examples runs, since make test lacks their libraries.
OTHER_LIBRARIES = "minari_offline", "sbx_ppo", "tianshou_ppo", "torchrl_ppo", "zoo_ppo"
DATA = ROOT / "tests" / "data"
AOI_GYM = [sys.executable, "-m", "aoi_gym"]
Machine = load_named(f"{ROOT}/agents/machine.py:Machine")
BURSTY = [0.8, *[0] * 8, 0.2]

rates = st.integers(20, 100).map(lambda hundredths: hundredths / 100)
weights = st.lists(st.integers(0, 4), min_size=1, max_size=4).filter(any)
tables = weights.map(lambda each: [weight / sum(each) for weight in each])
links = rates.map(lambda rate: f"geometric:{rate}") | tables
systems = st.builds(
    System,
    request_delay=links,
    update_delay=links,
    packets=st.integers(1, 3),
    age_cap=st.integers(1, 14),
    penalty=st.sampled_from(["linear", "quadratic", "exp:0.2", "deadline:4"]),
    request_cost=st.sampled_from([0, 0, 0.5, 4, 60]),
)


def run_in_envs(system, policy, slots=1500, copies=400, wrap=lambda envs: envs):
    """Each copy's mean cost and mean regret in the vector env, after a warm-up."""
    envs = wrap(gym.make_vec("AoI/KPacket-v0", copies, system=system, max_episode_steps=None))
    observations, _ = envs.reset(seed=0)
    generator, totals = np.random.default_rng(0), np.zeros((2, copies))
    for slot in range(-120, slots):
        observations, rewards, _, _, info = envs.step(
            generator.random(copies) < policy(observations)
        )
        totals += np.array([-rewards, info.get("regret", 0 * rewards)]) * (slot >= 0)
    return totals / slots


def assert_mean(samples, expected, slack=1e-9):
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    assert abs(samples.mean() - expected) <= 4.5 * error + slack


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def limit_from_start(matrix):
    """A second method: square the lazy chain until it stands still."""
    lazy = (matrix + np.eye(len(matrix))) / 2
    for _ in range(50):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    return lazy[0]


def close_to(value, digits=6):
    return pytest.approx(value, rel=10.0**-digits, abs=0)
