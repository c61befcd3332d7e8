"""The interquartile mean, its interval, and the chance that one agent beats another.

The two measures follow Agarwal, Schwarzer, Castro, Courville and Bellemare, "Deep Reinforcement
Learning at the Edge of the Statistical Precipice" (2021). Their percentile interval is too narrow
for a few seeds, as it only ever spans the scores that were seen. ``coverage`` measures ours.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

# With fewer, an agent's rare bad runs are too often missed altogether.
LEAST_SEEDS = 4
# Scores are skewed, so it takes this quantile of Student's t to cover nine times in ten.
_QUANTILE = 0.99
_RESAMPLES = 1000

Scores = Sequence[Sequence[float]]


class Estimate(NamedTuple):
    """An interquartile mean with its interval, if the seeds are enough and differ at all."""

    iqm: float
    low: float | None
    high: float | None


def interquartile_mean(values: Any) -> Any:
    """The mean without the lowest and highest quarter, each rounded down to whole runs."""
    ordered = np.sort(values, axis=-1)
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def estimate(scores_by_scenario: Scores) -> Estimate:
    """Pool all runs. The interval is for more seeds on these same scenarios.

    Its standard error is the larger of two: that of a bootstrap within each scenario, and that
    of the mean, with outliers pulled in to Tukey's fences. The second is needed when runs that
    the first always trims would have counted, had there been a few more of them.
    """
    groups = [np.asarray(scores, float) for scores in scores_by_scenario]
    pooled, seeds = np.concatenate(groups), min(map(len, groups))
    iqm = float(interquartile_mean(pooled))
    if seeds < LEAST_SEEDS or not np.isfinite(pooled).all():
        return Estimate(iqm, None, None)
    generator = np.random.default_rng(0)
    resampled = np.hstack([generator.choice(each, (_RESAMPLES, len(each))) for each in groups])
    first, third = np.quantile(pooled, [0.25, 0.75])
    fences = first - 1.5 * (third - first), third + 1.5 * (third - first)
    error = max(
        _middle_half(resampled).std() * np.sqrt(seeds / (seeds - 1)),
        np.sqrt(sum(len(each) * each.clip(*fences).var(ddof=1) for each in groups)) / len(pooled),
    )
    if error < 1e-9:
        return Estimate(iqm, None, None)
    centre, reach = _middle_half(pooled), stats.t.ppf(_QUANTILE, seeds - 1) * error
    # No true score is above 1.
    return Estimate(iqm, float(min(iqm, centre - reach)), float(max(iqm, min(centre + reach, 1))))


def coverage(pools: Scores, scenarios: int, seeds: int, trials: int) -> tuple[int, int]:
    """How many intervals cover the truth, and how many there are, in benchmarks drawn at random.

    Each pool holds one agent's scores on one scenario, and stands for the law of its scores.
    """
    generator, covered, given = np.random.default_rng(0), 0, 0
    for _ in range(trials):
        chosen = [pools[i] for i in generator.choice(len(pools), scenarios, replace=False)]
        size = np.lcm.reduce([len(pool) for pool in chosen])
        truth = _middle_half(np.hstack([np.repeat(pool, size // len(pool)) for pool in chosen]))
        _, low, high = estimate([generator.choice(pool, seeds).tolist() for pool in chosen])
        if low is not None and high is not None:
            covered, given = covered + bool(low - 1e-9 <= truth <= high + 1e-9), given + 1
    return covered, given


def chance_of_beating(costs: Scores, rivals: Scores) -> float:
    """The chance that a run costs less than a rival's on a scenario picked at random.

    A tie counts half.
    """

    def wins(ours: Any, theirs: Any) -> float:
        ours, theirs = np.meshgrid(ours, theirs)
        return float(np.where(np.isclose(ours, theirs, 1e-9, 1e-12), 0.5, ours < theirs).mean())

    return float(np.mean([wins(*pair) for pair in zip(costs, rivals, strict=True)]))


def _middle_half(values: Any) -> Any:
    """The interquartile mean with exact quarters, which is what more and more seeds tend to."""
    return interquartile_mean(np.repeat(values, 4, axis=-1))
