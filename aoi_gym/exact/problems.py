"""The one place that asks which kind a problem is."""

import copy
import pickle
from collections import OrderedDict
from typing import Any

from aoi_gym.arrays import Ints
from aoi_gym.errors import InputError
from aoi_gym.exact.system_view import SystemView
from aoi_gym.exact.view import View
from aoi_gym.mdp.batch import Batch
from aoi_gym.mdp.model import Model, attributes_of
from aoi_gym.mdp.model_data import model_from_data
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_from_dict

Problem = System | Model

# The listings of the models last used are kept, up to this many states in all.
_KEPT_STATES = 2_000_000
_models: OrderedDict[Any, Any] = OrderedDict()


def view_of(problem: Problem | View) -> View:
    """The view of a problem. A view is returned as it is."""
    if isinstance(problem, View):
        return problem
    if isinstance(problem, System):
        return SystemView(problem)
    if not isinstance(problem, Model):
        is_class = isinstance(problem, type) and issubclass(problem, Model)
        fix = "call the class" if is_class else "give an aoi_gym.System or an aoi_gym.Model"
        raise InputError(f"system is {problem!r:.60}: {fix}, as in env.unwrapped.system.")
    from aoi_gym.exact.model_view import ModelView

    key = type(problem), _frozen(attributes_of(problem))
    if key not in _models:
        # A copy, as a model that is not frozen may be changed later.
        _models[key] = ModelView(copy.copy(problem))
        while sum(len(view.enumeration.states) + 1000 for view in _models.values()) > _KEPT_STATES:
            _models.popitem(last=False)
    _models.move_to_end(key)
    return _models[key]


def batch_of(problem: Problem, keys: Ints) -> Batch:
    """One copy of the problem for each key."""
    return view_of(problem).batch(keys)


def problem_to_dict(problem: Problem) -> dict[str, Any]:
    """A system's fields, or a model's ``model``, ``fields`` and perhaps ``source``."""
    return problem._as_data()


def problem_from_dict(content: Any) -> Problem:
    """The reverse. For a user's model, this imports the file or module that the data names."""
    if not (isinstance(content, dict) and "model" in content):
        return system_from_dict(content)
    name, fields = content["model"], content.get("fields", {})
    if not (isinstance(name, str) and isinstance(fields, dict)):
        raise InputError(f"The model is {content!r:.80}: give its name, and its fields by name.")
    return model_from_data(content)


def _frozen(value: Any) -> Any:
    """A key that is equal for equal values, even where they are lists, dicts or arrays."""
    if isinstance(value, dict):
        return tuple((key, _frozen(entry)) for key, entry in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    if value is None or isinstance(value, int | float | str):
        return value
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        # The view's copy of the model keeps the value alive, so no other takes its id.
        return id(value)
