"""Offline RL: record reference policies as a Minari data set, and learn from that alone.

The learner is fitted Q-iteration on a table, held to actions that the data shows often enough.
Needs the extra ``examples``.
"""

import argparse
import os
import tempfile
import warnings
from collections import defaultdict

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer

import aoi_gym
from aoi_gym import policies

DATASET_ID = "aoi/two-packet-v0"
EPISODE_SLOTS = 1000
DISCOUNT = 0.95
MIN_VISITS = 30

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_500_000, help="env steps to record")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

# The data set is never uploaded, and is deleted at the end unless you name a folder.
scratch = tempfile.TemporaryDirectory()
os.environ.setdefault("MINARI_DATASETS_PATH", scratch.name)


def play(system: aoi_gym.System, num_envs: int) -> dict[str, np.ndarray]:
    """One episode in each env. The envs take turns among three policies, none of them optimal.

    Returns:
        Arrays by name, whose first axis is the env and whose second is the slot.
    """
    behaviours = policies.zero_wait_1(system), policies.zero_wait_2(system), policies.random(system)
    behaviour_of_env = np.arange(num_envs) % len(behaviours)
    generator = np.random.default_rng(arguments.seed)
    envs = gym.make_vec("AoI/TwoPacket-v0", num_envs, system=system, strict=True)
    observations, info = envs.reset(seed=arguments.seed * num_envs)
    history = defaultdict(list, observations=[observations], masks=[info["action_mask"]])
    for _ in range(EPISODE_SLOTS):
        answers = [behaviour(observations) for behaviour in behaviours]
        sends = generator.random(num_envs) < np.choose(behaviour_of_env, answers)
        actions = sends * info["action_mask"][:, 1].astype(int)
        observations, rewards, terminated, truncated, info = envs.step(actions)
        history["observations"].append(observations)
        history["masks"].append(info["action_mask"])
        history["actions"].append(actions)
        history["rewards"].append(rewards)
        history["terminations"].append(terminated)
        history["truncations"].append(truncated)
    return {name: np.stack(slots, axis=1) for name, slots in history.items()}


def record(system: aoi_gym.System) -> None:
    num_episodes = max(arguments.steps // EPISODE_SLOTS, 1)
    history = play(system, num_episodes)
    episodes = [
        EpisodeBuffer(
            observations=history["observations"][episode],
            actions=history["actions"][episode],
            rewards=history["rewards"][episode],
            terminations=history["terminations"][episode],
            truncations=history["truncations"][episode],
            infos={"action_mask": history["masks"][episode]},
        )
        for episode in range(num_episodes)
    ]
    env = gym.make("AoI/TwoPacket-v0", system=system)
    # Minari asks for the author and links that a published data set should have.
    warnings.filterwarnings("ignore", "`.*` is set to None")
    minari.create_dataset_from_buffers(
        DATASET_ID, episodes, env, algorithm_name="reference policies"
    )


if DATASET_ID not in minari.list_local_datasets():
    record(aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50))
dataset = minari.load_dataset(DATASET_ID, download=False)

# Each observation becomes a state, numbered in the order in which the data first shows them.
state_of: dict[bytes, int] = {}
mask_of = {}
transitions = []
episode_rewards = []
for episode in dataset:
    path = [state_of.setdefault(row.tobytes(), len(state_of)) for row in episode.observations]
    mask_of.update(zip(path, episode.infos["action_mask"], strict=True))
    transitions.append([path[:-1], episode.actions, path[1:]])
    episode_rewards.append(episode.rewards)
states, actions, next_states = np.concatenate(transitions, axis=1)
masks = np.array([mask_of[state] for state in range(len(state_of))], bool)


def sum_by_state_and_action(values: np.ndarray) -> np.ndarray:
    """From one value for each step of the data to an array of shape (states, actions)."""
    return np.bincount(2 * states + actions, values, masks.size).reshape(masks.shape)


visits = sum_by_state_and_action(np.ones(len(states)))
reward_sums = sum_by_state_and_action(np.concatenate(episode_rewards))
# Where the data is too thin to choose, the commonest action stands.
is_commonest = visits == visits.max(axis=1, keepdims=True)
trusted = masks & ((visits >= MIN_VISITS) | is_commonest)
q = np.zeros(masks.shape)
for _ in range(200):
    next_value_sums = sum_by_state_and_action(q.max(axis=1)[next_states])
    targets = (reward_sums + DISCOUNT * next_value_sums) / np.maximum(visits, 1)
    q = np.where(trusted, targets, -np.inf)


def policy(observations: np.ndarray) -> np.ndarray:
    """In a state that the data never shows, it sends, and so cannot wait for ever."""
    rows = np.array([state_of.get(row.tobytes(), -1) for row in observations])
    return np.where(rows < 0, 1, q[rows].argmax(axis=1))


# The data set knows its env, and so the system to score on.
result = aoi_gym.evaluate(dataset.recover_environment().unwrapped.system, policy)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
