"""What ``aoi-gym lab`` tells the lab, which runs in another process."""

import os
import pickle
from functools import cache
from typing import Any

from aoi_gym.exact.problems import scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.imported.envs import model_of_env_named
from aoi_gym.mdp.definition.model_data import model_named
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_from_dict


def initial_system() -> System:
    """Where the sliders start."""
    return system_from_dict(_settings()["system"])


def has_own_problem() -> bool:
    return bool(_settings()["model"] or _settings()["env"])


@cache
def own_problem() -> Scorer:
    """The problem of ``--model`` or ``--env``, under the objective of the flags."""
    settings = _settings()
    make = model_named if settings["model"] else model_of_env_named
    problem = make(settings["model"] or settings["env"], settings["changes"])
    return scorer_of(problem, **settings["objective"])


def _settings() -> dict[str, Any]:
    return pickle.loads(bytes.fromhex(os.environ["AOI_GYM_LAB"]))
