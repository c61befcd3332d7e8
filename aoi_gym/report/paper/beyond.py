"""Two questions that the paper leaves open: more requests, and less information."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.arrays import Floats
from aoi_gym.report.figures import COLOURS, new_figure
from aoi_gym.report.paper.common import (
    GAMMA_LABEL,
    MU_LABEL,
    MUS,
    DataAndFigure,
    column,
    optima,
    optimal_age,
)
from aoi_gym.report.sweep import whole_sweep
from aoi_gym.two_way.system import System


def more_requests() -> DataAndFigure:
    """The share of the optimal age that each further active request saves."""
    gammas = 0.1, 0.2, 0.4
    mus = [step / 20 for step in range(3, 21)]
    styles_by_packets = {3: "-", 4: "--", 8: "."}
    rows = optima(gamma=gammas, mu=mus, packets=(2, *styles_by_packets))
    for row, fewer in product(rows, (1, 2)):
        with_fewer = optimal_age(row["gamma"], row["mu"], fewer)
        row[f"saved_from_{fewer}"] = 1 - row["optimum"] / with_fewer

    figure, (left, right) = new_figure(2, size=(5.4, 4))
    for gamma, colour in zip(gammas, COLOURS, strict=False):
        saved = np.array(column(rows, "saved_from_1", gamma=gamma, packets=2))
        left.plot(mus, 100 * saved, color=colour, label=f"γ = {gamma:g}")
        for packets, style in styles_by_packets.items():
            saved = np.array(column(rows, "saved_from_2", gamma=gamma, packets=packets))
            right.plot(mus, 100 * saved, style, color=colour)
    # The left legend explains the colours, so the right one shows only the styles.
    for packets, style in styles_by_packets.items():
        right.plot([], [], style, color="black", label=f"K = {packets}")
    left.set(title="A second request", ylabel="age saved from K = 1 (%)")
    right.set(title="A third, fourth and eighth", ylabel="age saved from K = 2 (%)")
    for panel in left, right:
        panel.set_xlabel(MU_LABEL)
        panel.legend()
    figure.suptitle("What more active requests gain at the optimum (no cap)")
    return rows, figure


def local_information() -> DataAndFigure:
    """The optimum with full information, beside the local optimum and the best zero-wait policy."""
    # Here γ takes the same values as μ.
    local_system = System(gamma=1, mu=1, packets=2, information="local")
    rows = [
        {
            "gamma": row["gamma"],
            "mu": row["mu"],
            "zero_wait": min(row["Zero-Wait-1"], row["Zero-Wait-2"]),
            "local": row["optimum"],
            "full": optimal_age(row["gamma"], row["mu"], packets=2),
        }
        for row in whole_sweep(local_system, {"gamma": MUS, "mu": MUS})
    ]

    def grid(name: str) -> Floats:
        return np.reshape(column(rows, name), (len(MUS), len(MUS)))

    full = grid("full")
    local_gaps = 100 * (grid("local") / full - 1)
    zero_wait_gaps = 100 * (grid("zero_wait") / full - 1)
    figure, (left, middle, right) = new_figure(3, size=(4.5, 4.4), sharey=True)
    _heat_map(left, "Full optimum: average age (slots)", full, "Greys", darkest=2 * full.max())
    _heat_map(middle, "Local optimum: % above it", local_gaps, "Oranges", darkest=7)
    _heat_map(right, "Best zero-wait: % above it", zero_wait_gaps, "Oranges", darkest=7)
    left.set_ylabel(GAMMA_LABEL)
    figure.suptitle("What a controller loses by not seeing the links (K = 2, no cap)")
    return rows, figure


def _heat_map(panel: Axes, title: str, values: Floats, colour_map: str, darkest: float) -> None:
    """Shade and label a grid with a row for each γ and a column for each μ."""
    panel.pcolormesh(MUS, MUS, values, cmap=colour_map, vmin=0, vmax=darkest, edgecolor="white")
    for (gamma, mu), value in zip(product(MUS, MUS), values.flat, strict=True):
        colour = "white" if value > 0.7 * darkest else "black"
        # Rounding can put a gap just below 0, which would print as −0.0.
        panel.text(mu, gamma, f"{abs(value):.1f}", ha="center", va="center", size=9, color=colour)
    panel.set(title=title, xlabel=MU_LABEL, xticks=MUS, yticks=MUS)


FIGURES = more_requests, local_information
