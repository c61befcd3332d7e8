"""The optimum of an explicit MDP, accurate relative to its own size.

Relative value iteration (RVI) and then policy iteration propose policies, each with a lower bound
on the optimum. A proposal is accepted only if the policy's cost, computed from its Markov chain,
is close to that bound. So no tolerance inside a solver decides whether the answer is right.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints, weighted_sum
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.explicit import MDP, Pairs
from aoi_gym.mdp.solvers import markov, rvi
from aoi_gym.mdp.solvers.arithmetic import FLOATS, Residuals
from aoi_gym.mdp.solvers.ending import end_components
from aoi_gym.mdp.solvers.policy_iteration import improvements
from aoi_gym.solution import SolverOptions

# RVI gets at least this many sweeps before policy iteration is tried.
_FIRST_SWEEPS = 2000
# Sweeps times transitions: up to the first before policy iteration, and the second in all.
_FIRST_RVI_WORK = 2e9
_MAX_RVI_WORK = 2e10
_RVI_MARGIN = 1e-13
# Whatever the tolerance, floats cannot be held to a smaller share of the answer than this.
_RESOLUTION = 1e-12


class Optimum(NamedTuple):
    """An optimal policy, and what is known of it.

    Attributes:
        actions: The optimal action in each state.
        regrets: Shape (n, actions). Infinite where an action is masked, or raises the best cost.
        biases: Each state's relative value, up to a constant. None if they were not needed.
        shares: The policy's long-run share of the time in each state.
        cost: Its average cost.
        mean_absolute_cost: The same with all signs dropped. Rounding errors are relative to this.
        lower_bound: No policy costs less from the start.
        upper_bound: This one costs no more.
        one_gain: False if the best cost depends on the start.
        method: ``"rvi"`` or ``"policy iteration"``.
        iterations: That method's steps.
    """

    actions: Ints
    regrets: Floats
    biases: Floats | None
    shares: Floats
    cost: float
    mean_absolute_cost: float
    lower_bound: float
    upper_bound: float
    one_gain: bool
    method: str
    iterations: int


def optimise(
    mdp: MDP, options: SolverOptions, preferred: Ints | None = None, scale: float | None = None
) -> Optimum:
    """Solve an MDP from its start state.

    Args:
        mdp: The problem.
        options: The tolerance is how far the cost may be above the lower bound, as a share of its
            own size. The method ``"rvi"`` does without policy iteration.
        preferred: The action that RVI takes in each state if it ties. By default, the first.
        scale: The figure that the user asked for, over this MDP's average cost. An error then
            gives bounds on it. None if it is no multiple of that, as when the costs hold prices.

    Raises:
        ConvergenceError: If no policy can be proved to be that close.
    """
    solver = _Solver(mdp, options.tolerance, preferred)
    for proposal in solver.proposals(options.max_iterations, rvi_only=options.method == "rvi"):
        allowed = max(options.tolerance, 100 * _RESOLUTION) * abs(proposal.cost)
        allowed += _RESOLUTION * proposal.mean_absolute_cost + 1e-300
        if abs(proposal.cost - proposal.lower_bound) <= allowed or not solver.has_choices:
            return proposal._replace(lower_bound=min(proposal.lower_bound, proposal.cost))
    raise ConvergenceError(solver.why_it_failed(scale))


class _Solver:
    """Makes the proposals, from the cheapest to the dearest."""

    def __init__(self, mdp: MDP, tolerance: float, preferred: Ints | None) -> None:
        self.mdp = mdp
        self.tolerance = tolerance
        self.preferred = preferred
        self.states = np.arange(len(mdp.states))
        self.has_choices = len(mdp._pairs.costs) > len(mdp.states)
        self.sweep = next(rvi.sweeps(mdp))
        # One whose regrets are coarse beside a small optimum. It may be the best that there is.
        self.rough_proposal: Optimum | None = None
        # Why policy iteration gave up, once it has.
        self.refusal = ""
        # The policy that was evaluated last, and its shares of the time.
        self.evaluated: tuple[Ints, Floats] | None = None

    def proposals(self, max_iterations: int, *, rvi_only: bool) -> Iterator[Optimum]:
        size = len(self.states)
        sweep_work = self.mdp._pairs.transitions.nnz + 4 * size
        # News of a cost can take several sweeps to pass each state on its way to the start.
        first_sweeps = max(_FIRST_SWEEPS, min(10 * size, int(_FIRST_RVI_WORK / sweep_work)))
        if not rvi_only and max_iterations > _FIRST_SWEEPS:
            yield from self._by_rvi(min(first_sweeps, max_iterations))
            try:
                yield from self._by_policy_iteration()
            except ConvergenceError as error:
                self.refusal = str(error)
        yield from self._by_rvi(min(max_iterations, int(_MAX_RVI_WORK / sweep_work)))
        if self.rough_proposal:
            yield self.rough_proposal

    def why_it_failed(self, scale: float | None) -> str:
        sweep = self.sweep
        failure = f"RVI has not converged after {sweep.iteration:,} iterations"
        if scale:
            low, high = scale * sweep.lower_bound, scale * sweep.upper_bound
            failure += f": the optimum is between about {low:.9g} and {high:.9g}"
        cause = "The problem may converge slowly, or its best average cost may depend on the start."
        fix = self.refusal or "Raise max_iterations or tolerance, or use the default method."
        return f"{failure}. {cause} {fix}"

    def _by_rvi(self, last_iteration: int) -> Iterator[Optimum]:
        # The first go has a fixed width, as the size of the optimum is not yet known.
        width = self._sweep_until(self.tolerance, _RESOLUTION, last_iteration)
        if width is None:
            return
        proposal = self._rvi_proposal(tie=width)
        if width <= max(self.tolerance, 2 * _RESOLUTION) * abs(proposal.cost):
            yield proposal
        else:
            self.rough_proposal = proposal

        # Now the width is relative. Values are most accurate near the reference state, which
        # moves each time to where the latest policy spends its time.
        for _ in range(2):
            width = self._sweep_until(0.0, max(self.tolerance / 4, _RESOLUTION), last_iteration)
            if width is None:
                return
            yield self._rvi_proposal(tie=width)

    def _sweep_until(self, absolute: float, relative: float, last_iteration: int) -> float | None:
        """Sweep until the bounds are within either width. Returns it, or None if time runs out."""
        reference = int(self.evaluated[1].argmax()) if self.evaluated else 0
        resume = self.sweep if self.sweep.iteration > 1 else None
        for sweep in rvi.sweeps(self.mdp, margin=_RVI_MARGIN, reference=reference, after=resume):
            if sweep.iteration > last_iteration:
                break
            self.sweep = sweep
            width = max(absolute, relative * abs(sweep.upper_bound))
            if sweep.upper_bound - sweep.lower_bound <= width < np.inf:
                return width
        return None

    def _rvi_proposal(self, tie: float) -> Optimum:
        """The greedy policy of the latest sweep. An action within ``tie`` of the best ties."""
        masks = self.mdp.masks
        pairs = self.mdp._pairs
        residuals, errors = Residuals(pairs, FLOATS)(pairs.costs, self.sweep.values)
        table = np.full(masks.shape, np.inf)
        table[masks] = residuals
        regrets = table - table.min(axis=1, keepdims=True)
        regrets[regrets <= tie] = 0
        actions = regrets.argmin(axis=1)
        if self.preferred is not None:
            actions = np.where(regrets[self.states, self.preferred] == 0, self.preferred, actions)

        table[masks] = residuals + errors
        upper_bound = float(table[self.states, actions].max())
        proposal = self._proposal(actions, regrets, float((residuals - errors).min()))
        return proposal._replace(
            biases=self.sweep.values,
            upper_bound=max(min(upper_bound, proposal.upper_bound), proposal.cost),
            iterations=self.sweep.iteration,
        )

    def _by_policy_iteration(self) -> Iterator[Optimum]:
        with np.errstate(all="ignore"):
            q_values = np.nan_to_num(self.sweep.q)
        actions = np.where(self.mdp.masks, q_values, np.inf).argmin(axis=1)
        if not self.has_choices:
            proposal = self._proposal(actions, np.where(self.mdp.masks, 0.0, np.inf), -np.inf)
            classes = markov.closed_classes(self.mdp._pairs.transitions)
            yield proposal._replace(one_gain=bool(classes.max() == 0), method="policy iteration")
        for improvement in improvements(self.mdp, actions):
            gains = improvement.gains
            proposal = self._proposal(
                improvement.actions, improvement.regrets, improvement.lower_bound
            )
            # The model's probabilities and costs were rounded before the solver had them.
            slack = _RESOLUTION / 10 * proposal.mean_absolute_cost
            yield proposal._replace(
                biases=improvement.biases,
                lower_bound=proposal.lower_bound - slack,
                one_gain=bool(np.ptp(gains) <= 1e-9 * abs(gains[0])),
                method="policy iteration",
                iterations=improvement.iterations,
            )

    def _proposal(self, actions: Ints, regrets: Floats, lower_bound: float) -> Optimum:
        """Evaluate a policy on its Markov chain."""
        mdp = self.mdp
        if self.evaluated is None or not np.array_equal(self.evaluated[0], actions):
            chain = mdp._chain(np.eye(mdp.masks.shape[1])[actions])
            self.evaluated = actions, markov.long_run(chain, mdp._starts)
        _, shares = self.evaluated
        costs = mdp.costs[self.states, actions]
        cost = weighted_sum(shares, costs)
        mean_absolute_cost = weighted_sum(shares, np.abs(costs))
        error = markov.SHARE_ERROR * mean_absolute_cost
        if not self.has_choices:
            lower_bound = max(lower_bound, cost - error)
        elif mean_absolute_cost < 1e-300:
            lower_bound = max(lower_bound, _least_recurring_cost(mdp._pairs))
        return Optimum(
            actions=actions,
            regrets=regrets,
            biases=None,
            shares=shares,
            cost=cost,
            mean_absolute_cost=mean_absolute_cost,
            lower_bound=lower_bound,
            upper_bound=cost + error,
            one_gain=True,
            method="rvi",
            iterations=1,
        )


def _least_recurring_cost(pairs: Pairs) -> float:
    """The least cost of a pair that a run can take again and again.

    This is the only proof that an optimum is exactly 0, where any rounding error is too large.
    """
    may_recur = np.ones(len(pairs.costs), bool)
    if pairs.costs.min() < 0:
        _, may_recur = end_components(pairs, may_recur)
    return float(pairs.costs[may_recur].min())
