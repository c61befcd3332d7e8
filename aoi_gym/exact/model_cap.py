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
    """From the optimum's shares of slots by age: under the model's cap, then under higher ones."""
    ages = next(ages_by_cap, np.zeros(0))
    if not len(ages):
        return None
    cap, capped = len(ages) - 1, _mean(ages)
    while _excess(ages) > 0.005 * _mean(ages) and len(ages) < 1000:
        if (higher := next(ages_by_cap, None)) is None:
            break
        ages = higher
    true = _mean(ages) + _excess(ages)
    if true <= capped / 0.99:
        return None
    if math.isinf(true):
        return (
            f"The age cap of {cap} hides much of the age: under it, the optimum lets an age stay "
            "at the cap for good. Raise age_cap."
        )
    above = np.cumsum(ages[::-1])[::-1]
    ratio = _ratio(ages)
    enough = 10
    while True:
        beyond = _excess(ages) * ratio ** max(enough + 1 - len(ages), 0)
        if enough > cap and above[enough + 1 :].sum() + beyond < 0.0007 * true:
            break
        enough += 10 * (1 + enough // 200)
    return (
        f"The age cap of {cap} hides about {1 - capped / true:.1%} of the optimal age. "
        f"A cap of {enough} should be enough, and hide under 0.1%."
    )


def _mean(ages: Floats) -> float:
    return float(ages @ np.arange(len(ages)))


def _ratio(ages: Floats) -> float:
    return float(ages[-1] / (ages[-1] + ages[-2])) if ages[-1] else 0.0


def _excess(ages: Floats) -> float:
    ratio = _ratio(ages)
    return float(ages[-1] * ratio / (1 - ratio)) if ratio < 1 - 1e-9 else math.inf
