"""Value iteration and policy iteration as the textbooks give them, one step at a time.

``solve`` uses quicker methods, and proves its answer. These are here to be watched.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints, are_labels, mean_over_actions, weighted_sum
from aoi_gym.errors import AoIWarning, ConvergenceError, InputError
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.objectives.values import by_steps_left
from aoi_gym.exact.problems import ProblemOrEnv, scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.mdp.explicit_form import StatePolicy
from aoi_gym.mdp.solvers import policy_values
from aoi_gym.mdp.solvers.ending import NO_PAIR, towards
from aoi_gym.mdp.solvers.markov import pair_shares_of
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.report.policy import policy_report
from aoi_gym.report.policy.base import Drawing
from aoi_gym.solution import MAX_ITERATIONS, Policy
from aoi_gym.teach.display import Picture, picture_of, value_panels
from aoi_gym.views.base import View

# As shares of the optimum's size: a change that ends the steps, and a miss that gets a warning.
_SETTLED = 1e-9
_MISSED = 1e-4


@dataclass(frozen=True, eq=False)
class Iteration:
    """One step of an algorithm. ``iterations`` describes it."""

    number: int
    values: Floats = field(repr=False)
    # The optimum as this step sees it: two bounds, or else the start's value in both places.
    _estimates: tuple[float, float] = field(repr=False)
    _make_policy: Callable[[], Policy] = field(repr=False)
    _steps: "_Steps" = field(repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.values, self.policy))

    @property
    def states(self) -> Floats:
        states = self._steps.mdp.states
        return states[:, 0] if are_labels(states) else states

    @cached_property
    def policy(self) -> Policy:
        return self._make_policy()

    def show(self, *, as_returns: bool | None = None) -> Picture:
        """The values as ``show_values`` draws them, and the greedy policy beside the optimum."""
        drawings = self._drawings(as_returns)
        return picture_of(self._steps.scorer, drawings, f"After step {self.number}")

    def _drawings(self, as_returns: bool | None = None) -> list[Drawing]:
        scorer, finder = self._steps.scorer, self._steps.form.finder
        values = value_panels(scorer, lambda seen: self.values[finder(seen)], as_returns)
        return values + policy_report(scorer).optimum_panels(self.policy)


def iterations(
    problem: ProblemOrEnv | View | Scorer,
    method: str = "value",
    *,
    limits: Mapping[str, float] | None = None,
    discount: float | None = None,
    horizon: float | None = None,
) -> Iterator[Iteration]:
    """Step through value iteration or policy iteration, until it has converged.

    Value iteration starts from values of 0. With a horizon it is backward induction: step k gives
    the values with k steps left. For the average cost it is relative value iteration, and moves
    90% of the way in each step, so that it settles even if the problem is periodic.

    Policy iteration starts from the policy that takes each allowed action equally often. A step
    finds the present policy's values exactly, and then the greedy policy takes its place.

    Args:
        problem: A ``System``, a ``Model``, or an env that ``aoi_gym.from_gymnasium`` takes.
        method: ``"value"`` or ``"policy"``.
        limits: These algorithms cannot keep limits, so any are refused.
        discount: As in ``aoi_gym.solve``.
        horizon: As in ``aoi_gym.solve``. An env's time limit is one, which ``math.inf`` lifts.

    Returns:
        An iterator of steps, each of which unpacks as ``values, policy``. ``values`` is an array of
        costs, with an entry for each of the step's ``states``. Those are the states of
        ``aoi_gym.build_mdp``, so an imported problem's are in the order of their numbers.
        ``policy`` is greedy for those values, and takes what ``Solution.policy`` takes. A step also
        has its ``number``, from 1, and ``show()`` draws it.

    Raises:
        InputError: If the problem is too large or hides its state, or an argument is wrong.
        ConvergenceError: If the steps have not settled after 50,000 of them.

    Warns:
        AoIWarning: If the steps settle on something else than the optimum.

    Example:
        >>> from aoi_gym.models import Gambler
        >>> from aoi_gym.teach import iterations
        >>> for values, policy in iterations(Gambler(capital=25), "policy"):
        ...     chance_of_winning = -values[0]
        >>> round(float(chance_of_winning), 4)
        0.16
    """
    if method not in ("value", "policy"):
        raise InputError(f"method is {method!r:.60}: give 'value' or 'policy'.")
    scorer = scorer_of(problem, limits=limits, discount=discount, horizon=horizon)
    if scorer.objective.limits:
        raise InputError(
            f"limits is {limits!r:.60}, which {method} iteration cannot keep: drop it."
        )
    return _Steps(scorer).until_settled(method)


# What an algorithm yields: the values, the estimates, what makes the policy, and if it is done.
_Step = tuple[Floats, tuple[float, float], Callable[[], Policy], bool]


class _Steps:
    """Both algorithms on one problem, under one objective."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.form = scorer.solver.whole_form()
        if self.form.hidden:
            raise InputError(f"Values belong to whole states. {self.form.hidden}")
        self.optimum = scorer.solve()
        self.mdp = self.form.mdp
        self.discount, self.horizon = scorer.objective.discount, scorer.objective.horizon
        self.is_average = scorer.objective == AVERAGE
        self.size = max(self.optimum._size, abs(self.optimum.cost)) or 1.0
        self.tie = _SETTLED * self.size

    def until_settled(self, method: str) -> Iterator[Iteration]:
        if self.horizon:
            steps = self._induction() if method == "value" else self._policies_with_clock()
        elif method == "value":
            steps = self._relative_values() if self.is_average else self._values()
        else:
            steps = self._policies()
        most = max(MAX_ITERATIONS, self.horizon or 0)
        for number, (values, estimates, policy, is_done) in enumerate(islice(steps, most), 1):
            yield Iteration(number, values, estimates, policy, self)
            if is_done:
                self._check_end(method, estimates[1])
                return
        raise ConvergenceError(
            f"{method.capitalize()} iteration has not settled after {most:,} steps "
            f"({self.scorer.name}): use solve, or a lower discount."
        )

    def _check_end(self, method: str, cost: float) -> None:
        if not abs(cost - self.optimum.cost) <= _MISSED * self.size:
            warnings.warn(
                f"{method.capitalize()} iteration has settled on a cost of {cost:.6g}, and the "
                f"optimum is {self.optimum.cost:.6g} ({self.scorer.name}). That happens where a "
                "run may stay in a cycle for good, or an age has no cap: give a discount or a cap.",
                AoIWarning,
                stacklevel=3,
            )

    def _values(self) -> Iterator[_Step]:
        values = np.zeros(len(self.mdp.states))
        while True:
            earlier, values = values, self._q_values(values).min(axis=1)
            yield self._step(values, np.abs(values - earlier).max() <= self.tie)

    def _relative_values(self) -> Iterator[_Step]:
        # A sweep holds the values that it began with.
        for sweep in islice(sweeps(self.mdp), 1, None):
            values = sweep.values - self.mdp._at_start(sweep.values)
            bounds = sweep.lower_bound, sweep.upper_bound
            is_done = bounds[1] - bounds[0] <= 100 * self.tie
            yield values, bounds, partial(self._greedy_policy, values), is_done

    def _induction(self) -> Iterator[_Step]:
        values = np.zeros(len(self.mdp.states))
        actions: list[Ints] = []
        while True:
            q_values = self._q_values(values)
            values = q_values.min(axis=1)
            actions.append(self._first_best(q_values))
            yield self._step_with_clock(values, actions, len(actions) == self.horizon)

    def _policies(self) -> Iterator[_Step]:
        mdp = self.mdp
        probabilities = mdp.masks / mdp.masks.sum(axis=1, keepdims=True)
        while True:
            if self.is_average:
                q_values, _ = policy_values.relative(mdp, probabilities)
            elif self.discount < 1:
                q_values = policy_values.with_discount(mdp, probabilities, self.discount)
            else:
                q_values = policy_values.total(mdp, probabilities)
            values = mean_over_actions(probabilities, q_values)
            cost = mdp._at_start(values)
            if self.is_average:
                cost = weighted_sum(pair_shares_of(mdp, probabilities), mdp.costs)
            actions = self._greedy(q_values)
            probabilities = self.form.always(actions)
            policy = partial(self._as_policy, actions)
            yield values, (cost, cost), policy, not self._can_improve(values, q_values)

    def _policies_with_clock(self) -> Iterator[_Step]:
        masks = self.mdp.masks
        actions: list[Ints] = []
        while True:
            values: Floats = np.zeros(len(masks))
            earlier, actions, is_done = actions, [], True
            for index in range(self.horizon or 0):
                q_values = self._q_values(values)
                chances = self.form.always(earlier[index]) if earlier else masks
                values = mean_over_actions(chances / chances.sum(axis=1, keepdims=True), q_values)
                actions.append(self._first_best(q_values))
                is_done = is_done and not self._can_improve(values, q_values)
            yield self._step_with_clock(values, actions, is_done)

    def _step(self, values: Floats, is_done: bool) -> _Step:
        cost = float(self.mdp._at_start(values))
        return values.copy(), (cost, cost), partial(self._greedy_policy, values), is_done

    def _step_with_clock(self, values: Floats, actions: Sequence[Ints], is_done: bool) -> _Step:
        """``actions`` are for one step left, for two, and so on. The last holds for more."""
        known = len(actions)

        def with_steps_left(observations: Any, steps_left: int) -> Ints:
            return self._as_policy(actions[min(steps_left, known) - 1])(observations)

        def policy(observations: Any, steps_left: Any = None) -> Ints:
            return by_steps_left(with_steps_left, observations, steps_left, self.horizon)

        return *self._step(values, is_done)[:2], lambda: policy, is_done

    def _q_values(self, values: Floats) -> Floats:
        return self.mdp._q_values(self.discount * values)

    def _can_improve(self, values: Floats, q_values: Floats) -> bool:
        rounding = 1e-12 * np.abs(np.nan_to_num(values))
        return bool((q_values.min(axis=1) + self.tie + rounding < values).any())

    def _first_best(self, q_values: Floats) -> Ints:
        return q_values.argmin(axis=1).astype(np.min_scalar_type(q_values.shape[1]))

    def _greedy(self, q_values: Floats) -> Ints:
        """Of the actions that tie, one that leads towards an end. Another may circle for ever."""
        mdp = self.mdp
        q_values = np.where(np.isnan(q_values), np.inf, q_values)
        is_best = mdp.masks & (q_values <= q_values.min(axis=1, keepdims=True) + self.tie / 2)
        actions = is_best.argmax(axis=1)
        if not mdp.terminal.any():
            return actions
        pairs = towards(mdp._pairs, is_best[mdp.masks], mdp.terminal)
        return np.where(pairs == NO_PAIR, actions, mdp._pairs.actions[pairs])

    def _greedy_policy(self, values: Floats) -> Policy:
        return self._as_policy(self._greedy(self._q_values(values)))

    def _as_policy(self, actions: Ints) -> Policy:
        return StatePolicy(self.form.any_states, actions, int)
