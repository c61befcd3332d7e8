"""Advice for a measured link, as words, tables and plain data."""

from typing import Any

import numpy as np

from aoi_gym.report.text import Table, number, situation, threshold_text
from aoi_gym.traces.advice import Advice
from aoi_gym.traces.replay import ClientRule, Performance
from aoi_gym.traces.search import MIN_GAIN, relative_gain
from aoi_gym.two_way.policies import best_threshold
from aoi_gym.two_way.system import cost_is_age


def as_dict(advice: Advice) -> dict[str, Any]:
    """What ``fit --json`` prints."""
    fit = advice.fit
    trace = fit.trace
    prediction = advice.prediction
    request_ms, update_ms = fit.delays_ms
    return prediction.solution.as_dict() | {
        "advice": _advice_dict(advice),
        "samples": len(trace.round_trips),
        "lost": trace.lost,
        "dropped": trace.dropped,
        "median_ms": float(np.median(trace.round_trips)),
        "request_median_ms": float(np.median(request_ms)),
        "update_median_ms": float(np.median(update_ms)),
        "slot_ms": fit.slot_ms,
        "threshold_ms": prediction.threshold_ms,
        "predicted_age_ms": prediction.predicted.age_ms,
        "replayed_age_ms": _age_of(prediction.replayed),
        "zero_wait_age_ms": prediction.zero_wait_predicted.age_ms,
        "zero_wait_replayed_age_ms": _age_of(prediction.zero_wait_replayed),
        "gain": _gain(prediction.predicted, prediction.zero_wait_predicted),
        "replayed_gain": _replayed_gain(advice),
        "read": trace.notes + advice.link.assumed + fit.assumed,
        "warnings": advice.warnings,
    }


def _advice_dict(advice: Advice) -> dict[str, Any]:
    trial = advice.trial
    interval = advice.outlook and advice.outlook.interval
    tried = _rule_dict(trial.rule, trial.gain, interval) if trial else None
    if tried is None or advice.is_zero_wait:
        advised = _rule_dict(advice.rule, 0.0, (0.0, 0.0))
    else:
        advised = tried
    zero_wait = {"timeout_ms": advice.zero_wait.timeout_ms}
    return {
        **advised,
        **advice.performance._asdict(),
        "measured_on_probes": len(advice.measured_on),
        "zero_wait": zero_wait | advice.zero_wait_performance._asdict(),
        "polling": advice.polling_performance._asdict(),
        "tried": tried,
    }


def _rule_dict(
    rule: ClientRule, gain: float, interval: tuple[float, float] | None
) -> dict[str, Any]:
    return rule._asdict() | {"gain": gain, "gain_interval": interval}


def _age_of(performance: Performance | None) -> float | None:
    return None if performance is None else performance.age_ms


def _gain(performance: Performance, reference: Performance) -> float:
    return float(relative_gain(performance.cost, reference.cost))


def _replayed_gain(advice: Advice) -> float | None:
    prediction = advice.prediction
    if prediction.replayed is None or prediction.zero_wait_replayed is None:
        return None
    return _gain(prediction.replayed, prediction.zero_wait_replayed)


