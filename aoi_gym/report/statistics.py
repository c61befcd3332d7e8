"""The interquartile mean and its stratified bootstrap interval.

They follow Agarwal, Schwarzer, Castro, Courville and Bellemare, "Deep Reinforcement Learning at
the Edge of the Statistical Precipice" (2021).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Estimate(NamedTuple):
    """An interquartile mean with its 95% interval, which needs two or more seeds throughout."""

    iqm: float
    low: float | None
    high: float | None


def interquartile_mean(values: Any, axis: int = -1) -> Any:
    """The mean without the lowest and highest quarter, each rounded down to whole runs."""
    return stats.trim_mean(values, 0.25, axis=axis)


def estimate(scores_by_scenario: Sequence[Sequence[float]]) -> Estimate:
    """Pool all runs, and resample the seeds within each scenario."""
    iqm = float(interquartile_mean(np.concatenate(scores_by_scenario)))
    if min(map(len, scores_by_scenario)) < 2:
        return Estimate(iqm, None, None)

    def pooled(*samples: Any, axis: int) -> Any:
        return interquartile_mean(np.concatenate(samples, axis=axis), axis)

    generator = np.random.default_rng(0)
    result = stats.bootstrap(
        scores_by_scenario, pooled, n_resamples=5000, batch=500, method="percentile", rng=generator
    )
    return Estimate(iqm, *map(float, result.confidence_interval))
