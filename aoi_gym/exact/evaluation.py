"""``evaluate``: the long-run cost of any policy, beside the optimum."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import AoIWarning, InputError, TooLargeError, check_whole
from aoi_gym.exact.scoring import gap_and_score
from aoi_gym.exact.simulation import simulate
from aoi_gym.exact.solver import warn_if_only_a_bound
from aoi_gym.mdp.calling import UnrepeatableError, as_policy, has_memory, send_chances
from aoi_gym.solution import Policy, Thresholds
from aoi_gym.two_way.cap import warn_if_cap_hides
from aoi_gym.two_way.chain import exact_occupancy
from aoi_gym.two_way.observation import newest_age, observe_empty
from aoi_gym.two_way.occupancy import Occupancy
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.slot import REQUESTS, UPDATES
from aoi_gym.two_way.system import System, check_system
from aoi_gym.two_way.thresholds import nearest_threshold

# A policy is of threshold form if its thresholds explain all but this share of its choices.
_STRAY_CHOICES = 0.001


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A policy's long run from the start state.

    Attributes:
        average_cost: The cost per slot. Infinite if, with no cap, the policy may stop sending.
        average_age: The mean age.
        request_rate: Requests per slot.
        gap: ``average_cost / optimum − 1``.
        score: 0 for the best zero-wait policy and 1 for the optimum. None if those two are equal.
        exact: False if the figures were simulated.
        standard_error: Of ``average_cost``. 0 if exact.
        optimum: The optimal cost.
        optimum_exact: False if ``optimum`` is only a lower bound, so that the true score may be
            higher and the true gap lower.
        mean_peak_age: The mean age in the last slot before a delivery. None if there is none.
        age_distribution: Entry d is the share of slots with age d.
        thresholds: As in ``Solution``: the ages by which the policy has sent half the time. A
            number of updates that the policy never meets with an idle request link is left out.
        threshold_form: Whether those thresholds explain 99.9% of the choices that they cover.
    """

    average_cost: float
    average_age: float
    request_rate: float
    gap: float
    score: float | None
    exact: bool
    standard_error: float
    optimum: float
    optimum_exact: bool
    mean_peak_age: float | None
    age_distribution: Floats = field(repr=False, compare=False)
    thresholds: Thresholds
    threshold_form: bool

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain data."""
        return vars(self) | {"age_distribution": self.age_distribution.tolist()}

    def deadline_probability(self, deadline: int) -> float:
        """The share of slots with an age above ``deadline``. A cap hides the ages above it."""
        late = float(self.age_distribution[check_whole("deadline", deadline, 0) + 1 :].sum())
        return late + (1 - self.age_distribution.sum() if math.isinf(self.average_age) else 0)


def evaluate(
    system: System, policy: Any, *, method: str = "auto", steps: int = 2_000_000, seed: int = 0
) -> Evaluation:
    """Measure a policy against the optimum.

    Args:
        system: The system to run it on.
        policy: A function from observations, shape (n, d), to the probability of sending, shape
            (n,), or a Stable-Baselines3 model, which acts greedily. A policy with memory also has
            ``reset(n)``; it then sees every slot of n runs in order, and is simulated.
        method: ``"exact"``, ``"simulate"``, or ``"auto"``, which is exact unless the policy's
            chain is too large, or it samples its own actions.
        steps: Slots to count in a simulation.
        seed: Seeds a simulation.
    """
    result, occupancy = measure(system, policy, method=method, steps=steps, seed=seed)
    warn_if_cap_hides(optimum_of(system).solution)
    warn_if_only_a_bound(optimum_of(system).solution)
    if method == "auto" and not result.exact:
        warnings.warn(
            f"The cost is simulated: {result.average_cost:.6g}, with a standard error of "
            f"{result.standard_error:.2g}. {occupancy.why_simulated}",
            AoIWarning,
            stacklevel=2,
        )
    return result


def measure(
    system: System, policy: Any, *, method: str = "auto", steps: int = 2_000_000, seed: int = 0
) -> tuple[Evaluation, Occupancy]:
    """``evaluate`` without its warnings, and with the occupancy behind the result."""
    check_system(system)
    if method not in ("auto", "exact", "simulate"):
        raise InputError(f"method is {method!r}: give 'auto', 'exact' or 'simulate'.")
    steps, seed = check_whole("steps", steps, 1), check_whole("seed", seed, 0)
    policy, optimum = as_policy(system, policy), optimum_of(system)
    if method == "exact" and has_memory(policy):
        raise InputError("A policy with memory cannot be evaluated exactly: use method='simulate'.")

    occupancy, error, why = None, 0.0, "The policy has memory."
    if method != "simulate" and not has_memory(policy):
        try:
            occupancy = exact_occupancy(system, policy, optimum.solution.average_cost)
        except (TooLargeError, UnrepeatableError) as obstacle:
            if method == "exact":
                raise
            large = isinstance(obstacle, TooLargeError)
            why = "The policy's chain is too large." if large else str(obstacle)
    exact = occupancy is not None
    if occupancy is None:
        run = simulate(system, policy, optimum.full, steps, seed)
        occupancy = replace(run.occupancy, why_simulated=why)
        averages, error = run.averages, run.standard_error
    else:
        averages = occupancy.averages()

    thresholds, regular = _nearest_thresholds(occupancy, policy)
    gap, score = gap_and_score(system, averages.cost)
    result = Evaluation(
        **averages.as_fields(),
        gap=gap,
        score=score,
        exact=exact,
        standard_error=error,
        optimum=optimum.solution.average_cost,
        optimum_exact=optimum.solution.exact,
        mean_peak_age=occupancy.mean_peak_age(),
        age_distribution=occupancy.ages,
        thresholds=thresholds,
        threshold_form=regular,
    )
    return result, occupancy


def _nearest_thresholds(occupancy: Occupancy, policy: Policy) -> tuple[Thresholds, bool]:
    system, states = occupancy.system, occupancy.states
    thresholds: Thresholds = {}
    stray = covered = 0.0
    for updates in range(system.packets if system.information == "full" else 1):
        here = (states[:, REQUESTS] == 0) & (states[:, UPDATES] == updates)
        if here.any():
            thresholds[updates], wrong = nearest_threshold(
                newest_age(states[here]), occupancy.shares[here], occupancy.sends[here]
            )
            stray, covered = stray + wrong, covered + occupancy.shares[here].sum()
        elif updates == 0 and not has_memory(policy):
            # The system is empty only at the start, so the policy is asked about that.
            ages = np.arange(1, min(system.age_cap or 10_000, 10_000) + 1)
            sends = send_chances(policy, observe_empty(system, ages)) >= 0.5
            thresholds[0] = None if occupancy.silent or not sends.any() else int(sends.argmax()) + 1
    return thresholds, bool(stray <= _STRAY_CHOICES * covered)
