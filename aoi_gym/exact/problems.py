"""What the layers above may ask of any problem, without knowing its kind."""

from aoi_gym.arrays import Ints
from aoi_gym.mdp.batch import Batch
from aoi_gym.two_way.batch import SystemBatch
from aoi_gym.two_way.system import System

Problem = System


def batch_of(problem: Problem, keys: Ints) -> Batch:
    """One copy of the problem for each key."""
    return SystemBatch(problem, keys)
