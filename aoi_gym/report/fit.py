"""A fitted trace in the user's own units."""

from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.report.text import Table, number, situation, threshold_text
from aoi_gym.traces.advice import Advice
from aoi_gym.traces.fit import Fit
from aoi_gym.two_way.policies import best_threshold
from aoi_gym.two_way.system import cost_is_age

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def as_dict(advice: Advice) -> dict[str, Any]:
    fit, trace, threshold = advice.fit, advice.fit.trace, advice.solution.thresholds[0]
    return advice.solution.as_dict() | {
        "samples": len(trace.round_trips),
        "lost": trace.lost,
        "dropped": trace.dropped,
        "median_ms": float(np.median(trace.round_trips)),
        "request_median_ms": float(np.median(fit.delays_ms[0])),
        "update_median_ms": float(np.median(fit.delays_ms[1])),
        "slot_ms": fit.slot_ms,
        "threshold_ms": threshold * fit.slot_ms if isinstance(threshold, int) else None,
        "predicted_age_ms": advice.milliseconds(advice.predicted[0]),
        "replayed_age_ms": advice.milliseconds(advice.replayed[0]),
        "zero_wait_age_ms": advice.milliseconds(advice.predicted[1]),
        "zero_wait_replayed_age_ms": advice.milliseconds(advice.replayed[1]),
        "gain": advice.gain(*advice.predicted),
        "replayed_gain": advice.gain(*advice.replayed),
        "read": trace.read + fit.assumed,
        "warnings": fit.cautions,
    }


def account(advice: Advice) -> list[str]:
    """What was read and assumed."""
    trace = advice.fit.trace
    counts = (
        f"{len(trace.round_trips):,} samples and {trace.lost:,} lost. "
        f"The median round trip is {np.median(trace.round_trips):.4g} ms, in a range from "
        f"{trace.round_trips.min():.4g} to {trace.round_trips.max():.6g}."
    )
    dropped = [f"Dropped {count:,}: {reason}." for reason, count in trace.dropped.items()]
    return [*trace.read, counts, *dropped, *advice.fit.assumed]


def policy(advice: Advice) -> list[str]:
    """The best policy in words."""
    slot, (first, *later) = advice.fit.slot_ms, advice.solution.thresholds.values()
    if first is None:
        return ["Never send: a request costs more than it saves."]
    when = f"wait until the age reaches {threshold_text(first, slot)} ms, then send"
    if isinstance(first, int) and first <= advice.fit.slots[1].min():
        when = "send at once, as waiting gains nothing"
    lines = [f"With no request active, {when}."]
    lines += [
        f"With {situation(updates)} and the request link idle, send once the newest sample "
        f"is this many ms old: {threshold_text(each, slot)}."
        for updates, each in enumerate(later, 1)
    ]
    if advice.fit.system.information == "full" and any(isinstance(e, dict) for e in later):
        rule = best_threshold(advice.fit.system).thresholds.values()
        listed = ", ".join(threshold_text(age, slot) for age in rule)
        lines.append(f"The best single thresholds, for 0, 1, … updates, are {listed} (ms).")
    if not advice.solution.exact:
        lines.append("This needs full information, so its age is a lower bound for you.")
    return lines


def table(advice: Advice) -> Table:
    names = "best policy", f"Zero-Wait-{advice.zero_wait_packets}"
    pairs = list(zip(advice.predicted, advice.replayed, strict=True))
    header = ["policy", "predicted age (ms)", "replayed age (ms)"]
    rows = [
        [name, *(number(advice.milliseconds(each), 2) for each in pair)]
        for name, pair in zip(names, pairs, strict=True)
    ]
    if not cost_is_age(advice.fit.system):
        header += ["predicted cost", "replayed cost"]
        for row, pair in zip(rows, pairs, strict=True):
            row += [number(each and each.cost) for each in pair]
    predicted, replayed = advice.gain(*advice.predicted), advice.gain(*advice.replayed)
    note = f"Gain over zero-wait: {number(100 * (predicted or 0), 1)}% predicted"
    if replayed is not None:
        note += f", and {number(100 * replayed, 1)}% on the trace in its recorded order"
    return Table("Average age", header, rows, note + ".")


def fit_figure(fit: Fit) -> "Figure":
    """The delays in their order, and each link's tail beside its fitted law."""
    from aoi_gym.report.figures import new_figure

    figure, (order, *links) = new_figure(3)
    trips = fit.trace.round_trips
    step = -(-len(trips) // 20_000)
    order.plot(
        np.arange(0, len(trips), step), trips[::step], ".", markersize=1 + 3 * (len(trips) < 500)
    )
    title = "Round trips" + f" (1 in {step})" * (step > 1)
    order.set(title=title, xlabel="sample, in recorded order", ylabel="delay (ms)")
    laws = fit.system.request_law, fit.system.update_law
    for panel, name, delays, law in zip(
        links, ("Request", "Update"), fit.delays_ms, laws, strict=True
    ):
        values, counts = np.unique(delays, return_counts=True)
        above = 1 - np.append(0, np.cumsum(counts)) / len(delays)
        panel.step(np.append(0, values), above, where="post", linewidth=3, label="data")
        slots = np.arange(len(law.probabilities) + 1)
        panel.step(slots * fit.slot_ms, law.survival(len(slots)), where="post", label="fitted law")
        panel.set(title=f"{name} link", xlabel="delay (ms)", ylabel="share of longer delays")
        panel.set(yscale="log", ylim=(0.5 / len(delays), 1.5))
        panel.legend(loc="lower left")
    if trips.max() > 50 * np.median(trips):
        order.set_yscale("symlog", linthresh=fit.slot_ms)
        for panel in links:
            panel.set_xscale("symlog", linthresh=fit.slot_ms)
            panel.set_xlim(left=0)
    return figure
