"""Advice for a measured link, as words, tables and plain data."""

from typing import Any

import numpy as np

from aoi_gym.report.text import Table, number, situation, threshold_text
from aoi_gym.traces.advice import Advice, gain
from aoi_gym.traces.replay import Outcome, Rule
from aoi_gym.traces.search import LEAST_GAIN
from aoi_gym.two_way.policies import best_threshold
from aoi_gym.two_way.system import cost_is_age


def as_dict(advice: Advice) -> dict[str, Any]:
    fit, trace, model = advice.fit, advice.fit.trace, advice.prediction
    ages = [each and each.age_ms for each in (*model.predicted, *model.replayed)]
    return model.solution.as_dict() | {
        "advice": _advice_dict(advice),
        "samples": len(trace.round_trips),
        "lost": trace.lost,
        "dropped": trace.dropped,
        "median_ms": float(np.median(trace.round_trips)),
        "request_median_ms": float(np.median(fit.delays_ms[0])),
        "update_median_ms": float(np.median(fit.delays_ms[1])),
        "slot_ms": fit.slot_ms,
        "threshold_ms": model.threshold_ms,
        "predicted_age_ms": ages[0],
        "replayed_age_ms": ages[2],
        "zero_wait_age_ms": ages[1],
        "zero_wait_replayed_age_ms": ages[3],
        "gain": gain(*model.predicted),
        "replayed_gain": gain(*model.replayed),
        "read": trace.read + advice.link.assumed + fit.assumed,
        "warnings": advice.cautions,
    }


def _advice_dict(advice: Advice) -> dict[str, Any]:
    own, plain, polling = (outcome._asdict() for outcome in advice.outcomes)
    trial, tried = advice.trial, None
    if trial:
        tried = trial.rule._asdict() | {"gain": trial.gain, "gain_interval": trial.interval}
    unchanged = advice.rule._asdict() | {"gain": 0.0, "gain_interval": (0.0, 0.0)}
    return (tried if tried and advice.rule != advice.zero_wait else unchanged) | {
        **own,
        "measured_on_probes": len(advice.measured_on),
        "zero_wait": {"timeout_ms": advice.zero_wait.timeout_ms, **plain},
        "polling": polling,
        "tried": tried,
    }


