"""The figure of a fit: the advice and its evidence above, and the fitted laws below."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.report.figures import COLOURS, new_figure
from aoi_gym.report.fit import measured, milliseconds, verdict
from aoi_gym.traces.advice import Advice
from aoi_gym.traces.fit import Fit

_MOST_DOTS = 20_000


def fit_figure(advice: Advice) -> Figure:
    figure, (ages, probes, *links) = new_figure(2, 2, size=(5.6, 3.2))
    figure.suptitle(verdict(advice)[0].replace("; ", ";\n"), fontweight="bold")
    _draw_ages(ages, advice)
    _draw_probes(probes, advice)
    _draw_laws(links, advice.fit)
    return figure


def _draw_ages(panel: Any, advice: Advice) -> None:
    rows = measured(advice)
    names = [f"{name}\n{each.requests_per_s:,.3g} requests/s" for name, each in rows]
    colours = [COLOURS[0], *["#999999"] * (len(rows) - 1)]
    bars = panel.barh(names, [each.age_ms for _, each in rows], 0.6, color=colours)
    panel.bar_label(bars, [milliseconds(each.age_ms) for _, each in rows], padding=3)
    part = "the whole trace" if advice.rule == advice.zero_wait else "the unshaded probes"
    panel.set(title=f"Replayed on {part}", xlabel="mean age (ms)", xmargin=0.15)
    panel.invert_yaxis()
    panel.grid(False, axis="y")


def _draw_probes(panel: Any, advice: Advice) -> None:
    link, timeout = advice.link, advice.rule.timeout_ms
    step = -(-len(link) // _MOST_DOTS)
    seconds, trips = link.sent[::step] / 1000, link.trips[::step]
    lost = np.isinf(trips)
    panel.plot(seconds[~lost], trips[~lost], ".", markersize=1 + 3 * (len(trips) < 500))
    panel.axhline(timeout, color=COLOURS[2], linestyle="--", label="time-out")
    top = 1.5 * max(timeout, link.answered.max())
    if lost.any():
        panel.plot(seconds[lost], np.full(lost.sum(), top), "|", color=COLOURS[1], label="lost")
    if advice.rule != advice.zero_wait:
        end = advice.measured_on.sent[0] / 1000
        panel.axvspan(0, end, color="#000000", alpha=0.08, linewidth=0, label="rule chosen here")
    title = "Round trips" + f" (1 in {step})" * (step > 1)
    panel.set(title=title, xlabel="time of sending (s)", ylabel="delay (ms)", yscale="log")
    # Room above the data for the legend.
    bottom = link.answered.min() / 1.3
    panel.set_ylim(bottom, top * (top / bottom) ** 0.25)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter("{x:g}" if top / bottom < 7 else "")
    panel.legend(loc="upper center", ncols=3, frameon=False, borderaxespad=0, columnspacing=1)


def _draw_laws(panels: list[Any], fit: Fit) -> None:
    laws, trips = (fit.system.request_law, fit.system.update_law), fit.trace.round_trips
    for panel, name, delays, law in zip(
        panels, ("Request", "Update"), fit.delays_ms, laws, strict=True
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
            panel.set_xscale("symlog", linthresh=fit.slot_ms)
            panel.set_xlim(left=0)