def milliseconds(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"


def _percent(share: float) -> str:
    return number(100 * share, 1) + "%"


def _rule_text(rule: ClientRule) -> str:
    when = "send again at once"
    if rule.send_at_age_ms:
        when = f"wait until the age reaches {milliseconds(rule.send_at_age_ms)} ms, then send"
    timeout = milliseconds(rule.timeout_ms)
    return f"after a reply, {when}; with no reply after {timeout} ms, give up and send again"


def headline(advice: Advice) -> str:
    """The rule, as a sentence."""
    text = _rule_text(advice.rule)
    return f"{text[0].upper()}{text[1:]}."


def reason(advice: Advice) -> list[str]:
    """Why that rule is advised, in sentences."""
    if advice.trial is None or advice.outlook is None or advice.is_zero_wait:
        return [
            "That is zero-wait, the simplest client, with a time-out that no reply has exceeded.",
            _why_no_other_rule(advice),
        ]
    measure = "the mean age of the newest sample" if cost_is_age(advice.fit.system) else "the cost"
    gain = (
        f"On this trace, that lowers {measure} by {_percent(advice.trial.gain)} against zero-wait, "
        "a client that sends again at once and waits out every reply."
    )
    if advice.outlook.interval is None:
        return [
            gain,
            f"The trace is too short to tell the gain at other times: {advice.outlook.why}.",
        ]
    low, high = advice.outlook.interval
    return [gain, f"On another trace as long, expect {low:.0%} to {high:.0%} (a 90% interval)."]


def _why_no_other_rule(advice: Advice) -> str:
    trial = advice.trial
    if trial is None:
        return "The trace is too short, beside its longest delays, to test any other rule."
    if trial.rule == advice.zero_wait:
        return "No other rule did better on the first part of the trace."
    judgement = "not clearly above zero"
    if trial.least_gain > 0:
        judgement = f"too little: it needs {trial.needed_gain:.0%}, there and on the whole trace"
    return (
        f"The best other rule on the first part of the trace gains {_percent(trial.gain)} on the "
        f"rest, which is {judgement}."
    )


def measured_clients(advice: Advice) -> dict[str, Performance]:
    """By name: the rule, zero-wait unless that is the rule, and polling."""
    if advice.is_zero_wait:
        clients = {"this rule, zero-wait": advice.performance}
    else:
        clients = {"this rule": advice.performance, "zero-wait": advice.zero_wait_performance}
    period = milliseconds(1000 / advice.performance.requests_per_s)
    clients[f"polling every {period} ms"] = advice.polling_performance
    return clients


def measured_table(advice: Advice, *, with_polling: bool) -> Table:
    shows_cost = not cost_is_age(advice.fit.system)
    header = ["client", "mean age (ms)", "requests a second"]
    if shows_cost:
        header.append("cost a slot")
    rows = []
    for name, performance in measured_clients(advice).items():
        row = [name, milliseconds(performance.age_ms), f"{performance.requests_per_s:,.4g}"]
        if shows_cost:
            row.append(number(performance.cost))
        rows.append(row)
    if not with_polling:
        rows.pop()

    notes = []
    if advice.is_zero_wait:
        title = f"Replayed against the clock, on all {len(advice.link):,} probes"
    else:
        title = f"Replayed against the clock, on the last {len(advice.measured_on):,} probes"
        notes.append(
            f"The rule was chosen on the first {len(advice.link) - len(advice.measured_on):,}. "
            f"Zero-wait gives up after {milliseconds(advice.zero_wait.timeout_ms)} ms."
        )
    if with_polling and _gain(advice.polling_performance, advice.performance) > MIN_GAIN:
        notes.append(
            "Polling does better, by overlapping its requests and taking late replies: prefer it "
            "if your client can do that, and requests do not queue on your link."
        )
    return Table(title, header, rows, " ".join(notes))


def what_was_read(advice: Advice, *, with_model: bool = True) -> list[str]:
    """What was read and assumed, in sentences."""
    trace = advice.fit.trace
    trips = trace.round_trips
    counts = (
        f"{len(trips):,} samples and {trace.lost:,} lost. The median round trip is "
        f"{np.median(trips):.4g} ms, in a range from {trips.min():.4g} to {trips.max():.6g}."
    )
    dropped = [f"Dropped {count:,}: {cause}." for cause, count in trace.dropped.items()]
    for_model = advice.fit.assumed if with_model else []
    return [*trace.notes, counts, *dropped, *advice.link.assumed, *for_model]


def solved_policy(advice: Advice) -> list[str]:
    """The fitted system's best policy, in sentences."""
    fit = advice.fit
    solution = advice.prediction.solution
    when_empty, *with_updates = solution.thresholds.values()
    if when_empty is None:
        return ["Never send: a request costs more than it saves."]
    if fit.is_zero_wait(when_empty):
        action = "send at once, as waiting gains nothing"
    else:
        age = threshold_text(when_empty, fit.slot_ms)
        action = f"wait until the age reaches {age} ms, then send"
    lines = [f"With no request active, {action}."]
    for updates, threshold in enumerate(with_updates, start=1):
        lines.append(
            f"With {situation(updates)} and the request link idle, send once the newest sample "
            f"is this many ms old: {threshold_text(threshold, fit.slot_ms)}."
        )

    sees_links = fit.system.information == "full"
    depends_on_service = any(isinstance(threshold, dict) for threshold in with_updates)
    if sees_links and depends_on_service:
        thresholds = best_threshold(fit.system).thresholds.values()
        ages = ", ".join(threshold_text(threshold, fit.slot_ms) for threshold in thresholds)
        lines.append(f"The best single thresholds, for 0, 1, … updates, are {ages} (ms).")
    if fit.system.packets > 1 and (sees_links or not solution.exact):
        lines.append("This needs sight of the links, so for a client its age is a lower bound.")
    return lines


def prediction_table(advice: Advice) -> Table:
    prediction = advice.prediction
    shows_cost = not cost_is_age(advice.fit.system)
    header = ["policy", "predicted age (ms)", "replayed age (ms)"]
    if shows_cost:
        header += ["predicted cost", "replayed cost"]

    def row(name: str, predicted: Performance, replayed: Performance | None) -> list[str]:
        replayed_age = milliseconds(replayed.age_ms) if replayed else "–"
        cells = [name, milliseconds(predicted.age_ms), replayed_age]
        if shows_cost:
            cells += [number(predicted.cost), number(replayed.cost if replayed else None)]
        return cells

    zero_wait_name = f"Zero-Wait-{prediction.zero_wait_packets}"
    rows = [
        row("solved policy", prediction.predicted, prediction.replayed),
        row(zero_wait_name, prediction.zero_wait_predicted, prediction.zero_wait_replayed),
    ]
    predicted_gain = _gain(prediction.predicted, prediction.zero_wait_predicted)
    note = f"Gain over zero-wait: {_percent(predicted_gain)} predicted"
    replayed_gain = _replayed_gain(advice)
    if replayed_gain is not None:
        note += f", and {_percent(replayed_gain)} replayed against the clock"
    return Table("The prediction beside a replay of the whole trace", header, rows, note + ".")
