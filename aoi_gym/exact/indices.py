"""``whittle_indices``, for any problem with two actions."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.problems import ProblemOrEnv, solver_of
from aoi_gym.exact.solver import Solver
from aoi_gym.views.base import View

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


def whittle_indices(
    problem: ProblemOrEnv | View, *, discount: float | None = None
) -> WhittleIndices:
    """Find each state's Whittle index: the price of action 1 at which both actions tie there.

    The price is added to the cost of each step that takes action 1, and the aim is the least
    average or discounted cost. Above a state's index, action 0 is optimal. So where several
    problems compete for action 1, it is a good rule to give it to the one with the highest index.

    Args:
        problem: A ``System``, or a ``Model`` with two actions.
        discount: As in ``solve``. For a rested arm, the result is then its Gittins indices.

    Returns:
        A function from observations, shape (n, d), to indices, shape (n,). An index is −∞ where
        action 1 is masked or never better, and +∞ where action 0 is. The function's attribute
        ``indexable`` is False if, in some state, action 1 is better again at a higher price.

    Raises:
        InputError: If there are not two actions, or the observation does not show the state.
        TooLargeError: If the problem is past a size limit.
        ConvergenceError: If rounding hides an index.

    Warns:
        AoIWarning: If the problem is not indexable, or is a rested arm: one that action 0 leaves
            where it is, so that the average cost cannot rank its states.

    Example:
        >>> import aoi_gym
        >>> index = aoi_gym.whittle_indices(aoi_gym.System(gamma=0.4, mu=0.2))
        >>> index.indexable, index([[2, 0, 0, 0], [3, 0, 0, 0]]).round(2).tolist()
        (True, [-2.3, 5.76])
    """
    from aoi_gym.exact.objectives.discounted import Discounted

    solver = solver_of(problem)
    if solver.ends:
        raise InputError(
            f"{solver.name} ends, and Whittle indices are for a problem that does not."
        )
    if len(solver.actions) != 2:
        raise InputError(
            f"{solver.name} has {len(solver.actions)} actions, and Whittle indices compare two: "
            "give a problem with two."
        )
    return WhittleIndices(solver, 1.0 if discount is None else Discounted(discount).discount)
