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
    from aoi_gym.errors import (
        AoIWarning,
        CapWarning,
        ConvergenceError,
        InputError,
        NotApplicableError,
        TooLargeError,
    )
    from aoi_gym.exact.evaluation import Evaluation, evaluate
    from aoi_gym.exact.solver import build_mdp, regret, solve
    from aoi_gym.learn.loop import Run
    from aoi_gym.learn.runs import load_policy
    from aoi_gym.learn.task import Task
    from aoi_gym.learn.train import train
    from aoi_gym.mdp.chance import Chance
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.mdp.model import Chart, Model
    from aoi_gym.solution import Solution
    from aoi_gym.two_way.delay import Delay
    from aoi_gym.two_way.system import System
    from aoi_gym.two_way.system_file import load_system, save_system

__version__ = "0.2.0"

__all__ = [
    "MDP",
    "AoIWarning",
    "CapWarning",
    "Chance",
    "Chart",
    "ConvergenceError",
    "Delay",
    "Evaluation",
    "InputError",
    "Model",
    "NotApplicableError",
    "Run",
    "Solution",
    "System",
    "Task",
    "TooLargeError",
    "build_mdp",
    "closed_form",
    "evaluate",
    "load_policy",
    "load_system",
    "models",
    "policies",
    "regret",
    "save_system",
    "solve",
    "train",
]

_MODULES = "closed_form", "envs", "policies"
_NAMES = {
    "exact.evaluation": ("Evaluation", "evaluate"),
    "mdp.explicit": ("MDP",),
    "mdp.model": ("Chart", "Model"),
    "solution": ("Solution",),
    "exact.solver": ("build_mdp", "regret", "solve"),
    "mdp.chance": ("Chance",),
    "learn.loop": ("Run",),
    "learn.task": ("Task",),
    "learn.runs": ("load_policy",),
    "learn.train": ("train",),
    "two_way.delay": ("Delay",),
    "errors": (
        "AoIWarning",
        "CapWarning",
        "ConvergenceError",
        "InputError",
        "NotApplicableError",
        "TooLargeError",
    ),
    "two_way.system": ("System",),
    "two_way.system_file": ("load_system", "save_system"),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"aoi_gym.{name}")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(import_module(f"aoi_gym.{module}"), name)
    raise AttributeError(f"module 'aoi_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


def _register(name: str, single: str, vector: str, **kwargs: Any) -> None:
    gymnasium.register(
        f"AoI/{name}-v0",
        entry_point=f"aoi_gym.envs.{single}Env",
        vector_entry_point=f"aoi_gym.envs.{vector}VectorEnv",
        kwargs=kwargs,
        max_episode_steps=1000,
        # The env checks its own input and call order, and these wrappers would slow each step.
        order_enforce=False,
        disable_env_checker=True,
    )


for _name in "OnePacket", "TwoPacket", "KPacket":
    _register(_name, f"single:{_name}", f"vector:{_name}")
_register("Model", "model:Model", "model:Model")
for _name in models.BUILT_IN:
    # The paper's system has its own envs.
    if _name != "TwoWay":
        _register(_name, "model:Model", "model:Model", model=_name)
