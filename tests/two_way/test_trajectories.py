"""Seeded trajectories are part of an env's ID. The digests were recorded from version 0.1.0."""

import hashlib

import gymnasium as gym
import numpy as np
import pytest

import aoi_gym  # noqa: F401

DELAYS = {"request_delay": "uniform:1-3", "update_delay": [0.8, 0, 0, 0, 0.2]}
SYSTEMS = {
    "one": {"packets": 1},
    "two": {"packets": 2, "mu": 0.2, "age_cap": 12},
    "three": {"packets": 3, "age_cap": None, "penalty": "quadratic", "request_cost": 0.5},
    "local": {"packets": 2, "information": "local", "age_cap": 9},
    "delays": {"packets": 2, **DELAYS},
    "one delay": {"packets": 1, "update_delay": "fixed:3"},
    "local delays": {"packets": 3, "information": "local", **DELAYS},
    "many": {"packets": 20, "gamma": 0.9},
}
# None is the single env. A large batch is compiled for its own kind of system.
COPIES = None, 5, 1030
DIGESTS = {
    "one": ("eeb5232771", "46f221e535", "6d1523a8bb"),
    "two": ("563a8677ac", "4ba43c8147", "91bc7eeaf7"),
    "three": ("8be5bab759", "1ecf8f88fb", "3a63fb3fa6"),
    "local": ("a23eccc3bc", "5a78e92bfc", "efbc9b2253"),
    "delays": ("e1051df904", "aaa2fde8e5", "689674ed2b"),
    "one delay": ("97cbaae55b", "277f7f7461", "32ec6e6f01"),
    "local delays": ("99a4ba6916", "ba57079814", "a327f5f4a2"),
    "many": ("b0a9d70bcb", "8f4ab38797", "b45365b08c"),
}


def digest(fields, copies):
    """Of all that an env returns, under a fixed pattern of actions."""
    if copies:
        env = gym.make_vec("AoI/KPacket-v0", copies, max_episode_steps=70, **fields)
    else:
        env = gym.make("AoI/KPacket-v0", **fields)
    observation, _ = env.reset(seed=3)
    total = hashlib.sha256(observation.tobytes())
    for slot in range(100 if copies else 500):
        actions = (slot * slot + slot // 3 + np.arange(copies or 1)) % 5 < 3
        *outcome, info = env.step(actions if copies else int(actions[0]))
        for part in *outcome, info["action_mask"], info["action_masked"]:
            total.update(np.asarray(part).tobytes())
    return total.hexdigest()[:10]


@pytest.mark.parametrize("name", SYSTEMS)
def test_seeded_trajectories_have_not_changed(name):
    assert tuple(digest(SYSTEMS[name], copies) for copies in COPIES) == DIGESTS[name]
