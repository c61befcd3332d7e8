"""Making the parts of a problem, by its kind, and an objective from its keywords.

Each kind is imported when it is first met. So a system does not wait for SciPy's sparse algebra,
nor a model for the system's compiled code.
"""

import copy
import math
from collections import OrderedDict
from functools import lru_cache
from typing import Any

import gymnasium as gym

from aoi_gym.errors import InputError, check_whole, is_number
from aoi_gym.exact.evaluator import Evaluator
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.objectives.base import Objective
from aoi_gym.exact.scorer import Scorer
from aoi_gym.exact.solver import Solver
from aoi_gym.fleet.definition import Fleet
from aoi_gym.mdp.definition.model import Model
from aoi_gym.solution import DEFAULT_OPTIONS, SolverOptions
from aoi_gym.two_way.system import System
from aoi_gym.views.base import View

Problem = System | Model | Fleet
# What a user may give for one: also an env that ``from_gymnasium`` takes.
ProblemOrEnv = Problem | gym.Env

# The views of models that have a cache key are kept, up to this many states in all.
_MAX_CACHED_STATES = 2_000_000
_cached_views: OrderedDict[Any, Any] = OrderedDict()


def view_of(problem: ProblemOrEnv | View) -> View:
    """The view of a problem. A view is returned as it is.

    A user's model gets a new view, which enumerates its states again: nothing short of that shows
    whether its code has changed. So make the view once, where the user's call arrives, and pass it
    down.
    """
    if isinstance(problem, View):
        return problem
    if isinstance(problem, System):
        from aoi_gym.views.system import SystemView

        return SystemView(problem)
    if isinstance(problem, Model):
        return _view_of_model(problem)
    if isinstance(problem, Fleet):
        # A fleet of plain systems always acts alike, so its simulated baselines can be kept.
        is_plain = all(isinstance(m, System) and not callable(m.penalty) for m in problem.members)
        return _kept_view_of_fleet(problem) if is_plain else _view_of_fleet(problem)
    is_our_env = hasattr(getattr(problem, "unwrapped", None), "system")
    if isinstance(problem, gym.Env) and not is_our_env:
        from aoi_gym.imported.envs import from_gymnasium

        return _view_of_model(from_gymnasium(problem))
    fix = "give an aoi_gym.System, Model or Fleet, "
    fix += (
        "as in env.unwrapped.system, and any other time limit as horizon"
        if is_our_env
        else "or one env, as gym.make returns it"
    )
    is_class = isinstance(problem, type) and issubclass(problem, Model)
    raise InputError(f"system is {problem!r:.60}: {'call the class' if is_class else fix}.")


def _view_of_fleet(fleet: Fleet) -> View:
    from aoi_gym.views.fleet import FleetView

    return FleetView(fleet, view_of)


_kept_view_of_fleet = lru_cache(maxsize=4)(_view_of_fleet)


def _view_of_model(model: Model) -> View:
    from aoi_gym.views.model import ModelView

    # The view gets a copy, as a model that is not frozen may be changed later.
    if model.cache_key() is None:
        return ModelView(copy.copy(model))
    key = type(model), model.cache_key()
    try:
        hash(key)
    except TypeError:
        raise InputError(
            f"{type(model).__name__}.cache_key returned {key[1]!r:.60}, which is unhashable: "
            "return a tuple of plain values, or None."
        ) from None
    view = _cached_views.pop(key, None) or ModelView(copy.copy(model))
    while sum(map(_weight, _cached_views.values())) > _MAX_CACHED_STATES:
        _cached_views.popitem(last=False)
    _cached_views[key] = view
    return view


def _weight(view: Any) -> int:
    """A view's states, and 1,000 more so that small ones cannot pile up without end."""
    return len(view.enumeration.states) + 1000


def solver_of(problem: ProblemOrEnv | View) -> Solver:
    view: Any = view_of(problem)
    if view.solver:
        return view.solver
    if isinstance(view.problem, System):
        from aoi_gym.exact.system.solver import SystemSolver

        view.solver = SystemSolver(view.problem)
    elif isinstance(view.problem, Model):
        from aoi_gym.exact.model.solver import ModelSolver

        view.solver = ModelSolver(view.problem, view.enumeration)
    else:
        from aoi_gym.exact.fleet.solver import FleetSolver

        view.solver = FleetSolver(view, solver_of, evaluator_of)
    return view.solver


def evaluator_of(problem: ProblemOrEnv | View) -> Evaluator:
    view = view_of(problem)
    if view.evaluator:
        return view.evaluator
    if isinstance(view.problem, System):
        from aoi_gym.exact.system.evaluator import SystemEvaluator

        # It has nothing to keep, and a view that does not refer back to it is freed sooner.
        return SystemEvaluator(view, solver_of(view))
    if isinstance(view.problem, Model):
        from aoi_gym.exact.model.evaluator import ModelEvaluator

        view.evaluator = ModelEvaluator(view, solver_of(view))
    else:
        from aoi_gym.exact.fleet.evaluator import FleetEvaluator

        view.evaluator = FleetEvaluator(view, solver_of(view))
    return view.evaluator


def objective_of(
    view: View, limits: Any = None, discount: Any = None, horizon: Any = None
) -> Objective:
    """From the keywords of ``solve`` and ``evaluate``, and the problem's own time limit."""
    if horizon is None:
        horizon = view.time_limit
    elif is_number(horizon) and horizon == math.inf:
        horizon = None
    else:
        horizon = check_whole("horizon", horizon, 1)

    # These imports load SciPy's sparse algebra and optimisers, which a plain solve seldom needs.
    if limits is not None and limits != {}:
        from aoi_gym.exact.objectives.limited import Limited

        opening, reason = f"limits is {limits!r:.60}", "as limits are on long-run averages"
        if view.ends:
            raise InputError(f"{opening}, and {view.name} ends: drop them, {reason}.")
        for name, value in ("discount", discount), ("horizon", horizon):
            if value is not None:
                raise InputError(f"{opening} and {name} is {value!r}: give one, {reason}.")
        return Limited(limits)
    if horizon or view.ends:
        from aoi_gym.exact.objectives.horizon import Horizon, Total

        discount = 1.0 if discount is None else discount
        return Horizon(discount, horizon=horizon) if horizon else Total(discount)
    if discount is not None:
        from aoi_gym.exact.objectives.discounted import Discounted

        return Discounted(discount)
    return AVERAGE


def keywords_of(scorer: Scorer) -> dict[str, Any]:
    """The reverse: the fewest keywords that state a scorer's objective. Its problem's has none."""
    objective = scorer.objective
    keywords: dict[str, Any] = {}
    if objective.limits:
        keywords["limits"] = dict(sorted(objective.limits.items()))
    if objective.discount < 1:
        keywords["discount"] = objective.discount
    if objective.horizon != scorer.view.time_limit:
        keywords["horizon"] = objective.horizon or math.inf
    return keywords


def scorer_of(
    problem: ProblemOrEnv | View | Scorer,
    objective: Objective | None = None,
    options: SolverOptions = DEFAULT_OPTIONS,
    **keywords: Any,
) -> Scorer:
    """A problem under an objective, or under the one that these keywords state.

    A scorer is returned as it is, with its own objective.
    """
    if isinstance(problem, Scorer):
        return problem
    view = view_of(problem)
    return Scorer(evaluator_of(view), objective or objective_of(view, **keywords), options)
