"""``evaluate``: the cost of any policy, beside the optimum."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from aoi_gym.adapters.policy import as_policy
from aoi_gym.arrays import Floats
from aoi_gym.errors import CapWarning, InputError, check_whole
from aoi_gym.exact.evaluator import EvaluationOptions, Performance
from aoi_gym.exact.problems import ProblemOrEnv, scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.exact.solving import warn_of
from aoi_gym.mdp.checked_policy import takes_masks
from aoi_gym.mdp.lookup import warning_of_missing_observations
from aoi_gym.solution import (
    NO_AVERAGES,
    PENALISED_FIELDS,
    OptionalFloat,
    Thresholds,
    describe,
    objective_values,
)
from aoi_gym.views.base import View

# A score gets a warning if its error is above this, and above this share of its size.
_ROUGH_SCORE = 0.1


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """How a policy does from the start, as ``evaluate`` returns it.

    Attributes:
        average_cost: The cost per slot. Infinite if, with no cap, the policy may stop sending. None
            with a horizon, or for a problem that ends, as are the other averages: read ``cost``.
        average_age: The mean age. None for a model without ages.
        request_rate: Requests per slot. None for a model with no action named ``"send"``.
        gap: The cost less the optimum, as a share of the optimum's size. None with no optimum,
            or if the policy does not keep the limits. This, the score, the standard error and the
            optimum are all about ``cost``.
        score: 0 for the best baseline and 1 for the optimum. None if those two are equal, or one
            is missing. A system's baselines are the zero-wait policies, which ask again at once.
            Under limits, only baselines that keep them count. A fleet's baseline is simulated, and
            must be above the bound by ten standard errors, and by 0.01%.
        score_error: The score's standard error, from the policy's and the baseline's. 0 if both
            are exact, and None with no score.
        exact: False if the figures were simulated.
        standard_error: Of ``cost``. 0 if exact.
        optimum: The optimal cost. None if the problem is past the solvers' limits, or has none.
        optimum_exact: False if ``optimum`` is only a lower bound, so that the true score may be
            higher and the true gap lower.
        mean_peak_age: The mean age in the last slot before a delivery. None if there is none.
        age_distribution: Entry d is the share of slots with age d.
        thresholds: As in ``Solution``: the ages by which the policy has sent half the time. A
            number of updates that the policy never meets with an idle request link is left out.
        threshold_form: Whether those thresholds explain 99.9% of the choices that they cover.
        can_stall: Whether some valid state leads the policy to stop sending for good, even if the
            start does not. None if the policy has memory or samples, or the model has no ages.
        doubt: The same as ``warning``, under the name that stored results use.
        discounted_cost: The expected sum of discountᵗ · cost from the start, over the steps t = 0,
            1, … None without a discount.
        usage: Under limits, the long-run mean of each limited quantity.
        feasible: Whether those keep the limits, to 1e-7 of their size. A simulated one may exceed
            its limit by three standard errors.
        penalised_gap: The gap of the cost plus, for each limit, twice its price times the usage
            above it. So every policy has one, and exceeding a limit never pays. It is ``gap`` if
            the policy keeps the limits, or there are none.
        penalised_score: The score of the same sum.
        member_ages: For a fleet whose members have ages, the mean age of each.
        request_shares: For a fleet, each member's share of the requests.
        starved: For a fleet, the numbers of the members that the policy stops asking for good.
        episode_length: For a problem that ends, the expected steps in an episode.
        end_probability: For a problem that ends, the probability that an episode does so by itself,
            within any horizon.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2)
        >>> result = aoi_gym.evaluate(system, aoi_gym.solve(system).policy)
        >>> result.gap, result.score, result.exact, result.warning
        (0.0, 1.0, True, '')
    """

    average_cost: OptionalFloat
    average_age: OptionalFloat
    request_rate: OptionalFloat
    gap: OptionalFloat
    score: float | None
    score_error: float | None = None
    exact: bool
    standard_error: float
    optimum: OptionalFloat
    optimum_exact: bool
    mean_peak_age: float | None
    age_distribution: Floats = field(repr=False, compare=False)
    thresholds: Thresholds
    threshold_form: bool
    can_stall: bool | None = None
    doubt: str = ""
    discounted_cost: OptionalFloat = None
    usage: dict[str, float] = field(default_factory=dict)
    feasible: bool = True
    penalised_gap: OptionalFloat = None
    penalised_score: float | None = None
    member_ages: tuple[float, ...] | None = field(default=None, repr=False)
    request_shares: tuple[float, ...] | None = field(default=None, repr=False)
    starved: tuple[int, ...] = ()
    episode_length: OptionalFloat = None
    end_probability: OptionalFloat = None
    _departures: float = field(default=0.0, repr=False, compare=False)
    _age_cap: int | None = field(default=None, repr=False, compare=False)
    _cost: float = field(default=math.nan, repr=False, compare=False)
    _cost_key: str = field(default="average_cost", repr=False, compare=False)
    _has_rewards: bool = field(default=False, repr=False, compare=False)
    # What else to know of the cost or the gap.
    _warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _penalised_cost: float = field(default=math.nan, repr=False, compare=False)
    _policy_truth: Any = field(default=None, repr=False, compare=False)

    def __repr__(self) -> str:
        return describe(self)

    @property
    def cost(self) -> float:
        """The value of what was minimised: the average, the discounted or the total cost.

        A total may be infinite, or NaN if the policy has none.
        """
        return getattr(self, self._cost_key, self._cost)

    @property
    def expected_return(self) -> float:
        """Minus ``cost``: the reward that the policy can expect."""
        return 0.0 - self.cost

    @property
    def warning(self) -> str:
        """Why a simulated cost and its standard error cannot be trusted. Empty if they can."""
        return self.doubt

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain data, without those that were not asked for."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        if self.discounted_cost is None:
            del public["discounted_cost"]
        if not self.usage:
            for name in "usage", "feasible", *PENALISED_FIELDS:
                del public[name]
        if self.request_shares is None:
            del public["member_ages"], public["request_shares"], public["starved"]
        if self.episode_length is None:
            del public["episode_length"], public["end_probability"]
        return (
            public | objective_values(self) | {"age_distribution": self.age_distribution.tolist()}
        )

    @property
    def _has_stalled(self) -> bool:
        """Whether it does stop sending for good. A model with no action "send" has no such rate."""
        return bool(self.can_stall) and self.request_rate == 0

    def values(self, observations: Any, steps_left: Any = None) -> Floats:
        """The policy's own value of each state, with the conventions of ``Solution.values``.

        This, ``q_values`` and ``state_distribution`` ask the policy again when they are first
        called, so it must not have changed by then.

        Args:
            observations: Shape (n, d).
            steps_left: With a horizon: one number, or one for each row. By default, the horizon.

        Returns:
            Shape (n,): the mean of the ``q_values`` under the policy.

        Raises:
            InputError: If an observation cannot occur or does not show the whole state, or if the
                policy has memory, samples its actions or has changed.
            TooLargeError: If the problem has too many states.
        """
        return self._truth.values(observations, steps_left)

    def q_values(self, observations: Any, steps_left: Any = None) -> Floats:
        """The value of taking each action once, and following the policy from then on.

        Args:
            observations: Shape (n, d).
            steps_left: With a horizon: one number, or one for each row. By default, the horizon.

        Returns:
            Shape (n, actions). Infinite where an action is masked, or changes the policy's average
            cost for good.
        """
        return self._truth(observations, steps_left)

    def state_distribution(self, steps_left: int | None = None) -> tuple[Floats, Floats]:
        """The observations that the policy meets, and the weight of each under the objective.

        That is its share of the steps: in the long run, or of an episode or a horizon. With a
        discount, step t counts in proportion to discountᵗ. No step is taken in a terminal state.

        Args:
            steps_left: With a horizon, gives only that step's part of the weights.

        Returns:
            The observations, as a policy gets them, and their weights, which sum to 1.
        """
        return self._truth.distribution(steps_left)

    @property
    def _truth(self) -> Any:
        if self._policy_truth is None:
            raise InputError(
                "This evaluation is from a pickle, which holds no policy: evaluate again."
            )
        return self._policy_truth

    def deadline_probability(self, deadline: int) -> float:
        """The share of slots with an age above a deadline.

        Args:
            deadline: A whole number of slots.

        Returns:
            The share, from 0 to 1. A ``CapWarning`` says if the age cap hides some of it. For
            a system with no cap or a large one, the error may be up to 1e-9, however small it is.

        Raises:
            InputError: If the model has no ages.
        """
        deadline = check_whole("deadline", deadline, 0)
        if self.average_cost is None:
            raise InputError("A deadline is about the long run: drop it, or drop the horizon.")
        if self.average_age is None:
            raise InputError("The model has no ages, so no deadline can be missed: drop it.")
        cap = self._age_cap
        share_at_cap = self.age_distribution[cap:].sum() if cap and deadline >= cap else 0
        if share_at_cap:
            warnings.warn(
                f"The age cap of {cap} hides every age above the deadline of {deadline}: the true "
                f"probability is up to {share_at_cap:.2g}. Use a cap of {deadline + 1} or more.",
                CapWarning,
                stacklevel=2,
            )
        late = float(self.age_distribution[deadline + 1 :].sum())
        if math.isinf(self.average_age):
            # The distribution leaves out the runs that stop sending, which are always late.
            late += 1 - self.age_distribution.sum()
        return late


def evaluate(
    system: ProblemOrEnv | View | Scorer,
    policy: Any,
    *,
    method: str = "auto",
    steps: int = 2_000_000,
    seed: int = 0,
    limits: Mapping[str, float] | None = None,
    discount: float | None = None,
    horizon: float | None = None,
) -> Evaluation:
    """Find a policy's cost, under the objectives of ``solve``, and measure it against the optimum.

    Args:
        system: The ``System``, ``Model`` or ``Fleet`` to run it on, or an env that
            ``from_gymnasium`` takes. A fleet is always simulated, and measured against a bound.
        policy: A function from observations, shape (n, d), to probabilities, shape (n, actions),
            or to shape (n,): with two actions the probability of action 1, and with more the
            action. If it has a parameter ``action_masks``, it is given those too, and likewise
            ``steps_left``. An imported problem's observations have shape (n,). A policy with
            memory also has ``reset(n)``; it then sees every slot of n runs in order, and is
            simulated. A Stable-Baselines3 model or a torch module acts greedily.
        method: ``"exact"``, ``"simulate"``, or ``"auto"``, which is exact unless the policy's
            Markov chain is too large, or it samples its own actions.
        steps: Slots to count in a simulation. In a fleet, each member's slot counts as one.
        seed: Seeds a simulation.
        limits: As in ``solve``. The result says whether the policy keeps them, and measures it
            against the best policy that does.
        discount: As in ``solve``. The policy is then measured by its discounted cost.
        horizon: As in ``solve``. The policy is then measured by the cost of so many steps.

    Returns:
        An ``Evaluation``, with the cost, the gap to the optimum and the score.

    Raises:
        InputError: If the policy's answers cannot be used, an argument is wrong, or no policy can
            keep the limits.
        TooLargeError: If ``method`` is ``"exact"``, and the chain is too large.
        ConvergenceError: If ``method`` is ``"exact"``, and the chain cannot be solved.

    Warns:
        AoIWarning: If the cost had to be simulated, or a figure needs care in reading.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=1, mu=0.1)
        >>> result = aoi_gym.evaluate(system, lambda observations: observations[:, 0] >= 5)
        >>> round(result.average_age, 2), round(result.optimum, 2), round(result.score, 2)
        (18.7, 18.53, 0.7)
    """
    scorer = scorer_of(system, limits=limits, discount=discount, horizon=horizon)
    # These are known beforehand, and a simulation may take long.
    warn_of(*scorer.evaluator.warnings, _warning_of_lost_masks(system, policy))
    with warning_of_missing_observations():
        result, performance = measure(scorer, policy, method=method, steps=steps, seed=seed)
    warn_of(*scorer.warnings(), scorer.baseline_warning(), *result._warnings)
    if method == "auto" and not (result.exact or scorer.evaluator.is_always_simulated):
        error = f"with a standard error of {result.standard_error:.2g}"
        name, value = _shown(result)
        warn_of(f"The {name} is simulated: {value:.6g}, {error}. {performance.why_simulated}")
    warn_of(simulation_warning(result))
    return result


def _warning_of_lost_masks(system: Any, policy: Any) -> str:
    """Taxi has masks of its own, beside a table that allows every action."""
    env = getattr(system, "unwrapped", None)
    has_masks = hasattr(env, "action_mask") or hasattr(env, "action_masks")
    if not (has_masks and takes_masks(getattr(policy, "predict", policy))):
        return ""
    return (
        "The policy takes action_masks, and is told that every action is allowed, as in the env's "
        "table P. If it needs the env's own masks, let it look them up by state."
    )


def _shown(result: Evaluation) -> tuple[str, float]:
    return ("return", result.expected_return) if result._has_rewards else ("cost", result.cost)


def simulation_warning(result: Evaluation) -> str:
    """Why a simulated result cannot be taken as it stands, or else nothing."""
    remedy = "Raise steps, or evaluate exactly if the policy allows it."
    if result.starved and result.warning:
        return f"The simulated cost is {result.cost:.6g}, and {result.warning}."
    if result.warning:
        name, value = _shown(result)
        return (
            f"The simulated {name} of {value:.6g} and its error cannot be trusted: "
            f"{result.warning}. {remedy}"
        )
    if result.score_error and result.score_error > _ROUGH_SCORE * max(abs(result.score or 0), 1):
        return (
            f"The simulated score of {result.score:.2f} has a standard error of "
            f"{result.score_error:.2g}, as the noise is large beside the possible gain. {remedy}"
        )
    return ""


def measure(
    system: ProblemOrEnv | View | Scorer,
    policy: Any,
    *,
    method: str = "auto",
    steps: int = 2_000_000,
    seed: int = 0,
) -> tuple[Evaluation, Performance]:
    """``evaluate`` without its warnings, and with the performance behind the result."""
    # This import loads SciPy's sparse algebra, which solving a system does not need.
    from aoi_gym.exact.truth import PolicyTruth

    scorer = scorer_of(system)
    if method not in ("auto", "exact", "simulate"):
        raise InputError(f"method is {method!r}: give 'auto', 'exact' or 'simulate'.")
    options = EvaluationOptions(
        method, check_whole("steps", steps, 1), check_whole("seed", seed, 0)
    )
    policy = as_policy(scorer.view, policy)
    solution = scorer.solution()

    performance = scorer.objective.evaluate(scorer.evaluator, policy, options)
    scorer.check_not_below_optimum(performance)
    occupancy = performance.occupancy
    details: dict[str, Any] = {"thresholds": {}, "threshold_form": False}
    if performance.averages is not NO_AVERAGES:
        details |= scorer.evaluator.details(occupancy, policy)
    details |= scorer.gap_and_score(performance)
    penalised = scorer.penalised(performance)
    with_penalty = details if penalised is performance else scorer.gap_and_score(penalised)
    details |= {"penalised_gap": with_penalty["gap"], "penalised_score": with_penalty["score"]}
    note = ""
    if solution and details["gap"]:
        note = scorer.objective.note_on(policy, performance.cost, solution)
    result = Evaluation(
        **performance.averages.as_fields(),
        **details,
        exact=not performance.why_simulated,
        standard_error=performance.standard_error,
        optimum=solution.cost if solution else None,
        optimum_exact=bool(solution and solution.exact),
        mean_peak_age=occupancy.mean_peak_age,
        age_distribution=occupancy.ages,
        can_stall=performance.can_stall,
        doubt=performance.doubt,
        discounted_cost=performance.cost if scorer.objective.discount < 1 else None,
        usage={name: used.mean for name, used in performance.usage.items()},
        feasible=performance.feasible,
        episode_length=performance.episode_length,
        end_probability=performance.end_probability,
        _has_rewards=scorer.view.has_rewards,
        _warnings=(*performance.warnings, note) if note else performance.warnings,
        _penalised_cost=penalised.cost,
        _policy_truth=PolicyTruth(scorer, policy, performance),
        _age_cap=scorer.view.age_cap,
        _cost=performance.cost,
        _cost_key=scorer.objective.cost_key,
    )
    return result, performance
