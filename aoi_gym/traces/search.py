"""Choosing a rule on one part of a trace, and testing it on the rest."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.traces.link import Link
from aoi_gym.traces.replay import COST, TIME, Outcome, Prices, Rule, replay

# A time-out is judged as if the link might slow by the first factor, so that it keeps clear of a
# cliff. If that rule fails its test, the link may well drift, and the second factor is tried.
_MARGINS = 1.2, 3.0
# A smaller gain is not worth a change to a client. A rule that gives up on replies that would have
# come needs more, since it does worse in a slow spell longer than any in the trace.
LEAST_GAIN = 0.01
LEAST_GAIN_IF_IMPATIENT = 0.05
# The rule is chosen on half the probes, and on no more than this.
_MOST_TO_CHOOSE_ON = 50_000
_BLOCKS = 20
_FEWEST_BLOCKS = 8
_FEWEST_IN_A_BLOCK = 10
_RESAMPLES = 4000

Suggest = Callable[[Link], list[Rule]]


class Trial(NamedTuple):
    """A rule's gain over zero-wait on probes that had no part in choosing it.

    Attributes:
        overall: Its gain on the whole trace.
        needed: The least gain for which it is advised.
    """

    rule: Rule
    gain: float
    interval: tuple[float, float]
    overall: float
    needed: float

    @property
    def passed(self) -> bool:
        return self.interval[0] > 0 and min(self.gain, self.overall) >= self.needed


def search(link: Link, prices: Prices, zero_wait: Rule, suggest: Suggest) -> Trial | None:
    """The first trial that passes, or else the first. None if the trace is too short."""
    first, rest = parts_of(link)
    if not (first.answered.size and _blocks_in(rest)):
        return None
    suggested, trials = suggest(first), []
    for margin in _MARGINS:
        rule = _best_rule(first, prices, zero_wait, suggested, margin)
        trials.append(_trial(link, prices, zero_wait, rule))
        if trials[-1].passed:
            return trials[-1]
    return trials[0]


def rounded_up(value: float) -> float:
    """To two digits, as a person would type it."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1
    return float(f"{math.ceil(value / step - 1e-9) * step:.2g}")


def parts_of(link: Link) -> tuple[Link, Link]:
    """The part to choose on, and the later part to test on."""
    split = min(len(link) // 2, _MOST_TO_CHOOSE_ON)
    return link[:split], link[split:]


def longest_wait(link: Link) -> float:
    """A longer wait would seem to gain by outlasting a block, or the whole trace."""
    return rounded_up(float(link.sent[-1] - link.sent[0]) / _BLOCKS)


def _blocks_in(link: Link) -> int:
    """How many stretches are long enough to be nearly independent. Too few count as none."""
    if not link.answered.size:
        return 0
    spell = np.quantile(link.answered, 0.99)
    most = (link.sent[-1] - link.sent[0]) / spell, len(link) / _FEWEST_IN_A_BLOCK, _BLOCKS
    return int(min(most)) if min(most) >= _FEWEST_BLOCKS else 0


def _best_rule(
    link: Link, prices: Prices, zero_wait: Rule, suggested: list[Rule], margin: float
) -> Rule:
    """The best of the suggestions and of a coarse grid, improved by ever smaller steps."""
    fastest, safe = float(link.answered.min()), zero_wait.timeout_ms
    typical, longest = float(np.median(link.answered)), longest_wait(link)

    @cache
    def cost(rule: Rule) -> float:
        return Outcome.of(replay(link, rule, prices)).cost

    def rank(rule: Rule) -> tuple[float, float, float]:
        # The safe time-out has its margin already.
        slowed = rule if rule[1] == safe else Rule(rule[0], rule[1] / margin)
        # Of rules that are as good, the nearest to zero-wait.
        return float(f"{max(cost(rule), cost(slowed)):.4g}"), rule[0], -rule[1]

    def tidy(age: float, timeout: float) -> Rule:
        timeout = min(max(timeout, margin * fastest), safe)
        return Rule(min(rounded_up(age), longest), rounded_up(timeout))

    ages = [0, *np.geomspace(typical, max(safe / 2, 2 * typical), 4)]
    timeouts = np.geomspace(margin * typical, safe, 7)
    starts = [*product(ages, timeouts), *((a, t * margin) for a, t in suggested)]
    best = min((tidy(*start) for start in starts), key=rank)
    for step in 4, 2, 2, 1.4, 1.4, 1.15, 1.15, 1.05:
        age, timeout = best
        near = [(0, timeout), ((age or typical / step) * step, timeout), (age / step, timeout)]
        near += [(age, safe), (age, timeout * step), (age, timeout / step)]
        best = min([best, *(tidy(*each) for each in near)], key=rank)
    return best


def _trial(link: Link, prices: Prices, zero_wait: Rule, rule: Rule) -> Trial:
    """The 95% interval comes from resampling the same blocks under both rules."""
    rest = parts_of(link)[1]
    blocks = _blocks_in(rest)
    totals = np.array([replay(rest, each, prices, blocks) for each in (rule, zero_wait)])
    picks = np.random.default_rng(0).integers(blocks, size=(_RESAMPLES, blocks))

    def gains(sums: Floats) -> Floats:
        return gain_of(*(sums[..., COST] / np.maximum(sums[..., TIME], 1e-300)))

    low, high = np.quantile(gains(totals[:, picks].sum(axis=2)), [0.025, 0.975]).tolist()
    overall = gains(np.array([replay(link, each, prices)[0] for each in (rule, zero_wait)]))
    needed = LEAST_GAIN_IF_IMPATIENT if rule.timeout_ms < link.answered.max() else LEAST_GAIN
    return Trial(rule, float(gains(totals.sum(axis=1))), (low, high), float(overall), needed)


def gain_of(cost: Floats | float, zero_wait: Floats | float) -> Floats:
    """The share of zero-wait's cost that is saved."""
    whole = np.where(zero_wait == 0, np.abs(cost), np.abs(zero_wait))
    return np.round(np.subtract(zero_wait, cost) / np.where(whole == 0, 1, whole), 9)
