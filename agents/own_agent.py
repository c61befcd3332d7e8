"""Your own agent: a function from a task to a policy.

This one tries thresholds on the age and keeps the one with the best total reward. Run this file,
or put it in a benchmark with: aoi-gym bench --agent agents/own_agent.py:search
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import aoi_gym

THRESHOLDS = range(1, 13)
COPIES = 100


def search(task: Any) -> Callable[[np.ndarray], np.ndarray]:
    envs = task.make_vec(COPIES, max_episode_steps=None)
    slots = task.steps // (len(THRESHOLDS) * COPIES)
    totals = {}
    for tried, threshold in enumerate(THRESHOLDS, 1):
        # With one seed, every threshold meets the same link randomness.
        observations, _ = envs.reset(seed=task.seed * COPIES)
        policy, totals[threshold] = send_from(threshold), 0.0
        for _ in range(slots):
            observations, rewards, _, _, _ = envs.step(policy(observations))
            totals[threshold] += rewards.sum()
        best = send_from(max(totals, key=totals.get))
        task.report(tried * slots * COPIES, best)
    return best


def send_from(age: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda observations: observations[:, 0] >= age


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12_000_000, help="env steps")
    system = aoi_gym.System(gamma=1, mu=0.1, packets=1, age_cap=100)
    result = aoi_gym.train(system, search, steps=parser.parse_args().steps).result
    print(f"average age {result.average_age:.4f}, score {result.score:.3f}, {result.thresholds}")