def milliseconds(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"


def rule_text(rule: Rule) -> str:
    age, timeout = map(milliseconds, rule)
    when = f"wait until the age reaches {age} ms, then send" if rule[0] else "send again at once"
    return f"after a reply, {when}; with no reply after {timeout} ms, give up and send again"


def verdict(advice: Advice) -> list[str]:
    """The rule in one sentence, and the reason for it."""
    trial, rule = advice.trial, rule_text(advice.rule)
    lead = f"{rule[0].upper()}{rule[1:]}."
    measure = "age" if cost_is_age(advice.fit.system) else "cost"
    if trial is None:
        why = "The trace is too short, beside its longest delays, to test any other rule."
    elif trial.rule == advice.zero_wait:
        why = "No rule did better on the first part of the trace."
    else:
        share, low, high = (f"{number(100 * each, 1)}%" for each in (trial.gain, *trial.interval))
        found = f"{share} (95% interval {low} to {high})"
        if advice.rule != advice.zero_wait:
            return [lead, f"That lowers zero-wait's {measure} by {found}."]
        doubt = "not clear of zero"
        if trial.interval[0] > 0:
            doubt = f"too little: it needs {trial.needed:.0%}, there and on the whole trace"
        why = (
            f"The best rule on the first part of the trace ({rule_text(trial.rule)}) gains "
            f"{found} on the rest, which is {doubt}."
        )
    return [lead, f"Do not wait: zero-wait with a safe time-out is not clearly beaten. {why}"]


def measured(advice: Advice) -> list[tuple[str, Outcome]]:
    """The rule beside zero-wait, unless they are the same, and beside polling."""
    own, plain, polling = advice.outcomes
    polled = f"polling every {milliseconds(1000 / own.requests_per_s)} ms", polling
    if advice.rule == advice.zero_wait:
        return [("this rule, zero-wait", own), polled]
    return [("this rule", own), ("zero-wait", plain), polled]


def measured_table(advice: Advice) -> Table:
    priced = not cost_is_age(advice.fit.system)
    header = ["client", "mean age (ms)", "requests a second", *["cost a slot"] * priced]
    rows = [
        [name, milliseconds(each.age_ms), f"{each.requests_per_s:,.4g}"]
        + [number(each.cost)] * priced
        for name, each in measured(advice)
    ]
    title, notes = f"Replayed against the clock, on all {len(advice.link):,} probes", []
    if advice.rule != advice.zero_wait:
        title = f"Replayed against the clock, on the last {len(advice.measured_on):,} probes"
        notes.append(
            f"The rule was chosen on the first {len(advice.link) - len(advice.measured_on):,}. "
            f"Zero-wait gives up after {milliseconds(advice.zero_wait.timeout_ms)} ms."
        )
    if (gain(advice.outcomes[2], advice.outcomes[0]) or 0) > LEAST_GAIN:
        notes.append(
            "Polling does better, by overlapping its requests and taking late replies: prefer it "
            "if your client can do that, and requests do not queue on your link."
        )
    return Table(title, header, rows, " ".join(notes))


def account(advice: Advice) -> list[str]:
    """What was read and assumed."""
    trace = advice.fit.trace
    counts = (
        f"{len(trace.round_trips):,} samples and {trace.lost:,} lost. "
        f"The median round trip is {np.median(trace.round_trips):.4g} ms, in a range from "
        f"{trace.round_trips.min():.4g} to {trace.round_trips.max():.6g}."
    )
    dropped = [f"Dropped {count:,}: {reason}." for reason, count in trace.dropped.items()]
    return [*trace.read, counts, *dropped, *advice.link.assumed, *advice.fit.assumed]


def solved_policy(advice: Advice) -> list[str]:
    """The fitted system's best policy in words."""
    fit, solution = advice.fit, advice.prediction.solution
    slot, (first, *later) = fit.slot_ms, solution.thresholds.values()
    if first is None:
        return ["Never send: a request costs more than it saves."]
    when = f"wait until the age reaches {threshold_text(first, slot)} ms, then send"
    if isinstance(first, int) and first <= fit.slots[1].min():
        when = "send at once, as waiting gains nothing"
    lines = [f"With no request active, {when}."]
    lines += [
        f"With {situation(updates)} and the request link idle, send once the newest sample "
        f"is this many ms old: {threshold_text(each, slot)}."
        for updates, each in enumerate(later, 1)
    ]
    if fit.system.information == "full" and any(isinstance(each, dict) for each in later):
        rule = best_threshold(fit.system).thresholds.values()
        listed = ", ".join(threshold_text(age, slot) for age in rule)
        lines.append(f"The best single thresholds, for 0, 1, … updates, are {listed} (ms).")
    if fit.system.packets > 1 and (fit.system.information == "full" or not solution.exact):
        lines.append("This needs sight of the links, so for a client its age is a lower bound.")
    return lines


def prediction_table(advice: Advice) -> Table:
    model = advice.prediction
    names = "solved policy", f"Zero-Wait-{model.zero_wait_packets}"
    priced = not cost_is_age(advice.fit.system)
    header = ["policy", "predicted age (ms)", "replayed age (ms)"]
    header += ["predicted cost", "replayed cost"] * priced
    rows = [
        [name, *(milliseconds(each.age_ms) if each else "–" for each in pair)]
        + [number(each and each.cost) for each in pair] * priced
        for name, *pair in zip(names, model.predicted, model.replayed, strict=True)
    ]
    predicted, replayed = gain(*model.predicted), gain(*model.replayed)
    note = f"Gain over zero-wait: {number(100 * (predicted or 0), 1)}% predicted"
    if replayed is not None:
        note += f", and {number(100 * replayed, 1)}% replayed against the clock"
    return Table("The prediction beside a replay of the whole trace", header, rows, note + ".")
