"""From the arguments of ``gym.make`` to the view of the problem that an env plays."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.errors import CapWarning, InputError
from aoi_gym.exact.problems import solver_of, view_of
from aoi_gym.fleet.definition import check_fleet
from aoi_gym.fleet.examples import benchmark_fleet
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.definition.model_data import model_named
from aoi_gym.stored_problems import problem_from_dict
from aoi_gym.two_way import cache
from aoi_gym.two_way.system import System, check_system, with_fields
from aoi_gym.views.base import View

DEFAULT_SYSTEM = System(gamma=0.4, mu=0.4, packets=3, age_cap=50)


def system_view(system: Any, fields: dict[str, Any], packets: int | None) -> View:
    """The view for an env of the paper's system.

    Args:
        system: A ``System``, its view, its dict from a spec, or None for the default.
        fields: The fields to change.
        packets: The K that the env is made for, or None if it takes any.
    """
    if system is None:
        system = with_fields(DEFAULT_SYSTEM, packets=packets or DEFAULT_SYSTEM.packets)
    elif isinstance(system, dict):
        system = problem_from_dict(system)
    check_system(_problem_of(system))
    view = _with_fields(view_of(system), fields)
    if packets not in (None, view.problem.packets):
        raise InputError(
            f"packets is {view.problem.packets}, and this env is for {packets}: use AoI/KPacket-v0."
        )
    _warn_of_cap(_cap_advice(view.problem))
    return view


def model_or_env_named(name: str, fields: dict[str, Any]) -> Model:
    """A model by its name, or the model of another library's env by its registered ID."""
    if name not in gym.registry or name.startswith("AoI/"):
        return model_named(name, fields)
    from aoi_gym.imported.envs import model_of_env_named

    return model_of_env_named(name, fields)


def model_and_view(model: Any, fields: dict[str, Any]) -> tuple[Model, View]:
    """The model for an env, and its view.

    Args:
        model: A ``Model``, its view, its name, or its dict from a spec.
        fields: The fields to change.
    """
    if isinstance(model, str):
        model = model_or_env_named(model, fields)
        fields = {}
    elif isinstance(model, dict):
        model = _model_from_spec(model)
    elif isinstance(model, gym.Env):
        model = view_of(model).problem
    if not isinstance(_problem_of(model), Model):
        raise InputError(
            f"model is {model!r:.60}: give an instance of an aoi_gym.Model, as in "
            'gym.make("AoI/Model-v0", model=Machine()). For a System, use AoI/KPacket-v0.'
        )
    view = _with_fields(view_of(model), fields)
    _warn_of_cap(solver_of(view).cap_advice(quick=True))
    # A view holds a copy, and ``env.model`` should be the very object that the user gave.
    return (view.problem if fields else _problem_of(model)), view


def fleet_view(fleet: Any, fields: dict[str, Any]) -> View:
    """From a ``Fleet``, its view, its dict from a spec, or None for the default."""
    if fleet is None:
        fleet = benchmark_fleet(10)
    elif isinstance(fleet, dict):
        fleet = problem_from_dict(fleet)
    check_fleet(_problem_of(fleet))
    return _with_fields(view_of(fleet), fields)


def _model_from_spec(data: dict[str, Any]) -> Any:
    if "model" not in data:
        raise InputError(
            f"model is {data!r:.60}, as when JSON keeps a model's fields and not its class: make "
            'the env with its name, as in model="Fading" or model="file.py:Class".'
        )
    return problem_from_dict(data)


def _problem_of(argument: Any) -> Any:
    return argument.problem if isinstance(argument, View) else argument


def _with_fields(view: View, fields: dict[str, Any]) -> View:
    """The view of the changed problem, which is the same view if each field has its old value."""
    if not fields:
        return view
    # This comes first because it checks the fields.
    changed_problem = view.with_fields(**fields)
    is_unchanged = all(
        hasattr(view.problem, name) and np.array_equal(getattr(view.problem, name), value)
        for name, value in fields.items()
    )
    return view if is_unchanged else view_of(changed_problem)


@cache.cached
def _cap_advice(system: System) -> str | None:
    return solver_of(system).cap_advice(quick=True)


def _warn_of_cap(advice: str | None) -> None:
    if advice:
        warnings.warn(advice, CapWarning, stacklevel=4)
