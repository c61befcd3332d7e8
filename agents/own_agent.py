"""Your own agent: a function from a task to a policy.

This one tries thresholds on the age and keeps the one with the best total reward. Run this file,
or put it in a benchmark with: aoi-gym bench --agent agents/own_agent.py:search
"""

import argparse
from collections.abc import Callable

import numpy as np

import aoi_gym

THRESHOLDS = range(1, 13)
NUM_ENVS = 100


def search(task: aoi_gym.Task) -> Callable[[np.ndarray], np.ndarray]:
    """Give each threshold an equal share of the budget, and return the best one's policy."""
    envs = task.make_vec(NUM_ENVS, max_episode_steps=None)
    slots = task.steps // (len(THRESHOLDS) * NUM_ENVS)
    total_rewards = {}
    for tried, threshold in enumerate(THRESHOLDS, 1):
        # With one seed, every threshold meets the same link randomness.
        observations, _ = envs.reset(seed=task.seed * NUM_ENVS)
        policy = send_from(threshold)
        total_rewards[threshold] = 0.0
        for _ in range(slots):
            observations, rewards, _, _, _ = envs.step(policy(observations))
            total_rewards[threshold] += rewards.sum()
        best_threshold = max(total_rewards, key=total_rewards.get)
        best_policy = send_from(best_threshold)
        task.report(tried * slots * NUM_ENVS, best_policy)
    return best_policy


def send_from(age: int) -> Callable[[np.ndarray], np.ndarray]:
    """The policy that sends once the age, which is column 0, has reached this one."""
    return lambda observations: observations[:, 0] >= age


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12_000_000, help="env steps")
    arguments = parser.parse_args()
    system = aoi_gym.System(gamma=1, mu=0.1, packets=1, age_cap=100)
    result = aoi_gym.train(system, search, steps=arguments.steps).result
    print(f"average age {result.average_age:.4f}, score {result.score:.3f}, {result.thresholds}")
