"""Offline RL: record reference policies as a Minari data set, and learn from that alone.

The learner is fitted Q-iteration on a table, held to actions that the data shows often enough.
Needs the extra ``examples``.
"""

import argparse
import os
import tempfile
import warnings

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer

import aoi_gym
from aoi_gym import policies

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_500_000, help="env steps to record")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

NAME, LENGTH, DISCOUNT, FEWEST_VISITS = "aoi/two-packet-v0", 1000, 0.95, 30
# The data set stays on this machine, and is deleted at the end unless you name a folder.
scratch = tempfile.TemporaryDirectory()
os.environ.setdefault("MINARI_DATASETS_PATH", scratch.name)


def record(system: aoi_gym.System) -> None:
    """An equal share of episodes from each of three policies, none of them optimal."""
    teachers = policies.zero_wait_1(system), policies.zero_wait_2(system), policies.random(system)
    copies = max(arguments.steps // LENGTH, 1)
    envs = gym.make_vec("AoI/TwoPacket-v0", copies, system=system, strict=True)
    generator = np.random.default_rng(arguments.seed)
    observations, info = envs.reset(seed=arguments.seed * copies)
    seen, played = [(observations, info["action_mask"])], []
    for _ in range(LENGTH):
        chances = np.choose(np.arange(copies) % 3, [each(observations) for each in teachers])
        actions = (generator.random(copies) < chances) * info["action_mask"][:, 1].astype(int)
        observations, rewards, terminated, truncated, info = envs.step(actions)
        seen.append((observations, info["action_mask"]))
        played.append((actions, rewards, terminated, truncated))
    columns = [np.stack(each, 1) for rows in (seen, played) for each in zip(*rows, strict=True)]
    episodes = [
        EpisodeBuffer(None, None, None, observations, *rest, infos={"action_mask": masks})
        for observations, masks, *rest in zip(*columns, strict=True)
    ]
    env = gym.make("AoI/TwoPacket-v0", system=system)
    # Minari asks for the author and links that a published data set should have.
    warnings.filterwarnings("ignore", "`.*` is set to None")
    minari.create_dataset_from_buffers(NAME, episodes, env, algorithm_name="reference policies")


if NAME not in minari.list_local_datasets():
    record(aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50))
data = minari.load_dataset(NAME, download=False)

numbers: dict[bytes, int] = {}
allowed, moves, rewards = {}, [], []
for episode in data:
    path = [numbers.setdefault(row.tobytes(), len(numbers)) for row in episode.observations]
    allowed.update(zip(path, episode.infos["action_mask"], strict=True))
    moves.append([path[:-1], episode.actions, path[1:]])
    rewards.append(episode.rewards)
states, actions, following = np.concatenate(moves, axis=1)
masks = np.array([allowed[number] for number in range(len(numbers))], bool)


def total(values: np.ndarray | None = None) -> np.ndarray:
    """The sum over the data, for each state and action."""
    return np.bincount(2 * states + actions, values, masks.size).reshape(masks.shape)


visits, gains = total(), total(np.concatenate(rewards))
# Where the data is too thin to choose, the commonest action stands.
trusted = masks & ((visits >= FEWEST_VISITS) | (visits == visits.max(axis=1, keepdims=True)))
q = np.zeros(masks.shape)
for _ in range(200):
    backed_up = (gains + DISCOUNT * total(q.max(axis=1)[following])) / np.maximum(visits, 1)
    q = np.where(trusted, backed_up, -np.inf)


def policy(observations: np.ndarray) -> np.ndarray:
    """In a state that the data never shows, it sends, and so cannot wait for ever."""
    found = np.array([numbers.get(row.tobytes(), -1) for row in observations])
    return np.where(found < 0, 1, q[found].argmax(axis=1))


# The data set knows its env, and so the system to score on.
result = aoi_gym.evaluate(data.recover_environment().unwrapped.system, policy)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
