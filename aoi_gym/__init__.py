"""Age-of-information control as an RL benchmark with an exact optimum.

Importing the package registers the Gymnasium environments. Each public name loads on first use,
which keeps Numba, SciPy, Matplotlib and torch out of the import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from aoi_gym import models

if TYPE_CHECKING:
    from aoi_gym import closed_form, policies
    from aoi_gym.bench.study import benchmark
    from aoi_gym.bench.suite import scenario
    from aoi_gym.errors import (
        AoIWarning,
        CapWarning,
        ConvergenceError,
        InputError,
        NotApplicableError,
        TooLargeError,
    )
    from aoi_gym.exact.evaluation import Evaluation, evaluate
    from aoi_gym.exact.indices import whittle_indices
    from aoi_gym.exact.solving import build_mdp, regret, solve
    from aoi_gym.fleet.definition import Fleet
    from aoi_gym.imported.arrays import from_arrays
    from aoi_gym.imported.envs import from_gymnasium
    from aoi_gym.learn.loop import Run
    from aoi_gym.learn.runs import load_policy
    from aoi_gym.learn.task import Task
    from aoi_gym.learn.train import train
    from aoi_gym.mdp.definition.model import Chance, Chart, EpisodicModel, Model
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.report.structure import thresholds_along
    from aoi_gym.report.sweep import sweep
    from aoi_gym.solution import Solution
    from aoi_gym.stored_problems import load_system, save_system
    from aoi_gym.two_way.delay import Delay
    from aoi_gym.two_way.system import System

__version__ = "0.3.0"

__all__ = [
    "MDP",
    "AoIWarning",
    "CapWarning",
    "Chance",
    "Chart",
    "ConvergenceError",
    "Delay",
    "EpisodicModel",
    "Evaluation",
    "Fleet",
    "InputError",
    "Model",
    "NotApplicableError",
    "Run",
    "Solution",
    "System",
    "Task",
    "TooLargeError",
    "benchmark",
    "build_mdp",
    "closed_form",
    "evaluate",
    "from_arrays",
    "from_gymnasium",
    "load_policy",
    "load_system",
    "models",
    "policies",
    "regret",
    "save_system",
    "scenario",
    "solve",
    "sweep",
    "thresholds_along",
    "train",
    "whittle_indices",
]

_SUBMODULES = ("closed_form", "envs", "policies")
# The module that defines each public name.
_MODULE_OF = {
    "MDP": "aoi_gym.mdp.explicit",
    "AoIWarning": "aoi_gym.errors",
    "CapWarning": "aoi_gym.errors",
    "Chance": "aoi_gym.mdp.definition.model",
    "Chart": "aoi_gym.mdp.definition.model",
    "ConvergenceError": "aoi_gym.errors",
    "Delay": "aoi_gym.two_way.delay",
    "EpisodicModel": "aoi_gym.mdp.definition.model",
    "Evaluation": "aoi_gym.exact.evaluation",
    "Fleet": "aoi_gym.fleet.definition",
    "InputError": "aoi_gym.errors",
    "Model": "aoi_gym.mdp.definition.model",
    "NotApplicableError": "aoi_gym.errors",
    "Run": "aoi_gym.learn.loop",
    "Solution": "aoi_gym.solution",
    "System": "aoi_gym.two_way.system",
    "Task": "aoi_gym.learn.task",
    "TooLargeError": "aoi_gym.errors",
    "benchmark": "aoi_gym.bench.study",
    "build_mdp": "aoi_gym.exact.solving",
    "evaluate": "aoi_gym.exact.evaluation",
    "from_arrays": "aoi_gym.imported.arrays",
    "from_gymnasium": "aoi_gym.imported.envs",
    "load_policy": "aoi_gym.learn.runs",
    "load_system": "aoi_gym.stored_problems",
    "regret": "aoi_gym.exact.solving",
    "save_system": "aoi_gym.stored_problems",
    "scenario": "aoi_gym.bench.suite",
    "solve": "aoi_gym.exact.solving",
    "sweep": "aoi_gym.report.sweep",
    "thresholds_along": "aoi_gym.report.structure",
    "train": "aoi_gym.learn.train",
    "whittle_indices": "aoi_gym.exact.indices",
}


def __getattr__(name: str) -> Any:
    """Python calls this for a name that the package lacks, and so it is imported on first use."""
    if name in _SUBMODULES:
        return import_module(f"aoi_gym.{name}")
    if name in _MODULE_OF:
        return getattr(import_module(_MODULE_OF[name]), name)
    raise AttributeError(f"module 'aoi_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


def _register(
    name: str, env: str, vector_env: str, time_limit: int | None = 1000, **kwargs: Any
) -> None:
    """Register ``AoI/<name>-v0``. Its two classes are given as ``module:Class`` in ``envs``."""
    gymnasium.register(
        f"AoI/{name}-v0",
        entry_point=f"aoi_gym.envs.{env}",
        vector_entry_point=f"aoi_gym.envs.{vector_env}",
        kwargs=kwargs,
        max_episode_steps=time_limit,
        # The env checks its own input and call order, and these wrappers would slow each step.
        order_enforce=False,
        disable_env_checker=True,
    )


_register("OnePacket", "single:OnePacketEnv", "vector:OnePacketVectorEnv")
_register("TwoPacket", "single:TwoPacketEnv", "vector:TwoPacketVectorEnv")
_register("KPacket", "single:KPacketEnv", "vector:KPacketVectorEnv")
_register("Model", "model:ModelEnv", "model:ModelVectorEnv")
_register(
    "Episodic", "model:ModelEnv", "model:ModelVectorEnv", time_limit=None, model="FrozenLake-v1"
)
_register("Fleet", "fleet:FleetEnv", "fleet:FleetVectorEnv")
for _name in models.BUILT_IN:
    # The paper's system has its own envs.
    if _name != "TwoWay":
        _limit = 1000 if _name in models.NEVER_ENDING else None
        _register(_name, "model:ModelEnv", "model:ModelVectorEnv", _limit, model=_name)
