"""Choosing a rule on one part of a trace, and testing it on the rest."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.traces.link import Link
from aoi_gym.traces.replay import COST, TIME, ClientRule, Prices, performance_of, replay

# A time-out is judged as if the link might slow by the first factor, so that it keeps clear of a
# cliff. If that rule fails its test, the link may well drift, and the second factor is tried.
_MARGINS = 1.2, 3.0
# The factors by which the search changes a rule's two times, round by round.
_STEPS = 4, 2, 2, 1.4, 1.4, 1.15, 1.15, 1.05
# A smaller gain is not worth a change to a client. A rule that gives up on replies that would have
# come needs more, since it does worse if the link is slow for longer than it is in the trace.
MIN_GAIN = 0.01
MIN_GAIN_IF_IMPATIENT = 0.05
# The rule is chosen on half the probes, and on no more than this.
_MAX_PROBES_TO_CHOOSE_ON = 50_000
# The test is a block bootstrap.
_MAX_BLOCKS = 20
_MIN_BLOCKS = 8
_MIN_PROBES_IN_A_BLOCK = 10
_RESAMPLES = 4000


class Trial(NamedTuple):
    """A rule's test, on probes that had no part in choosing it.

    Attributes:
        gain: The share of zero-wait's cost that it saves on those probes.
        least_gain: The 2.5% quantile of that gain, when blocks of those probes are resampled.
        overall_gain: Its gain on the whole trace.
        needed_gain: The least gain for which it is advised.
    """

    rule: ClientRule
    gain: float
    least_gain: float
    overall_gain: float
    needed_gain: float

    @property
    def passed(self) -> bool:
        return self.least_gain > 0 and min(self.gain, self.overall_gain) >= self.needed_gain


def search(
    link: Link, prices: Prices, zero_wait: ClientRule, suggest: Callable[[Link], list[ClientRule]]
) -> Trial | None:
    """Look for a rule that beats ``zero_wait``, starting from those that ``suggest`` gives.

    Returns:
        The first trial that passes, or else the first. None if the trace is too short for a test.
    """
    first_part, rest = parts_of(link)
    if not first_part.answered_trips.size or not _block_count(rest):
        return None
    suggested = suggest(first_part)
    failed = []
    for margin in _MARGINS:
        rule = _best_rule(first_part, prices, zero_wait, suggested, margin)
        trial = _test_rule(link, prices, zero_wait, rule)
        if trial.passed:
            return trial
        failed.append(trial)
    return failed[0]


def parts_of(link: Link) -> tuple[Link, Link]:
    """The part to choose on, and the later part to test on."""
    split = min(len(link) // 2, _MAX_PROBES_TO_CHOOSE_ON)
    return link[:split], link[split:]


def longest_wait(link: Link) -> float:
    """A longer wait would seem to gain by outlasting a block, or the whole trace."""
    return rounded_up(link.duration / _MAX_BLOCKS)


def rounded_up(value: float) -> float:
    """To two digits, as a person would type it."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1
    return float(f"{math.ceil(value / step - 1e-9) * step:.2g}")


def relative_gain(cost: Floats | float, reference: Floats | float) -> Floats:
    """The share of the reference's cost that is saved. If that cost is 0, the gain is 0 or ±1."""
    scale = np.where(reference == 0, np.abs(cost), np.abs(reference))
    return np.round(np.subtract(reference, cost) / np.where(scale == 0, 1, scale), 9)


def _block_count(link: Link) -> int:
    """How many blocks are long enough to be nearly independent. Too few count as none."""
    if not link.answered_trips.size:
        return 0
    long_trip = float(np.quantile(link.answered_trips, 0.99))
    count = min(link.duration / long_trip, len(link) / _MIN_PROBES_IN_A_BLOCK, _MAX_BLOCKS)
    return int(count) if count >= _MIN_BLOCKS else 0


def _best_rule(
    link: Link, prices: Prices, zero_wait: ClientRule, suggested: list[ClientRule], margin: float
) -> ClientRule:
    """The best of the suggestions and of a coarse grid, improved by ever smaller steps."""
    fastest_trip = float(link.answered_trips.min())
    typical_trip = float(np.median(link.answered_trips))
    safe_timeout = zero_wait.timeout_ms
    max_age = longest_wait(link)

    @cache
    def cost(rule: ClientRule) -> float:
        return performance_of(link, rule, prices).cost

    def rank(rule: ClientRule) -> tuple[float, float, float]:
        worst_cost = cost(rule)
        # A slower link acts as a shorter time-out does. The safe one has its margin already.
        if rule.timeout_ms != safe_timeout:
            hastier = ClientRule(rule.send_at_age_ms, rule.timeout_ms / margin)
            worst_cost = max(worst_cost, cost(hastier))
        # Of rules that are as good to four digits, the one nearest to zero-wait comes first.
        return float(f"{worst_cost:.4g}"), rule.send_at_age_ms, -rule.timeout_ms

    def round_rule(age: float, timeout: float) -> ClientRule:
        """The nearest rule that is in bounds, and in round numbers."""
        timeout = min(max(timeout, margin * fastest_trip), safe_timeout)
        return ClientRule(min(rounded_up(age), max_age), rounded_up(timeout))

    ages = [0, *np.geomspace(typical_trip, max(safe_timeout / 2, 2 * typical_trip), 4)]
    timeouts = np.geomspace(margin * typical_trip, safe_timeout, 7)
    starts = [round_rule(age, timeout) for age, timeout in product(ages, timeouts)]
    starts += [round_rule(age, timeout * margin) for age, timeout in suggested]
    best = min(starts, key=rank)

    for step in _STEPS:
        age, timeout = best
        # No factor moves an age of 0, so it steps up to a typical round trip.
        later_age = (age or typical_trip / step) * step
        neighbours = [round_rule(new_age, timeout) for new_age in (0, later_age, age / step)]
        for new_timeout in safe_timeout, timeout * step, timeout / step:
            neighbours.append(round_rule(age, new_timeout))
        best = min([best, *neighbours], key=rank)
    return best


def _test_rule(link: Link, prices: Prices, zero_wait: ClientRule, rule: ClientRule) -> Trial:
    """The same blocks are resampled under both rules."""
    _, rest = parts_of(link)
    blocks = _block_count(rest)
    totals = replay(rest, rule, prices, blocks)
    zero_wait_totals = replay(rest, zero_wait, prices, blocks)
    gain = gain_in(totals, zero_wait_totals)

    resamples = np.random.default_rng(0).integers(blocks, size=(_RESAMPLES, blocks))
    resampled_gains = gain_in(totals[resamples], zero_wait_totals[resamples])
    least_gain = float(np.quantile(resampled_gains, 0.025))

    overall_gain = gain_in(replay(link, rule, prices), replay(link, zero_wait, prices))
    needed_gain = MIN_GAIN_IF_IMPATIENT if is_impatient(rule, link) else MIN_GAIN
    return Trial(rule, float(gain), least_gain, float(overall_gain), needed_gain)


def is_impatient(rule: ClientRule, link: Link) -> bool:
    """Whether the rule gives up on some reply that would have come."""
    return bool(rule.timeout_ms < link.answered_trips.max())


def gain_in(totals: Floats, zero_wait_totals: Floats) -> Floats:
    """The gain over all blocks, from totals whose last two axes are blocks and columns."""

    def mean_cost(by_block: Floats) -> Floats:
        sums = by_block.sum(axis=-2)
        return sums[..., COST] / np.maximum(sums[..., TIME], 1e-300)

    return relative_gain(mean_cost(totals), mean_cost(zero_wait_totals))
