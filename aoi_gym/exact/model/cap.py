"""How much of a model's age its cap hides, read from the tail of the optimum's ages.

If a share a of the slots are at the cap and b just below it, the tail falls by r = a / (a + b) a
slot, and the cap hides a·r / (1 − r) slots of age. Where much is hidden that is too rough, and the
cap also bends the policy, so the model is first solved under higher caps while that is quick.

A cost that grows faster than the age can hide much more. Only solving under higher caps shows that.
"""

import math
from collections.abc import Iterator
from itertools import tee
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, weighted_sum
from aoi_gym.exact.model.occupancy import age_shares
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.solvers.optimum import Optimum

_HIGHEST_CAP_TRIED = 1000
# A smaller share of the slots has lost its digits, and so says nothing about the tail.
_UNDERFLOW = 1e-250


class CappedOptimum(NamedTuple):
    """A model's optimum under one cap.

    Attributes:
        ages: The share of the slots at each age, up to the cap.
        cost: The average cost.
        cost_share_at_cap: The share of that which is paid while an age is at the cap.
    """

    ages: Floats
    cost: float
    cost_share_at_cap: float

    @classmethod
    def of(cls, form: ExplicitForm, optimum: Optimum) -> "CappedOptimum":
        costs = np.take_along_axis(form.mdp.costs, optimum.actions[:, None], axis=1)[:, 0]
        cost_at_cap = weighted_sum(optimum.shares * (form.at_cap() > 0), np.abs(costs))
        share = cost_at_cap / optimum.mean_absolute_cost if cost_at_cap else 0.0
        ages = age_shares(form.mdp.system, form.mdp.states, optimum.shares)
        return cls(ages, optimum.cost, share)

    @property
    def cap(self) -> int:
        return len(self.ages) - 1


def advice(optimum: CappedOptimum, under_higher_caps: Iterator[CappedOptimum]) -> str | None:
    """A warning if the cap hides over 1% of the optimal age, or of the optimal cost."""
    for_age, for_cost = tee(under_higher_caps)
    return _age_advice(optimum.ages, for_age) or _cost_advice(optimum, for_cost)


def _cost_advice(capped: CappedOptimum, under_higher_caps: Iterator[CappedOptimum]) -> str | None:
    # If the cost is no more gathered at the cap than the age is, the check of the age covers it.
    if capped.cost_share_at_cap * _mean(capped.ages) <= 2 * capped.cap * capped.ages[-1]:
        return None
    latest = capped
    while latest.cost_share_at_cap > 1e-5 and latest.cap < _HIGHEST_CAP_TRIED:
        higher = next(under_higher_caps, None)
        if higher is None:
            break
        latest = higher
        if not math.isclose(latest.cost, capped.cost, rel_tol=0.01):
            return (
                f"The age cap of {capped.cap} moves the optimal cost: that is {capped.cost:.6g}, "
                f"and {latest.cost:.6g} under a cap of {latest.cap}. Raise age_cap until the cost "
                "stops changing."
            )
    if latest.cost_share_at_cap > 0.01:
        return (
            f"The age cap of {capped.cap} may hide much of the optimal cost, of which "
            f"{capped.cost_share_at_cap:.1%} is paid at the cap. Raise age_cap until the cost "
            "stops changing."
        )
    return None


def _age_advice(ages: Floats, under_higher_caps: Iterator[CappedOptimum]) -> str | None:
    cap = len(ages) - 1
    capped_mean = _mean(ages)
    while _hidden_age(ages) > 0.005 * _mean(ages) and len(ages) < _HIGHEST_CAP_TRIED:
        higher = next(under_higher_caps, None)
        if higher is None:
            break
        ages = higher.ages

    true_mean = _mean(ages) + _hidden_age(ages)
    if true_mean <= capped_mean / 0.99:
        return None
    if math.isinf(true_mean):
        return (
            f"The age cap of {cap} hides much of the age: under it, the optimum lets an age stay "
            "at the cap for good. Raise age_cap."
        )
    enough = 10
    while enough <= cap or _hidden_by_cap(ages, enough) >= 0.0007 * true_mean:
        enough += 10 * (1 + enough // 200)
    return (
        f"The age cap of {cap} hides about {1 - capped_mean / true_mean:.1%} of the optimal age. "
        f"A cap of {enough} should be enough, and hide under 0.1%."
    )


def _mean(ages: Floats) -> float:
    return float(ages @ np.arange(len(ages)))


def _tail_ratio(ages: Floats) -> float:
    return float(ages[-1] / (ages[-1] + ages[-2])) if ages[-1] > _UNDERFLOW else 0.0


def _hidden_age(ages: Floats) -> float:
    """What the mean age lacks, since the last entry stands for all higher ages too."""
    ratio = _tail_ratio(ages)
    return float(ages[-1] * ratio / (1 - ratio)) if ratio < 1 - 1e-9 else math.inf


def _hidden_by_cap(ages: Floats, cap: int) -> float:
    """What the mean age would lack under another cap."""
    within_table = ages @ np.maximum(np.arange(len(ages)) - cap, 0)
    slots_past_table = max(cap + 1 - len(ages), 0)
    return float(within_table + _hidden_age(ages) * _tail_ratio(ages) ** slots_past_table)
