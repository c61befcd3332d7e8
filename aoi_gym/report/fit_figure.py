"""The figure of a fit: the advice and its evidence above, and the fitted distributions below."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.arrays import Floats
from aoi_gym.report.figures import COLOURS, new_figure
from aoi_gym.report.fit import headline, measured_clients, milliseconds
from aoi_gym.traces.advice import Advice
from aoi_gym.traces.fit import Fit
from aoi_gym.two_way.delay import Delay

_MAX_DOTS = 20_000
_GREY = "#999999"


def fit_figure(advice: Advice) -> Figure:
    figure, panels = new_figure(2, 2, size=(5.6, 3.2))
    ages_panel, probes_panel, request_panel, update_panel = panels
    figure.suptitle(headline(advice).replace("; ", ";\n"), fontweight="bold")
    _draw_ages(ages_panel, advice)
    _draw_probes(probes_panel, advice)
    fit = advice.fit
    request_ms, update_ms = fit.delays_ms
    _draw_distribution(request_panel, "Request link", request_ms, fit.system.request_law, fit)
    _draw_distribution(update_panel, "Update link", update_ms, fit.system.update_law, fit)
    return figure


def _draw_ages(panel: Any, advice: Advice) -> None:
    labels = []
    ages = []
    for name, performance in measured_clients(advice).items():
        labels.append(f"{name}\n{performance.requests_per_s:,.3g} requests/s")
        ages.append(performance.age_ms)
    colours = [COLOURS[0]] + [_GREY] * (len(ages) - 1)
    bars = panel.barh(labels, ages, height=0.6, color=colours)
    panel.bar_label(bars, [milliseconds(age) for age in ages], padding=3)
    part = "the whole trace" if advice.is_zero_wait else "the unshaded probes"
    panel.set(title=f"Replayed on {part}", xlabel="mean age (ms)", xmargin=0.15)
    panel.invert_yaxis()
    panel.grid(False, axis="y")


def _draw_probes(panel: Any, advice: Advice) -> None:
    link = advice.link
    stride = math.ceil(len(link) / _MAX_DOTS)
    seconds = link.sent[::stride] / 1000
    trips = link.trips[::stride]
    lost = np.isinf(trips)
    panel.plot(seconds[~lost], trips[~lost], ".", markersize=4 if len(trips) < 500 else 1)

    timeout = advice.rule.timeout_ms
    panel.axhline(timeout, color=COLOURS[2], linestyle="--", label="time-out")
    top = 1.5 * max(timeout, link.answered_trips.max())
    if lost.any():
        panel.plot(seconds[lost], np.full(lost.sum(), top), "|", color=COLOURS[1], label="lost")
    if not advice.is_zero_wait:
        end = advice.measured_on.sent[0] / 1000
        panel.axvspan(0, end, color="#000000", alpha=0.08, linewidth=0, label="rule chosen here")

    title = f"Round trips (1 in {stride})" if stride > 1 else "Round trips"
    panel.set(title=title, xlabel="time of sending (s)", ylabel="delay (ms)", yscale="log")
    # Room above the data for the legend.
    bottom = link.answered_trips.min() / 1.3
    panel.set_ylim(bottom, top * (top / bottom) ** 0.25)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter("{x:g}" if top / bottom < 7 else "")
    panel.legend(loc="upper center", ncols=3, frameon=False, borderaxespad=0, columnspacing=1)


def _draw_distribution(panel: Any, title: str, delays: Floats, fitted: Delay, fit: Fit) -> None:
    """The survival function of one link's delays, measured and fitted."""
    values, counts = np.unique(delays, return_counts=True)
    share_longer = 1 - np.append(0, np.cumsum(counts)) / len(delays)
    panel.step(np.append(0, values), share_longer, where="post", linewidth=3, label="data")
    slots = np.arange(len(fitted.probabilities) + 1)
    panel.step(slots * fit.slot_ms, fitted.survival(len(slots)), where="post", label="fitted")
    panel.set(title=title, xlabel="delay (ms)", ylabel="share of longer delays")
    panel.set(yscale="log", ylim=(0.5 / len(delays), 1.5))
    panel.legend(loc="lower left")

    trips = fit.trace.round_trips
    if trips.max() > 50 * np.median(trips):
        panel.set_xscale("symlog", linthresh=fit.slot_ms)
        panel.set_xlim(left=0)
