"""The look that all figures share.

Figures use no pyplot, so they need no screen. Matplotlib is loaded only when one is made.
"""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aoi_gym.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


def new_figure(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (4.2, 3.4), **sharing: Any
) -> tuple["Figure", list[Any]]:
    """A figure, and its panels row by row.

    Args:
        columns: How many panels there are across.
        rows: How many there are down.
        size: The width and height of one panel, in inches.
        **sharing: ``sharex`` and ``sharey``, as in Matplotlib's ``subplots``.
    """
    from matplotlib.figure import Figure

    width, height = size
    figure = Figure((width * columns, height * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for panel in panels:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e6e6", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, panels


def yardstick(exact: bool) -> str:
    """What a gap or a score is measured against."""
    return "optimum" if exact else "lower bound"


def plain(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def legend_below(panel: "Axes", handles: list[Any] | None = None) -> None:
    """Put the legend under the panel, where it covers no line."""
    panel.legend(
        handles=handles,
        ncols=4,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        frameon=False,
        fontsize=9,
        columnspacing=1,
        handletextpad=0.4,
    )


def whole_number_ticks(axis: Any, **options: Any) -> None:
    """Put an axis's ticks at whole numbers only. ``options`` are those of ``MaxNLocator``."""
    axis.get_major_locator().set_params(integer=True, **options)


def name_actions(axis: Any, actions: Sequence[str], most: int) -> None:
    """Name the actions along an axis. If there are too many, about ``most`` evenly spaced ones."""
    spacing = math.ceil(len(actions) / most)
    ticks = sorted({0, *range(spacing - 1, len(actions), spacing)})
    axis.set_ticks(ticks, [plain(actions[action]) for action in ticks])


def scale_for_gaps(panel: "Axes") -> None:
    """Make the y axis logarithmic, but linear near 0: gaps span many decades and reach 0."""
    panel.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    panel.yaxis.set_major_formatter("{x:g}")
    _, top = panel.get_ylim()
    panel.set_ylim(-0.002, 2 * max(top, 0.1))


def png(figure: "Figure", dpi: int = 130) -> bytes:
    """The figure as a PNG file's bytes, which do not name the version of Matplotlib."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def save(figure: "Figure", path: Path, dpi: int = 130) -> None:
    """As a PDF file if the path ends in ``.pdf``, and otherwise as PNG."""
    if path.suffix != ".pdf":
        return write_atomically(path, png(figure, dpi))
    from matplotlib import rc_context

    buffer = io.BytesIO()
    # Many publishers refuse the Type 3 fonts that are the default.
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
    return write_atomically(path, buffer.getvalue())
