"""``Solution.q_values`` and the regrets, computed when they are first asked for."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, effective_actions
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.solver import Solver
from aoi_gym.solution import SolverOptions

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit_form import ExplicitForm
    from aoi_gym.mdp.solvers.values import Values


# A regret under this share of the Q-values is only rounding.
_ROUNDING = 1e-12


def checked_steps_left(steps_left: Any, horizon: int | None) -> Any:
    """A whole number or an array of them, from 1 to the horizon. None if there is no horizon."""
    if steps_left is None:
        return horizon
    if horizon is None:
        raise InputError(f"steps_left is {steps_left!r:.60}, and there is no horizon: drop it.")
    steps = np.asarray(steps_left)
    is_whole = steps.dtype.kind in "iuf" and steps.ndim <= 1 and (steps % 1 == 0).all()
    if not (is_whole and ((steps >= 1) & (steps <= horizon)).all()):
        raise InputError(
            f"steps_left is {steps_left!r:.60}, and the horizon that was solved or trained for is "
            f"{horizon:,}: give a whole number from 1 to {horizon:,}, or one for each observation."
        )
    return steps.astype(int) if steps.ndim else int(steps)


def by_steps_left(
    function: Callable[[Any, Any], Any], observations: Any, steps_left: Any, horizon: int | None
) -> Any:
    """``function(observations, steps_left)``. The second is checked, and may differ by row."""
    steps_left = checked_steps_left(steps_left, horizon)
    if np.ndim(steps_left) == 0:
        return function(observations, steps_left)
    batch = np.asarray(observations)
    if batch.shape[:1] != steps_left.shape:
        raise InputError(
            f"steps_left has shape {steps_left.shape}, and the observations {batch.shape}: give "
            "one number, or one for each."
        )
    if len(batch) == 0:
        return function(batch, 1)
    parts = [function(batch[steps_left == steps], int(steps)) for steps in np.unique(steps_left)]
    return np.concatenate(parts)[np.argsort(np.argsort(steps_left, kind="stable"))]


class ActionValues(ABC):
    """Called with observations, it gives the value of each action there."""

    discount: float
    horizon: int | None = None
    # Values that differ by no more than this tie.
    tie = 0.0

    @abstractmethod
    def table(self, observations: Any, steps_left: Any) -> tuple["ExplicitForm", Floats]:
        """A form that covers the observations, and the values by its states and actions."""

    def __call__(self, observations: Any, steps_left: Any = None) -> Floats:
        return by_steps_left(self._q_values, observations, steps_left, self.horizon)

    def regrets(self, observations: Any, steps_left: Any = None) -> Floats:
        """Each value above the least. A masked action has that of the action which it acts as."""
        return by_steps_left(self._regrets, observations, steps_left, self.horizon)

    def are_optimal(self, observations: Any, steps_left: Any = None) -> Bools:
        """Which actions are allowed, and have the least value. In a terminal state, all do."""

        def with_steps_left(rows: Any, steps: Any) -> Bools:
            form, states, q_values = self._rows(rows, steps)
            masks = form.mdp.masks[states]
            is_least = masks & (regrets_of(q_values, masks) <= self.tie)
            return is_least | form.mdp.terminal[states, None]

        return by_steps_left(with_steps_left, observations, steps_left, self.horizon)

    def _rows(self, observations: Any, steps_left: Any) -> tuple["ExplicitForm", Ints, Floats]:
        form, table = self.table(observations, steps_left)
        if form.hidden:
            raise InputError(f"Values belong to whole states. {form.hidden}")
        states = form.finder(observations)
        return form, states, table[states]

    def _q_values(self, observations: Any, steps_left: Any) -> Floats:
        form, states, q_values = self._rows(observations, steps_left)
        q_values[form.mdp.terminal[states]] = 0
        return q_values + form.offsets(observations, self.discount, steps_left)[:, None]

    def _regrets(self, observations: Any, steps_left: Any) -> Floats:
        form, states, q_values = self._rows(observations, steps_left)
        return regrets_of(q_values, form.mdp.masks[states])


def regrets_of(q_values: Floats, masks: Bools) -> Floats:
    """Both are by state and action. Where every value is infinite, no action is a mistake."""
    q_values = np.take_along_axis(q_values, effective_actions(masks), axis=1)
    least = q_values.min(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        regrets = q_values - least
    return np.where(regrets > _ROUNDING * np.abs(np.nan_to_num(least, neginf=0)), regrets, 0)


@dataclass(eq=False)
class OptimalValues(ActionValues):
    """The optimal values with no horizon."""

    solver: Solver
    options: SolverOptions
    discount: float = 1.0
    prices: Mapping[str, float] = field(default_factory=dict)
    tie: float = 0.0
    _latest: "tuple[ExplicitForm, Values] | None" = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy computes its own tables."""
        return vars(self) | {"_latest": None}

    def table(self, observations: Any, steps_left: Any) -> tuple["ExplicitForm", Floats]:
        form, values = self.solved(observations)
        if not (values.one_gain or form.hidden):
            warnings.warn(
                f"The best average cost depends on the start ({self.solver.name}), so relative "
                "values can be compared only between states with the same one. Use a discount.",
                AoIWarning,
                stacklevel=7,
            )
        return form, values.q_values

    def solved(self, observations: Any = None) -> tuple["ExplicitForm", "Values"]:
        """A form that goes far enough for the optimum and these observations, and its values."""
        form = self._latest[0] if self._latest else self.solver.explicit_form(self.options.method)
        while observations is not None and not form.covers(observations):
            form = form.extended()
        while self._latest is None or self._latest[0] is not form:
            values = self._values_on(form)
            if form.suffices(form.always(values.actions)):
                self._latest = form, values
            else:
                form = form.extended()
        return self._latest

    def _values_on(self, form: "ExplicitForm") -> "Values":
        # This import loads SciPy's sparse algebra, which a system seldom needs.
        from aoi_gym.mdp.solvers.values import discounted_values, relative_values

        if self.solver.ends:
            from aoi_gym.mdp.solvers.total import total_values

            return total_values(form.mdp, self.discount, self.options, self.solver.state_name)
        mdp = form.priced(self.prices, self.discount)
        if self.discount < 1:
            return discounted_values(mdp, self.discount, self.options, form.preferred)
        return relative_values(mdp, self.options, form.preferred)
