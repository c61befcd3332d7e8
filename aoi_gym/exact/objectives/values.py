"""``Solution.q_values``, computed when it is first asked for."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.solver import Solver
from aoi_gym.solution import SolverOptions

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit_form import ExplicitForm
    from aoi_gym.mdp.solvers.values import Values


@dataclass(eq=False)
class OptimalValues:
    """Called with observations, it gives the optimal value of each action there."""

    solver: Solver
    options: SolverOptions
    discount: float = 1.0
    prices: Mapping[str, float] = field(default_factory=dict)
    _latest: "tuple[ExplicitForm, Values] | None" = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy computes its own tables."""
        return vars(self) | {"_latest": None}

    def __call__(self, observations: Any) -> Floats:
        form, values = self.solved(observations)
        if form.hidden:
            raise InputError(f"Values belong to whole states. {form.hidden}")
        if not values.optimum.one_gain:
            warnings.warn(
                f"The best average cost depends on the start ({self.solver.name}), so relative "
                "values can be compared only between states with the same one. Use a discount.",
                AoIWarning,
                stacklevel=3,
            )
        q_values = values.q_values[form.finder(observations)]
        return q_values + form.offsets(observations, self.discount)[:, None]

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

        mdp = form.priced(self.prices, self.discount)
        if self.discount < 1:
            return discounted_values(mdp, self.discount, self.options, form.preferred)
        return relative_values(mdp, self.options, form.preferred)
