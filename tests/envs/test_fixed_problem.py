"""An env's problem is fixed when the env is made."""

import gymnasium as gym
import pytest

from aoi_gym import Fleet, InputError, System, models
from aoi_gym.envs.sb3 import BatchedVecEnv

SYSTEMS = System(0.4, 0.4), System(1, 1)
MODELS = models.RiverSwim(5), models.RiverSwim(6)
FLEETS = Fleet([SYSTEMS[0]] * 2), Fleet([SYSTEMS[1]] * 2)


@pytest.mark.parametrize(
    ("env_id", "keyword", "problems"),
    [
        ("AoI/KPacket-v0", "system", SYSTEMS),
        ("AoI/Model-v0", "model", MODELS),
        ("AoI/Fleet-v0", "fleet", FLEETS),
    ],
)
def test_assigning_another_problem_is_refused(env_id, keyword, problems):
    own, other = problems
    env = gym.make(env_id, **{keyword: own})
    envs = gym.make_vec(env_id, 2, **{keyword: own})
    separate_envs = gym.make_vec(env_id, 2, "sync", **{keyword: own})
    for name in "system", keyword:
        for holder in env.unwrapped, envs:
            with pytest.raises(InputError, match=f"{name} cannot be changed.*make a new env"):
                setattr(holder, name, other)
            setattr(holder, name, own)
            assert getattr(holder, name) == own
        with pytest.raises(InputError, match="make a new env"):
            separate_envs.set_attr(name, other)
    with pytest.raises(InputError, match="make a new env"):
        BatchedVecEnv(own).system = other
