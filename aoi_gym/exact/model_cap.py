"""How much of a model's age its cap hides, read from the tail of the optimum's ages.

If a share a of the slots are at the cap and b just below it, the tail falls by r = a / (a + b) a
slot, and the cap hides a·r / (1 − r) slots of age. Where much is hidden that is too rough, and the
cap also bends the policy, so the model is first solved under higher caps while that is quick.
"""

import math
from collections.abc import Iterator

import numpy as np

from aoi_gym.arrays import Floats


def advice(ages_by_cap: Iterator[Floats]) -> str | None:
    """A warning if the cap hides over 1% of the optimal age.

    Args:
        ages_by_cap: The optimum's share of the slots at each age: under the model's own cap, and
            then under ever higher ones.
    """
    ages = next(ages_by_cap, None)
    if ages is None:
        return None
    cap = len(ages) - 1
    capped_mean = _mean(ages)
    while _hidden_age(ages) > 0.005 * _mean(ages) and len(ages) < 1000:
        under_higher_cap = next(ages_by_cap, None)
        if under_higher_cap is None:
            break
        ages = under_higher_cap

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
    return float(ages[-1] / (ages[-1] + ages[-2])) if ages[-1] else 0.0


def _hidden_age(ages: Floats) -> float:
    """What the mean age lacks, since the last entry stands for all higher ages too."""
    ratio = _tail_ratio(ages)
    return float(ages[-1] * ratio / (1 - ratio)) if ratio < 1 - 1e-9 else math.inf


def _hidden_by_cap(ages: Floats, cap: int) -> float:
    """What the mean age would lack under another cap."""
    within_table = ages @ np.maximum(np.arange(len(ages)) - cap, 0)
    slots_past_table = max(cap + 1 - len(ages), 0)
    return float(within_table + _hidden_age(ages) * _tail_ratio(ages) ** slots_past_table)
