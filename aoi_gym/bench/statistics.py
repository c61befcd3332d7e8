"""The interquartile mean, its interval, and the probability that one agent beats another.

The two measures follow Agarwal, Schwarzer, Castro, Courville and Bellemare, "Deep Reinforcement
Learning at the Edge of the Statistical Precipice" (2021). Their percentile interval is too narrow
for a few seeds, as it only ever spans the scores that were seen. ``coverage`` measures ours.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from aoi_gym.arrays import Floats

# With fewer, an agent's rare bad runs are too often missed altogether.
LEAST_SEEDS = 4
# Scores are skewed, so it takes this quantile of Student's t to cover nine times in ten.
_QUANTILE = 0.99
_RESAMPLES = 1000

# For each scenario, a figure of each run.
ByScenario = Sequence[Sequence[float]]


class Estimate(NamedTuple):
    """An interquartile mean with its interval, if the seeds are enough and differ at all."""

    iqm: float
    low: float | None
    high: float | None


def interquartile_mean(values: Any) -> Any:
    """The mean without the lowest and highest quarter, each rounded down to whole runs."""
    ordered = np.sort(values, axis=-1)
    count = ordered.shape[-1]
    quarter = count // 4
    return ordered[..., quarter : count - quarter].mean(axis=-1)


def estimate(scores_by_scenario: ByScenario) -> Estimate:
    """The interquartile mean of all runs. The interval is for more seeds on these scenarios.

    Its standard error is the larger of two: that of a bootstrap within each scenario, and that
    of the mean, with outliers pulled in to Tukey's fences. The second is needed when runs that
    the first always trims would have counted, had there been a few more of them.
    """
    samples = [np.asarray(scores, float) for scores in scores_by_scenario]
    pooled = np.concatenate(samples)
    seeds = min(map(len, samples))
    iqm = float(interquartile_mean(pooled))
    if seeds < LEAST_SEEDS or not np.isfinite(pooled).all():
        return Estimate(iqm, None, None)

    small_sample_factor = np.sqrt(seeds / (seeds - 1))
    error = max(_bootstrap_error(samples) * small_sample_factor, _clipped_mean_error(samples))
    if error < 1e-9:
        return Estimate(iqm, None, None)

    centre = _middle_half(pooled)
    half_width = stats.t.ppf(_QUANTILE, seeds - 1) * error
    low = centre - half_width
    # No true score is above 1.
    high = min(centre + half_width, 1)
    return Estimate(iqm, float(min(iqm, low)), float(max(iqm, high)))


def _bootstrap_error(samples: Sequence[Floats]) -> float:
    generator = np.random.default_rng(0)
    resampled = [generator.choice(sample, (_RESAMPLES, len(sample))) for sample in samples]
    return _middle_half(np.hstack(resampled)).std()


def _clipped_mean_error(samples: Sequence[Floats]) -> float:
    pooled = np.concatenate(samples)
    first_quartile, third_quartile = np.quantile(pooled, [0.25, 0.75])
    margin = 1.5 * (third_quartile - first_quartile)
    clipped = [sample.clip(first_quartile - margin, third_quartile + margin) for sample in samples]
    variance_of_sum = sum(len(sample) * sample.var(ddof=1) for sample in clipped)
    return np.sqrt(variance_of_sum) / len(pooled)


def coverage(pools: ByScenario, scenarios: int, seeds: int, trials: int) -> tuple[int, int]:
    """How often the interval covers the truth, in benchmarks drawn at random.

    Args:
        pools: One agent's scores on each scenario, which stand for the distribution of its scores.
        scenarios: How many of the pools a benchmark has.
        seeds: How many scores it draws from each.
        trials: How many benchmarks to draw.

    Returns:
        How many intervals cover the truth, and how many benchmarks have an interval.
    """
    generator = np.random.default_rng(0)
    covering = 0
    intervals = 0
    for _ in range(trials):
        chosen = [pools[index] for index in generator.choice(len(pools), scenarios, replace=False)]
        # Every scenario weighs the same, whatever the size of its pool.
        size = np.lcm.reduce([len(pool) for pool in chosen])
        truth = _middle_half(np.hstack([np.repeat(pool, size // len(pool)) for pool in chosen]))
        _, low, high = estimate([generator.choice(pool, seeds).tolist() for pool in chosen])
        if low is None or high is None:
            continue
        intervals += 1
        if low - 1e-9 <= truth <= high + 1e-9:
            covering += 1
    return covering, intervals


def probability_of_beating(costs: ByScenario, rival_costs: ByScenario) -> float:
    """The probability that a run costs less than a rival's, on a scenario picked at random.

    A tie counts half.
    """
    by_scenario = []
    for own_runs, rival_runs in zip(costs, rival_costs, strict=True):
        ours, theirs = np.meshgrid(own_runs, rival_runs)
        ties = np.isclose(ours, theirs, rtol=1e-9, atol=1e-12)
        by_scenario.append(np.where(ties, 0.5, ours < theirs).mean())
    return float(np.mean(by_scenario))


def _middle_half(values: Any) -> Any:
    """The interquartile mean with exact quarters, which is what more and more seeds tend to."""
    return interquartile_mean(np.repeat(values, 4, axis=-1))
