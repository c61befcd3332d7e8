"""Gymnasium environments and wrappers. The Stable-Baselines3 ``VecEnv`` is in ``envs.sb3``."""

from aoi_gym.envs.choices import ChoiceEnv, random_actions
from aoi_gym.envs.explorer import Explorer
from aoi_gym.envs.fleet import FleetEnv
from aoi_gym.envs.model import ModelEnv
from aoi_gym.envs.regret import RecordRegret
from aoi_gym.envs.scales import RewardCentre, survey
from aoi_gym.envs.single import KPacketEnv, OnePacketEnv, TwoPacketEnv
from aoi_gym.envs.wrappers import DictObservation, DiscreteObservation, ScaledObservation

__all__ = [
    "ChoiceEnv",
    "DictObservation",
    "DiscreteObservation",
    "Explorer",
    "FleetEnv",
    "KPacketEnv",
    "ModelEnv",
    "OnePacketEnv",
    "RecordRegret",
    "RewardCentre",
    "ScaledObservation",
    "TwoPacketEnv",
    "random_actions",
    "survey",
]
