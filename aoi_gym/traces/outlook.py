"""What a rule would gain on another trace of the same link, or why this one cannot tell.

The spread between a trace's blocks shows only what happens often within it. So there is no interval
if one block stands out, or if the blocks drift. And a trace may have missed the longest outages,
so the lower end allows for them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from aoi_gym.arrays import Floats
from aoi_gym.traces.link import Link
from aoi_gym.traces.replay import COST, TIME, ClientRule, Prices, cost_of_rise, replay
from aoi_gym.traces.search import Trial, gain_in

# The lower end allows for one outage of this length, and for one four times as long as the worst
# in the trace. An outage's cost grows with the square of its length.
_UNSEEN_OUTAGE_MS = 5000.0
_UNSEEN_COST_FACTOR = 16
_LEAST_DURATION_MS = 60_000
_BLOCKS = 40
# Errors are taken from this many parts of the trace. The fewer ones show longer bursts.
_PARTS = 20, 8
# A block stands out if it exceeds the median block by this share of the whole trace's cost.
_OUTSTANDING_SHARE = 0.15
# Blocks drift if neighbours' ranks are this correlated, and their costs differ by this share.
_DRIFT_CORRELATION = 0.35
_DRIFT_SIZE = 0.05
_WIDEST = 0.6


class Outlook(NamedTuple):
    """An interval for the gain. If there is none, ``why`` ends a sentence that says so."""

    interval: tuple[float, float] | None
    why: str = ""


def outlook_of(trial: Trial, link: Link, prices: Prices, zero_wait: ClientRule) -> Outlook:
    if link.duration < _LEAST_DURATION_MS:
        return Outlook(None, "it lasts under a minute, so measure for several")
    totals = replay(link, trial.rule, prices, _BLOCKS)
    zero_wait_totals = replay(link, zero_wait, prices, _BLOCKS)
    if _has_outstanding_block(totals) or _has_outstanding_block(zero_wait_totals):
        return Outlook(None, "one outage makes much of the age, so measure until it holds many")
    if _drifts(totals) or _drifts(zero_wait_totals):
        return Outlook(None, "the link drifts, so measure through many of its changes")

    margin = max(_margin(totals, zero_wait_totals, parts) for parts in _PARTS)
    low = min(trial.gain, trial.overall_gain) - margin
    high = min(max(trial.gain, trial.overall_gain) + margin, max(trial.gain, 1.0))
    # No rule shortens an outage. It adds as much to both costs, and the gain is a smaller share.
    cost = abs(zero_wait_totals[:, COST].sum())
    unseen = abs(cost_of_rise(_UNSEEN_OUTAGE_MS, prices)) + _UNSEEN_COST_FACTOR * _excess(totals)
    if low > 0:
        low *= float(cost / (cost + unseen))
    if not high - low <= _WIDEST:
        return Outlook(None, "the interval would be over 60 points wide, so measure for longer")
    return Outlook((low, high))


def _cost_rates(totals: Floats) -> Floats:
    """Of the blocks in which a cycle starts."""
    used = totals[totals[:, TIME] > 0]
    return used[:, COST] / used[:, TIME]


def _excess(totals: Floats) -> float:
    """The most by which a block's cost exceeds that of the median block."""
    return float(np.max(totals[:, COST] - np.median(_cost_rates(totals)) * totals[:, TIME]))


def _has_outstanding_block(totals: Floats) -> bool:
    return bool(_excess(totals) > _OUTSTANDING_SHARE * abs(totals[:, COST].sum()))


def _drifts(totals: Floats) -> bool:
    rates = _cost_rates(totals)
    low, median, high = np.quantile(rates, [0.1, 0.5, 0.9])
    if len(rates) < min(_PARTS) or high - low <= _DRIFT_SIZE * abs(median):
        return False
    ranks = np.searchsorted(np.sort(rates), rates)
    ranks = ranks - ranks.mean()
    return bool(ranks[1:] @ ranks[:-1] > _DRIFT_CORRELATION * (ranks @ ranks))


def _margin(totals: Floats, zero_wait_totals: Floats, parts: int) -> float:
    """By the jackknife and Student's t. The other trace errs as much as this one, hence the √2."""

    def without_each_part(by_block: Floats) -> Floats:
        by_part = by_block.reshape(parts, -1, by_block.shape[1]).sum(axis=1)
        return (by_part.sum(axis=0) - by_part)[:, None]

    gains = gain_in(without_each_part(totals), without_each_part(zero_wait_totals))
    standard_error = math.sqrt((parts - 1) * gains.var())
    return float(stdtrit(parts - 1, 0.975) * math.sqrt(2) * standard_error)
