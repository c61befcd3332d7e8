"""Age-of-information control as an RL benchmark with an exact optimum.

Importing the package registers the Gymnasium environments. Each public name loads on first use,
which keeps Numba, SciPy, Matplotlib and torch out of the import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from aoi_gym import closed_form, policies
    from aoi_gym.errors import (
        CapWarning,
        ConvergenceError,
        InputError,
        NotApplicableError,
        TooLargeError,
    )
    from aoi_gym.exact.evaluation import Evaluation, evaluate
    from aoi_gym.exact.regrets import regret
    from aoi_gym.exact.solver import solve
    from aoi_gym.learn.runs import load_policy
    from aoi_gym.learn.train import train
    from aoi_gym.solution import Solution
    from aoi_gym.two_way.delay import Delay
    from aoi_gym.two_way.explicit import MDP, build_mdp
    from aoi_gym.two_way.system import System
    from aoi_gym.two_way.system_file import load_system, save_system

__version__ = "0.1.0"

__all__ = [
    "MDP",
    "CapWarning",
    "ConvergenceError",
    "Delay",
    "Evaluation",
    "InputError",
    "NotApplicableError",
    "Solution",
    "System",
    "TooLargeError",
    "build_mdp",
    "closed_form",
    "evaluate",
    "load_policy",
    "load_system",
    "policies",
    "regret",
    "save_system",
    "solve",
    "train",
]

_MODULES = "closed_form", "envs", "policies"
_NAMES = {
    "exact.evaluation": ("Evaluation", "evaluate"),
    "two_way.explicit": ("MDP", "build_mdp"),
    "exact.regrets": ("regret",),
    "solution": ("Solution",),
    "exact.solver": ("solve",),
    "learn.runs": ("load_policy",),
    "learn.train": ("train",),
    "two_way.delay": ("Delay",),
    "errors": (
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


for _name in ("OnePacket", "TwoPacket", "KPacket"):
    gymnasium.register(
        f"AoI/{_name}-v0",
        entry_point=f"aoi_gym.envs.single:{_name}Env",
        vector_entry_point=f"aoi_gym.envs.vector:{_name}VectorEnv",
        max_episode_steps=1000,
        # The env checks its own input and call order, and these wrappers would slow each step.
        order_enforce=False,
        disable_env_checker=True,
    )
