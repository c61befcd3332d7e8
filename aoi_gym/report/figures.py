"""The look that all figures share. They use no pyplot, so they need no screen."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from aoi_gym.files import write_atomically

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
GAP_LABEL = "gap to the optimum (%)"


def new_figure(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (4.2, 3.4), **shared: Any
) -> tuple[Figure, list[Any]]:
    """A figure and its panels, each of ``size`` inches."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for panel in panels:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e6e6", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, panels


def plain(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def legend_below(panel: Any, keys: list[Any] | None = None) -> None:
    """There it covers no line."""
    look = {"frameon": False, "fontsize": 9, "columnspacing": 1, "handletextpad": 0.4}
    panel.legend(handles=keys, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.2), **look)


def scale_for_gaps(panel: Any) -> None:
    """Gaps span many decades and reach exactly 0."""
    panel.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.set_ylim(-0.002, 2 * max(panel.get_ylim()[1], 0.1))


def png(figure: Figure, dpi: int = 130) -> bytes:
    out = io.BytesIO()
    figure.savefig(out, format="png", dpi=dpi, metadata={"Software": None})
    return out.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, png(figure))
