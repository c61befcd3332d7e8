"""What a client should do on a measured link, and the evidence for it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoi_gym.solution import Averages, Solution
from aoi_gym.traces.fit import FEW_SAMPLES, Fit
from aoi_gym.traces.link import Link, link_of
from aoi_gym.traces.pipelining import replay_in_slots
from aoi_gym.traces.replay import Outcome, Prices, Rule, poll, replay
from aoi_gym.traces.search import Trial, gain_of, longest_wait, parts_of, rounded_up, search
from aoi_gym.traces.suggestions import suggestions
from aoi_gym.two_way.references import best_zero_wait
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import cost_is_age


@dataclass(frozen=True)
class Prediction:
    """The fitted system's optimum, then its best zero-wait policy: predicted, and replayed."""

    solution: Solution
    threshold_ms: float | None
    zero_wait_packets: int
    predicted: tuple[Outcome, Outcome]
    replayed: tuple[Outcome | None, Outcome | None]


@dataclass(frozen=True)
class Advice:
    """A rule, and how it fared.

    Attributes:
        zero_wait: The rule to beat, which is the advice unless another clearly gains.
        trial: The best rule on the first part, tested on the rest. None if the trace is too short.
        measured_on: The probes behind ``outcomes``: those of the trial, if its rule is advised.
        outcomes: Of ``rule``, of ``zero_wait``, and of polling at the rule's rate.
    """

    fit: Fit
    link: Link
    rule: Rule
    zero_wait: Rule
    trial: Trial | None
    measured_on: Link
    outcomes: tuple[Outcome, Outcome, Outcome]
    prediction: Prediction
    cautions: list[str]


def advise(fit: Fit, interval_ms: float | None = None) -> Advice:
    link = link_of(fit.trace, fit.delays_ms[0], interval_ms)
    prices = Prices.of(fit.system, fit.slot_ms)
    rule = zero_wait = Rule(0.0, _safe_timeout(link))
    prediction = _predict(fit, link, prices, zero_wait)
    wait = prediction.threshold_ms or 0.0
    tried = search(link, prices, zero_wait, lambda part: suggestions(part, prices, wait, zero_wait))
    measured_on = link
    cautions = [*fit.cautions, *link.cautions]
    if tried and tried.passed:
        rule, measured_on = tried.rule, parts_of(link)[1]
        cautions += _cautions(tried, link)
    own, plain = (Outcome.of(replay(measured_on, each, prices)) for each in (rule, zero_wait))
    outcomes = own, plain, poll(measured_on, 1000 / own.requests_per_s, prices)
    return Advice(fit, link, rule, zero_wait, tried, measured_on, outcomes, prediction, cautions)


def gain(outcome: Outcome | None, zero_wait: Outcome | None) -> float | None:
    return outcome and zero_wait and float(gain_of(outcome.cost, zero_wait.cost))


def _safe_timeout(link: Link) -> float:
    """One that gives up on no reply that was seen, with room for those that a short trace lacks."""
    trips = link.answered
    room = 10 * float(np.median(trips)) * (len(trips) < FEW_SAMPLES)
    return rounded_up(max(2 * float(trips.max()), room))


def _cautions(trial: Trial, link: Link) -> Iterator[str]:
    if trial.rule.timeout_ms < link.answered.max():
        yield (
            f"If round trips ever stay above {trial.rule.timeout_ms:,g} ms, the rule accepts no "
            "reply: have the client double its time-out after every ten misses in a row."
        )
    if trial.rule.send_at_age_ms >= longest_wait(parts_of(link)[0]):
        yield "The trace is too short to test a longer wait, which may be better: measure longer."
    if trial.overall < 0.9 * trial.interval[0]:
        yield (
            f"On the whole trace the rule gains only {trial.overall:.1%}. The link changes, or has "
            "rare outages that the interval misses: measure for longer."
        )


def _predict(fit: Fit, link: Link, prices: Prices, zero_wait: Rule) -> Prediction:
    optimum, (packets, plain) = optimum_of(fit.system), best_zero_wait(fit.system)
    threshold = optimum.solution.thresholds[0]
    threshold_ms = threshold * fit.slot_ms if isinstance(threshold, int) else None

    def in_ms(averages: Averages) -> Outcome:
        # The age goes on rising within a slot, which adds half a slot to its mean.
        cost = averages.cost + 0.5 * cost_is_age(fit.system)
        rate = 1000 * averages.request_rate / fit.slot_ms
        return Outcome((averages.age + 0.5) * fit.slot_ms, cost, rate)

    def in_slots(keep_active: int) -> Outcome | None:
        averages = replay_in_slots(optimum.full, link, fit.slot_ms, keep_active)
        return averages and in_ms(averages)

    def by_rule(send_at: float) -> Outcome:
        return Outcome.of(replay(link, Rule(send_at, zero_wait.timeout_ms), prices))

    if threshold_ms is None or fit.system.packets > 1:
        best = in_slots(0)
    else:
        best = by_rule(threshold_ms * (threshold > fit.slots[1].min()))
    replayed = best, in_slots(packets) if fit.system.packets > 1 else by_rule(0)
    predicted = in_ms(optimum.full.averages), in_ms(plain)
    return Prediction(optimum.solution, threshold_ms, packets, predicted, replayed)
