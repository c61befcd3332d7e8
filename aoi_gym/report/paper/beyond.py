"""Two questions that the paper leaves open: more requests, and less information."""

from itertools import product

import numpy as np

from aoi_gym.report.figures import new_figure
from aoi_gym.report.paper.common import GAMMA_LABEL, MU_LABEL, MUS, Result, column, optimum
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System


def more_requests() -> Result:
    gammas, mus, counts = (0.1, 0.2, 0.4), [n / 20 for n in range(3, 21)], (2, 3, 4, 8)
    rows = [
        {"gamma": gamma, "mu": mu, "packets": packets, "optimum": age}
        | {"saved_from_1": 1 - age / optimum(gamma, mu, 1).average_age}
        | {"saved_from_2": 1 - age / optimum(gamma, mu, 2).average_age}
        for gamma, mu, packets in product(gammas, mus, counts)
        for age in [optimum(gamma, mu, packets).average_age]
    ]
    figure, (first, later) = new_figure(2, size=(5.4, 4))
    for place, gamma in enumerate(gammas):
        saved = column(rows, "saved_from_1", gamma=gamma, packets=2)
        (line,) = first.plot(mus, 100 * np.array(saved), label=f"γ = {gamma:g}")
        for packets, style in zip(counts[1:], ("-", "--", "."), strict=True):
            saved = column(rows, "saved_from_2", gamma=gamma, packets=packets)
            label = None if place else f"K = {packets}"
            later.plot(mus, 100 * np.array(saved), style, color=line.get_color(), label=label)
    first.set(title="A second request", xlabel=MU_LABEL, ylabel="age saved from K = 1 (%)")
    later.set(
        title="A third, fourth and eighth", xlabel=MU_LABEL, ylabel="age saved from K = 2 (%)"
    )
    first.legend()
    for handle in later.legend().legend_handles:
        handle.set_color("black")
    figure.suptitle("What more active requests gain at the optimum (no cap)")
    return rows, figure


def local_information() -> Result:
    rows = [
        {"gamma": gamma, "mu": mu}
        | {"zero_wait": min(closed_form.zero_wait_1(gamma, mu), closed_form.zero_wait_2(gamma, mu))}
        | {"local": optimum_of(System(gamma, mu, 2, information="local")).solution.average_age}
        | {"full": optimum(gamma, mu, 2).average_age}
        for gamma, mu in product(MUS, MUS)
    ]
    figure, panels = new_figure(3, size=(4.5, 4.4), sharey=True)
    full, local, zero_wait = (
        np.reshape(column(rows, name), (len(MUS), -1)) for name in ("full", "local", "zero_wait")
    )
    shown = {
        "Full optimum: average age (slots)": (full, "Greys", 2 * full.max()),
        "Local optimum: % above it": (100 * (local / full - 1), "Oranges", 7),
        "Best zero-wait: % above it": (100 * (zero_wait / full - 1), "Oranges", 7),
    }
    for panel, (title, (values, colours, top)) in zip(panels, shown.items(), strict=True):
        panel.pcolormesh(MUS, MUS, values, cmap=colours, vmin=0, vmax=top, edgecolor="white")
        for (row, place), value in np.ndenumerate(values):
            label, ink = f"{abs(value):.1f}", "white" if value > 0.7 * top else "black"
            panel.text(MUS[place], MUS[row], label, ha="center", va="center", size=9, color=ink)
        panel.set(title=title, xlabel=MU_LABEL, xticks=MUS, yticks=MUS)
    panels[0].set_ylabel(GAMMA_LABEL)
    figure.suptitle("What a controller loses by not seeing the links (K = 2, no cap)")
    return rows, figure


FIGURES = more_requests, local_information
