import gymnasium as gym
import numpy as np
import pytest

from aoi_gym import InputError, Task
from aoi_gym.envs import ChoiceEnv, Explorer, explorer, random_actions
from aoi_gym.models import Harvesting, RiverSwim


def farthest(step, envs):
    generator = np.random.default_rng(0)
    return max(step(random_actions(envs.masks, generator)).observations.max() for _ in range(500))


def test_it_crosses_a_river_that_random_actions_do_not():
    alone, steered = (ChoiceEnv(RiverSwim(30), 100) for _ in range(2))
    assert farthest(alone.step, alone) < 15
    assert farthest(Explorer(steered).step, steered) == 29


def test_it_steers_a_quarter_of_the_copies_by_allowed_actions_and_then_stops(monkeypatch):
    # So it also starts its counts afresh, many times.
    monkeypatch.setattr(explorer, "MOST_TRANSITIONS", 50)
    envs = ChoiceEnv(Harvesting(), 40, budget=100_000)
    steering, ever = Explorer(envs, seed=1), np.zeros(40, bool)
    while envs.remaining > 0.5:
        exploring, masks = steering.exploring, envs.masks
        assert exploring.sum() == 10 * (envs.remaining > 0.55)
        steering.step(np.zeros(40, int))
        assert not steering.actions[~exploring].any()
        assert masks[np.arange(40), steering.actions].all()
        ever |= exploring
    assert ever.sum() > 20


def test_bad_input_is_named():
    with pytest.raises(InputError, match="give a ChoiceEnv"):
        Explorer(gym.make("AoI/OnePacket-v0"))
    with pytest.raises(InputError, match=r"shape \(8,\)"):
        Explorer(ChoiceEnv(RiverSwim(), 8)).step([0])


@pytest.mark.slow
def test_a_vec_env_shows_a_change_of_copy_as_a_truncation():
    from aoi_gym.neural import CentredVecEnv

    task = Task(RiverSwim(12), 60_000, 0)
    envs = CentredVecEnv(task, rounds=600, explore=True)
    bank, far_starts = envs.reset(), 0
    while envs.remaining:
        features, _, dones, infos = envs.step(np.zeros(envs.num_envs, int))
        # Swimming left never leads further from the bank, so only a change of copy can.
        further = features[:, 0] > bank[:, 0]
        assert dones[further].all()
        for copy in np.flatnonzero(dones):
            assert infos[copy]["TimeLimit.truncated"]
            assert infos[copy]["terminal_observation"][0] <= bank[copy, 0]
        bank, far_starts = features, far_starts + further.sum()
    assert far_starts > 20 and task.steps_used == 60_000
