"""An evaluated policy's own values and state distribution, computed when they are asked for."""

import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, are_labels, mean_over_actions
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.evaluator import Performance
from aoi_gym.exact.objectives.values import ActionValues, by_steps_left, checked_steps_left
from aoi_gym.exact.scorer import Scorer
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_clock, has_memory
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.solvers import markov, policy_values
from aoi_gym.mdp.solvers.episodes import KnownStates, episode_of, steps_of
from aoi_gym.solution import Policy

# A form that stops at some age may have this share of the policy's steps at that age.
_NEGLIGIBLE = 1e-10


class StateDistribution(NamedTuple):
    """What ``Evaluation.state_distribution`` returns."""

    observations: Floats
    weights: Floats


class PolicyTruth(ActionValues):
    """The policy on all the states of its problem, under its scorer's objective."""

    def __init__(self, scorer: Scorer, policy: Policy, performance: Performance) -> None:
        self.scorer = scorer
        self.policy = policy
        self.discount, self.horizon = scorer.objective.discount, scorer.objective.horizon
        self._occupancy = performance.occupancy
        self._latest: _OnForm | None = None

    def __deepcopy__(self, memo: Any) -> "PolicyTruth":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds None in its place, as the policy may be any function."""
        return type(None), ()

    def table(self, observations: Any, steps_left: Any) -> tuple[ExplicitForm, Floats]:
        solved = self.solved(observations)
        return solved.form, solved.q_values(steps_left)

    def values(self, observations: Any, steps_left: Any) -> Floats:
        def with_steps_left(rows: Any, steps: Any) -> Floats:
            q_values = self(rows, steps)
            solved = self.solved(rows)
            probabilities = solved.probabilities(steps)[solved.form.finder(rows)]
            return mean_over_actions(probabilities, q_values)

        return by_steps_left(with_steps_left, observations, steps_left, self.horizon)

    def distribution(self, steps_left: Any) -> StateDistribution:
        solved = self.solved()
        visits = solved.pair_visits
        total = visits.sum()
        if steps_left is not None:
            wanted = checked_steps_left(steps_left, self.horizon)
            visits = sum((each for steps, each in solved.steps() if steps == wanted), 0 * visits)
        met = np.flatnonzero(visits.any(axis=1))
        observations, groups = np.unique(solved.form.mdp.states[met], axis=0, return_inverse=True)
        weights = np.bincount(groups.ravel(), visits[met].sum(axis=1) / total).astype(float)
        return StateDistribution(
            observations[:, 0] if are_labels(observations) else observations, weights
        )

    def mistakes(self) -> list[dict[str, Any]]:
        """Each wrong choice with its part of the distance to the optimum, as in ``losses``."""
        solved = self.solved()
        mdp = solved.form.mdp
        losses, wanted = np.zeros((2, *mdp.masks.shape))
        for steps_left, visits in solved.steps() if self.horizon else [(None, solved.pair_visits)]:
            met = np.flatnonzero(visits.any(axis=1))
            regrets = self.scorer.regrets(mdp.states[met], steps_left)
            lost = visits[met] * np.where(visits[met] > 0, regrets, 0)
            losses[met] += lost
            # The best action may change with the clock. This finds the one that would save most.
            wanted[met] += np.where((regrets == 0) & mdp.masks[met], lost.sum(1, keepdims=True), 0)
        return self.scorer.evaluator.named_losses(mdp, losses, wanted.argmax(axis=1))

    def solved(self, observations: Any = None) -> "_OnForm":
        """On a form that goes far enough for the policy, and for these observations."""
        latest = self._latest
        form = latest.form if latest else self.scorer.solver.whole_form()
        while True:
            if observations is None or form.covers(observations):
                if latest and latest.form is form:
                    return latest
                self._check_policy()
                solved = _OnForm(self.scorer, self.policy, form)
                if solved.share_past_form() <= _NEGLIGIBLE:
                    self._latest = solved
                    return solved
            form = form.extended()

    def _check_policy(self) -> None:
        if has_memory(self.policy):
            raise InputError("A policy with memory has no values, and no distribution, by state.")
        seen = self._occupancy
        if self.horizon and has_clock(self.policy):
            return
        try:
            checked = CheckedPolicy(self.policy, self.horizon)
            checked.check_commonest(seen.observations, seen.masks, seen.probabilities, seen.shares)
        except UnrepeatableError:
            raise InputError(
                "The policy does not give the answers that it gave to evaluate: it samples its "
                "actions, or has learned since. Let it return probabilities, and ask for this "
                "before it changes."
            ) from None


class _OnForm:
    """The same on one explicit form."""

    def __init__(self, scorer: Scorer, policy: Policy, form: ExplicitForm) -> None:
        self.form = form
        self._scorer = scorer
        self._policy = policy
        self._discount, self._horizon = scorer.objective.discount, scorer.objective.horizon
        self._has_clock = bool(self._horizon) and has_clock(policy)
        self._first_probabilities = self._asked(self._horizon)

    def probabilities(self, steps_left: int | None) -> Floats:
        return self._asked(steps_left) if self._has_clock else self._first_probabilities

    def _asked(self, steps_left: int | None) -> Floats:
        mdp = self.form.mdp
        checked = CheckedPolicy(self._policy, steps_left)
        probabilities = checked.at_choices(mdp.states, mdp.masks)
        if steps_left == self._horizon:
            checked.check_commonest(mdp.states, mdp.masks, probabilities, mdp.starts)
        return probabilities

    def steps(self) -> Any:
        """With a horizon: each step's steps left, and its discounted part of ``pair_visits``."""
        mdp, horizon = self.form.mdp, self._horizon or 0
        for steps_left, pair_shares in steps_of(KnownStates(mdp), self._policy, horizon):
            weights = self._discount ** (horizon - steps_left) * ~mdp.terminal
            yield steps_left, weights[:, None] * pair_shares

    @cached_property
    def pair_visits(self) -> Floats:
        """By state and action, the weight that its cost has in the objective."""
        mdp, probabilities = self.form.mdp, self._first_probabilities
        if self._horizon:
            return sum((pair_visits for _, pair_visits in self.steps()), 0 * probabilities)
        if self._scorer.view.ends:
            episode = episode_of(mdp, probabilities, self._discount)
            if episode.length < math.inf or self._discount < 1:
                return episode.pair_visits
        # An episode that may never end has all its weight where it stays.
        shares = markov.pair_shares_of(mdp, probabilities, self._discount) * ~mdp.terminal[:, None]
        return shares / ((1 - self._discount) or 1)

    def share_past_form(self) -> float:
        unreliable = ~self.form.reliable()
        if not unreliable.any():
            return 0.0
        return float(self.pair_visits[unreliable].sum() / self.pair_visits.sum())

    def q_values(self, steps_left: int | None) -> Floats:
        return self._with_horizon.q_values(steps_left) if steps_left else self._with_no_horizon

    @cached_property
    def _with_horizon(self) -> policy_values.WithHorizon:
        return policy_values.WithHorizon(self.form.mdp, self.probabilities, self._discount)

    @cached_property
    def _with_no_horizon(self) -> Floats:
        scorer, probabilities = self._scorer, self._first_probabilities
        if self._discount < 1:
            return policy_values.with_discount(self.form.mdp, probabilities, self._discount)
        if scorer.view.ends:
            return policy_values.total(self.form.mdp, probabilities)
        mdp = self.form.priced(scorer.solve().prices if scorer.objective.limits else {})
        q_values, has_one_gain = policy_values.relative(mdp, probabilities)
        if not has_one_gain:
            warnings.warn(
                "The policy's average cost depends on the start, so its relative values can be "
                "compared only between states with the same one. Use a discount.",
                AoIWarning,
                stacklevel=2,
            )
        return q_values
