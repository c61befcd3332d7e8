"""The one place that asks which kind a problem is."""

import copy
from collections import OrderedDict
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.exact.criterion import Criterion
from aoi_gym.exact.system_view import SystemView
from aoi_gym.exact.view import View
from aoi_gym.mdp.model import Model
from aoi_gym.mdp.model_data import model_from_data
from aoi_gym.solution import SolverOptions
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_from_dict

Problem = System | Model

# The views of models that have a cache key are kept, up to this many states in all.
_MAX_CACHED_STATES = 2_000_000
_cached_views: OrderedDict[Any, Any] = OrderedDict()


def view_of(problem: Problem | View) -> View:
    """The view of a problem. A view is returned as it is.

    A user's model gets a new view, which enumerates its states again: nothing short of that shows
    whether its code has changed. So make the view once, where the user's call arrives, and pass it
    down.
    """
    if isinstance(problem, View):
        return problem
    if isinstance(problem, System):
        return SystemView(problem)
    if isinstance(problem, Model):
        return _view_of_model(problem)
    is_class = isinstance(problem, type) and issubclass(problem, Model)
    fix = "call the class" if is_class else "give an aoi_gym.System or an aoi_gym.Model"
    raise InputError(f"system is {problem!r:.60}: {fix}, as in env.unwrapped.system.")


def criterion_of(
    problem: Problem | View | Criterion,
    limits: Any = None,
    discount: Any = None,
    options: SolverOptions | None = None,
) -> Criterion:
    """What to minimise in a problem. A criterion is returned as it is, with its optimum."""
    if isinstance(problem, Criterion):
        return problem
    view = view_of(problem)
    has_limits = limits is not None and limits != {}
    if has_limits and discount is not None:
        raise InputError(
            f"limits is {limits!r:.60} and discount is {discount!r}: give one, as limits are on "
            "long-run averages."
        )
    # These imports load SciPy's sparse algebra and optimisers, which a plain solve seldom needs.
    if has_limits:
        from aoi_gym.exact.limited import Limited

        return Limited(view, limits, options)
    if discount is not None:
        from aoi_gym.exact.discounted import Discounted

        return Discounted(view, discount, options)
    return Criterion(view, options)


def _view_of_model(model: Model) -> View:
    # This import loads SciPy's sparse algebra, which a system seldom needs.
    from aoi_gym.exact.model_view import ModelView

    # The view gets a copy, as a model that is not frozen may be changed later.
    if model.cache_key() is None:
        return ModelView(copy.copy(model))
    key = type(model), model.cache_key()
    if not _is_hashable(key):
        raise InputError(
            f"{type(model).__name__}.cache_key returned {key[1]!r:.60}, which is unhashable: "
            "return a tuple of plain values, or None."
        )
    view = _cached_views.pop(key, None) or ModelView(copy.copy(model))
    while _cached_states() > _MAX_CACHED_STATES:
        _cached_views.popitem(last=False)
    _cached_views[key] = view
    return view


def _is_hashable(key: Any) -> bool:
    try:
        hash(key)
    except TypeError:
        return False
    return True


def _cached_states() -> int:
    """Each view counts for 1,000 more, so that small ones cannot pile up without end."""
    return sum(len(view.enumeration.states) + 1000 for view in _cached_views.values())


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
