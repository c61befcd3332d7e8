"""The one place that asks which kind a problem is."""

from functools import lru_cache
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.exact.scorer import Criterion
from aoi_gym.fleet.definition import Fleet
from aoi_gym.mdp.definition.model import Model
from aoi_gym.solution import SolverOptions
from aoi_gym.two_way.system import System
from aoi_gym.views.base import View
from aoi_gym.views.system import SystemView

Problem = System | Model | Fleet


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
        # This import loads SciPy's sparse algebra, which a system seldom needs.
        from aoi_gym.exact.model_cache import view_of_model

        return view_of_model(problem)
    if isinstance(problem, Fleet):
        # A fleet of plain systems always acts alike, so its simulated baselines can be kept.
        is_plain = all(isinstance(m, System) and not callable(m.penalty) for m in problem.members)
        return _kept_view_of_fleet(problem) if is_plain else _view_of_fleet(problem)
    is_class = isinstance(problem, type) and issubclass(problem, Model)
    fix = "give an aoi_gym.System, Model or Fleet, as in env.unwrapped.system"
    raise InputError(f"system is {problem!r:.60}: {'call the class' if is_class else fix}.")


def _view_of_fleet(fleet: Fleet) -> View:
    from aoi_gym.views.fleet import FleetView

    return FleetView(fleet, view_of)


_kept_view_of_fleet = lru_cache(maxsize=4)(_view_of_fleet)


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
        from aoi_gym.exact.objectives.limited import Limited

        return Limited(view, limits, options)
    if discount is not None:
        from aoi_gym.exact.objectives.discounted import Discounted

        return Discounted(view, discount, options)
    return Criterion(view, options)
