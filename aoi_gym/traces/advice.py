"""What a client should do on a measured link, and the evidence for it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoi_gym.traces.fit import FEW_SAMPLES, Fit
from aoi_gym.traces.link import Link, link_of
from aoi_gym.traces.outlook import Outlook, outlook_of
from aoi_gym.traces.prediction import Prediction, predict
from aoi_gym.traces.replay import ClientRule, Performance, Prices, performance_of, poll
from aoi_gym.traces.search import Trial, is_impatient, longest_wait, parts_of, rounded_up, search
from aoi_gym.traces.suggestions import suggestions


@dataclass(frozen=True)
class Advice:
    """A rule, and how it fared.

    Attributes:
        zero_wait: The rule to beat, which is the advice unless another clearly gains.
        trial: The best rule on the first part, tested on the rest. None if the trace is too short.
        outlook: What the trial's rule would gain on another trace.
        measured_on: The probes behind the three performances: those of the trial, if its rule is
            advised, and otherwise all.
        performance: Of ``rule``.
        polling_performance: Of polling at a fixed period, and at the rule's rate.
        warnings: All that there are, from reading the file onwards.
    """

    fit: Fit
    link: Link
    rule: ClientRule
    zero_wait: ClientRule
    trial: Trial | None
    outlook: Outlook | None
    measured_on: Link
    performance: Performance
    zero_wait_performance: Performance
    polling_performance: Performance
    prediction: Prediction
    warnings: list[str]

    @property
    def is_zero_wait(self) -> bool:
        return self.rule == self.zero_wait


def advise(fit: Fit, interval_ms: float | None = None) -> Advice:
    """Find and test a rule. ``interval_ms`` between the probes overrides the trace's own times."""
    request_ms, _ = fit.delays_ms
    link = link_of(fit.trace, request_ms, interval_ms)
    prices = Prices.of(fit.system, fit.slot_ms)
    zero_wait = ClientRule(0.0, _safe_timeout(link))
    prediction = predict(fit, link, prices, zero_wait)

    def suggest(part: Link) -> list[ClientRule]:
        return suggestions(part, prices, prediction.threshold_ms or 0.0, zero_wait)

    trial = search(link, prices, zero_wait, suggest)
    warnings = [*fit.warnings, *link.warnings]
    if trial and trial.passed:
        rule = trial.rule
        _, measured_on = parts_of(link)
        warnings.extend(_warnings_about(trial, link))
    else:
        rule = zero_wait
        measured_on = link

    performance = performance_of(measured_on, rule, prices)
    return Advice(
        fit=fit,
        link=link,
        rule=rule,
        zero_wait=zero_wait,
        trial=trial,
        outlook=trial and outlook_of(trial, link, prices, zero_wait),
        measured_on=measured_on,
        performance=performance,
        zero_wait_performance=performance_of(measured_on, zero_wait, prices),
        polling_performance=poll(measured_on, 1000 / performance.requests_per_s, prices),
        prediction=prediction,
        warnings=warnings,
    )


def _safe_timeout(link: Link) -> float:
    """One that gives up on no reply that was seen, with room for those that a short trace lacks."""
    trips = link.answered_trips
    timeout = 2 * float(trips.max())
    if len(trips) < FEW_SAMPLES:
        timeout = max(timeout, 10 * float(np.median(trips)))
    return rounded_up(timeout)


def _warnings_about(trial: Trial, link: Link) -> Iterator[str]:
    if is_impatient(trial.rule, link):
        yield (
            f"If round trips ever stay above {trial.rule.timeout_ms:,g} ms, the rule accepts no "
            "reply: have the client double its time-out after every ten misses in a row."
        )
    first_part, _ = parts_of(link)
    if trial.rule.send_at_age_ms >= longest_wait(first_part):
        yield "The trace is too short to test a longer wait, which may be better: measure longer."
    if trial.overall_gain < 0.9 * trial.least_gain:
        yield (
            f"On the whole trace the rule gains only {trial.overall_gain:.1%}. The link changes, "
            "or has rare outages: measure for longer."
        )
