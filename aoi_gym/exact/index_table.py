"""The Whittle indices of one problem, computed for as many states as are asked about."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.solver import Solver

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit_form import ExplicitForm


class WhittleIndices:
    """What ``whittle_indices`` returns. Called with observations, it gives their indices.

    Attributes:
        indexable: Whether, in every state, action 0 is optimal at all prices above the index.
    """

    def __init__(self, solver: Solver, discount: float = 1.0) -> None:
        self._discount = discount
        self._name = solver.name
        self._compute(solver.explicit_form())

    def __call__(self, observations: Any) -> Floats:
        form = self._form
        while not form.covers(observations):
            form = form.extended()
        if form is not self._form:
            self._compute(form)
        return self._indices[form.finder(observations)]

    def __repr__(self) -> str:
        return f"<Whittle indices, {'' if self.indexable else 'not '}indexable: {self._name}>"

    @property
    def observations(self) -> Floats:
        """One observation of each state with a choice whose index has been computed so far."""
        mdp = self._form.mdp
        return mdp.states[self._form.reliable() & mdp.masks.all(axis=1)]

    def _compute(self, form: "ExplicitForm") -> None:
        # This import loads SciPy's sparse algebra, which a system seldom needs.
        from aoi_gym.mdp.solvers.markov import restarting
        from aoi_gym.mdp.solvers.whittle import whittle

        if form.hidden:
            raise InputError(f"Whittle indices belong to whole states. {form.hidden}")
        mdp = form.mdp
        if self._discount < 1:
            # A restart in place of the discount leaves each difference between Q-values as it is.
            transitions = tuple(restarting(matrix, self._discount) for matrix in mdp.transitions)
            mdp = replace(mdp, transitions=transitions, costs=form.costs(self._discount))
        self._indices, switches_back, unranked = whittle(mdp, form.reliable())
        self._form = form
        self.indexable = not switches_back.any()
        if not self.indexable:
            state = switches_back.argmax()
            warnings.warn(
                f"{self._name} is not indexable: at {mdp.states[state].tolist()}, action 0 is "
                f"optimal at a price of {self._indices[state]:.6g}, and not at every higher one. "
                "Each index is only the least such price.",
                AoIWarning,
                stacklevel=4,
            )
        if unranked.any():
            warnings.warn(
                f"The average cost cannot rank the states of {self._name}, which is a rested arm: "
                f"at {mdp.states[unranked.argmax()].tolist()}, action 0 only puts off what action "
                "1 gains, and a delay costs nothing in the long run. So these indices do not say "
                "where action 1 gains most. Give a discount, or let action 0 move the state.",
                AoIWarning,
                stacklevel=4,
            )
