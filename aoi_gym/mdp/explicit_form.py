"""A problem as an MDP, with the ways from its observations to the MDP and back.

Limits, discounting, values and Whittle indices are all computed on this form. A model's form has
all its states. A system's has only the part of the state on which the optimum depends, and with no
age cap it stops at some age. ``covers`` and ``suffices`` then say when to go further.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, weighted_sum
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.markov import pair_shares_of
from aoi_gym.mdp.solvers.optimum import Optimum
from aoi_gym.solution import NO_AVERAGES, Averages, Policy, Solution, Thresholds, Usage


@dataclass(frozen=True, eq=False)
class StatePolicy:
    """A policy whose answer in each state is an entry of ``answers``."""

    finder: Callable[[Any], Ints]
    answers: np.ndarray
    dtype: type = float

    def __call__(self, observations: Floats) -> Floats:
        return self.answers[self.finder(observations)].astype(self.dtype)


class ExplicitForm(ABC):
    """An MDP that stands for a problem. Here a policy is its probabilities by state and action.

    Attributes:
        mdp: The states, the transitions, and costs whose long-run mean is the problem's.
        actions: The actions' names.
        finder: From observations to the numbers of their states.
        preferred: The action to take in each state if it ties. None is the first.
        hidden: Empty, or why an agent cannot follow a policy of the MDP, as whole sentences.
        has_rewards: As in the problem's view.
    """

    mdp: MDP
    actions: tuple[str, ...]
    finder: Callable[[Any], Ints]
    preferred: Ints | None = None
    hidden = ""
    has_rewards = False

    @abstractmethod
    def averages(self, pair_shares: Floats) -> Averages:
        """The cost, the age and the request rate."""

    @abstractmethod
    def at_cap(self) -> Floats:
        """By state, the share of its sources whose age is at the age cap, or about to be."""

    def usage(self, name: str) -> Floats:
        """How much of a quantity each action uses in each state."""
        return np.broadcast_to(np.array(self.actions) == name, self.mdp.masks.shape).astype(float)

    def long_run_usage(self, name: str, pair_shares: Floats) -> Usage:
        amounts = pair_shares * self.usage(name)
        return Usage(float(amounts.sum()), float(np.abs(amounts).sum()))

    def priced(self, prices: Mapping[str, float], discount: float = 1.0) -> MDP:
        """The MDP in which each step also pays for what it uses."""
        costs = self.mdp.costs if discount == 1 else self.costs(discount)
        for name, price in prices.items():
            costs = costs + price * self.usage(name)
        return self.mdp._with_costs(costs)

    def costs(self, discount: float) -> Floats:
        """Costs whose discounted sum from the start is the problem's. 1 is no discount."""
        return self.mdp.costs

    def discounted_cost(self, probabilities: Floats, discount: float) -> float:
        pair_shares = pair_shares_of(self.mdp, probabilities, discount)
        return weighted_sum(pair_shares, self.costs(discount)) / (1 - discount)

    def costs_by_step(self, discount: float) -> Callable[[int], Floats] | None:
        """From the steps left to each pair's cost, if the costs of a horizon depend on that."""
        return None

    def offsets(self, observations: Any, discount: float, steps_left: int | None = None) -> Floats:
        """What the problem's values have above the MDP's."""
        return np.zeros(len(observations))

    def thresholds(self, probabilities: Floats) -> tuple[Thresholds, bool]:
        """As in ``Solution``."""
        return {}, False

    def always(self, actions: Ints) -> Floats:
        """The probabilities of the policy that takes these actions, one for each state."""
        return np.eye(len(self.actions))[actions]

    def probabilities_of(self, policy: Policy) -> Floats:
        """Of a policy that depends on no more than the MDP's state."""
        return CheckedPolicy(policy).at_choices(self.mdp.states, self.mdp.masks)

    def policy(self, probabilities: Floats, *, as_actions: bool = False) -> StatePolicy | None:
        """The reverse, if an agent can follow it. A deterministic one may answer with actions."""
        if self.hidden:
            return None
        if as_actions and (self.mdp._has_labels or self.mdp._terminal is not None):
            return StatePolicy(self.finder, probabilities.argmax(axis=1), int)
        # One less a probability near 1 would have too few digits.
        is_tiny = (probabilities[:, 0] > 0) & (probabilities[:, 0] < 1e-6)
        if len(self.actions) == 2 and not is_tiny.any():
            return StatePolicy(self.finder, probabilities[:, 1])
        return StatePolicy(
            self.finder, probabilities.argmax(axis=1) if as_actions else probabilities
        )

    def solution(
        self, probabilities: Floats, pair_shares: Floats | None, names: Collection[str] = ()
    ) -> Solution:
        """A policy as a solution, with its usage of the named quantities. It has no bounds yet.

        With no ``pair_shares``, it has no long run.
        """
        thresholds, threshold_form = self.thresholds(probabilities)
        solution = Solution(
            system=self.mdp.system,
            **NO_AVERAGES.as_fields(),
            thresholds=thresholds,
            threshold_form=threshold_form,
            # Only a limit makes a policy randomised.
            policy=self.policy(probabilities, as_actions=not names),
            exact=not self.hidden,
            lower_bound=-math.inf,
            upper_bound=math.inf,
            method="",
            iterations=0,
            _warnings=(self.hidden,) if self.hidden else (),
            _has_rewards=self.has_rewards,
        )
        if pair_shares is None:
            return solution
        return solution._with(
            **self.averages(pair_shares).as_fields(),
            _size=weighted_sum(pair_shares, np.abs(self.mdp.costs)),
            _usage={name: self.long_run_usage(name, pair_shares) for name in names},
            _share_at_cap=weighted_sum(pair_shares, self.at_cap()[:, None]),
        )

    def optimal_solution(self, optimum: Optimum, names: Collection[str] = ()) -> Solution:
        """The same for what ``optimise`` has found, with its bounds."""
        probabilities = self.always(optimum.actions)
        return self.solution(probabilities, optimum.shares[:, None] * probabilities, names)._with(
            lower_bound=optimum.lower_bound,
            upper_bound=math.inf if self.hidden else optimum.upper_bound,
            method=optimum.method,
            iterations=optimum.iterations,
        )

    # A form that stops at some age overrides these.

    def reliable(self) -> Bools:
        """The states whose values are not bent by the end of the form."""
        return np.ones(len(self.mdp.states), bool)

    def covers(self, observations: Any) -> bool:
        """Whether the states of these observations are all reliable."""
        return True

    def suffices(self, probabilities: Floats) -> bool:
        """Whether this policy's long run is not bent either."""
        return True

    def extended(self) -> "ExplicitForm":
        """A form that goes twice as far."""
        return self

    def for_steps(self, steps: int, observations: Any = None) -> "ExplicitForm":
        """A form that goes far enough for so many steps, from the start and these observations."""
        return self

    def any_states(self, observations: Any) -> Ints:
        """As ``finder``, but it may give −1 for an observation that the problem cannot reach."""
        return self.finder(observations)
