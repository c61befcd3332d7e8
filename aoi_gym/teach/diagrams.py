"""The pictures that the lessons open with."""

from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from aoi_gym.errors import InputError
from aoi_gym.teach.display import Picture

_REQUEST_COLOUR = "#c45f00"
_UPDATE_COLOUR = "#0072b2"
_FAINT_COLOUR = "#9aa4b0"
_BOX_COLOUR = "#eef1f5"
_NOTE_COLOUR = "#444444"

# Positions and sizes are in tenths of an inch, from the lower left corner.
Point = tuple[float, float]


def diagram(name: str = "one request") -> Picture:
    """Draw the parts of one of the systems in the lessons.

    Args:
        name: Which one to draw. ``"one request"`` is a controller that asks a sensor for samples
            over two links, and ``"two requests"`` adds a buffer to each link. ``"beacon"`` is a
            sensor that sends unasked, and ``"sources"`` is two sensors that share a channel.

    Returns:
        A picture, which a notebook shows as a cell's last expression. Its ``content`` is the bytes
        of a PNG file.

    Raises:
        InputError: If the name is none of those four.

    Example:
        >>> from aoi_gym.teach import diagram
        >>> diagram("sources").description
        'Two sources share one channel to a sink'
    """
    if name not in _DIAGRAMS:
        raise InputError(f"The diagram {name!r} is unknown: give one of {list(_DIAGRAMS)}.")
    draw, description = _DIAGRAMS[name]
    figure = Figure((7.4, 2.5))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(0, 74), ylim=(0, 25))
    panel.axis("off")
    draw(panel)
    return Picture.from_figure(figure, description)


def _box(
    panel: Any,
    centre: Point,
    size: tuple[float, float],
    text: str,
    outline: str | None = None,
    linestyle: str = "-",
) -> None:
    """A rounded box, which is grey, or else white with an outline of the given colour.

    The first line of the text is a heading.
    """
    x, y = centre
    width, height = size
    box = FancyBboxPatch(
        (x - width / 2, y - height / 2),
        width,
        height,
        "round,pad=0,rounding_size=0.8",
        facecolor="white" if outline else _BOX_COLOUR,
        edgecolor=outline or _FAINT_COLOUR,
        linestyle=linestyle,
    )
    panel.add_patch(box)
    heading, _, details = text.partition("\n")
    heading_y = y + 0.9 * len(details.splitlines())
    panel.text(x, heading_y, heading, ha="center", va="center", fontsize=11 if details else 9)
    panel.text(x, heading_y - 1.4, details, ha="center", va="top", fontsize=8.5, color=_NOTE_COLOUR)


def _arrow(panel: Any, start: Point, end: Point, colour: str, linestyle: str = "-") -> None:
    style = {"arrowstyle": "-|>", "color": colour, "lw": 1.6, "ls": linestyle, "mutation_scale": 16}
    panel.annotate("", end, start, arrowprops=style, zorder=0)


def _label(panel: Any, centre: Point, text: str, colour: str) -> None:
    panel.text(*centre, text, ha="center", va="center", fontsize=9, color=colour)


def _draw_two_way(panel: Any, *, buffers: bool) -> None:
    def draw_link(packet: str, rate: str, colour: str, y: float, direction: int) -> None:
        """``direction`` is 1 for a link that runs to the right, and −1 for one to the left."""
        middle = 38
        _arrow(panel, (middle - 21 * direction, y), (middle + 21 * direction, y), colour)
        if buffers:
            _box(panel, (middle + 5 * direction, y), (8, 4), "server", colour)
            _box(panel, (middle - 5 * direction, y), (8, 4), "buffer", colour, linestyle="--")
        else:
            _box(panel, (middle, y), (8, 4), "server", colour)
        _label(panel, (middle, y + 3.6), f"{packet} link", colour)
        note = f"delivers with probability {rate} in each slot"
        _label(panel, (middle, y - 3.6), note, _NOTE_COLOUR)

    _box(panel, (9, 18.5), (16, 9), "controller\nsends a request,\nor waits")
    _box(panel, (9, 6.5), (16, 9), "sink\nholds the newest\nsample, of age δ")
    _box(panel, (66, 12.5), (14, 21), "sensor\ntakes a sample\nwhen a request\narrives")
    _arrow(panel, (9, 10.8), (9, 14.2), _FAINT_COLOUR)
    draw_link("request", "γ", _REQUEST_COLOUR, y=18.5, direction=1)
    draw_link("update", "μ", _UPDATE_COLOUR, y=6.5, direction=-1)


def _draw_beacon(panel: Any) -> None:
    panel.set_ylim(6, 19)
    panel.figure.set_figheight(1.3)
    _box(panel, (10, 12.5), (18, 11), "beacon\nsends a fresh sample,\nor idles")
    _box(panel, (64, 12.5), (18, 11), "sink\nholds the newest\nsample received")
    _arrow(panel, (19, 12.5), (55, 12.5), _UPDATE_COLOUR)
    _label(panel, (37, 14.5), "each send has a price", _UPDATE_COLOUR)
    note = "it arrives in the same slot with\nprobability p, or else is lost"
    _label(panel, (37, 9.3), note, _NOTE_COLOUR)


def _draw_sources(panel: Any) -> None:
    _box(panel, (10, 19), (18, 9), "source 0\nweight $w_0$\nsuccess $p_0$")
    _arrow(panel, (19, 19), (29, 14), _UPDATE_COLOUR)
    _label(panel, (25, 20), "polled", _UPDATE_COLOUR)

    _box(panel, (10, 6), (18, 9), "source 1\nweight $w_1$\nsuccess $p_1$")
    _arrow(panel, (19, 6), (29, 11), _FAINT_COLOUR, linestyle=":")
    _label(panel, (26, 5), "must wait", "#66707c")

    _box(panel, (37, 12.5), (16, 9), "channel\none source\nin each slot", _UPDATE_COLOUR)
    _arrow(panel, (45, 12.5), (53, 12.5), _UPDATE_COLOUR)
    sink = "sink\nchooses whom to poll,\nand has an age for\neach source: $h_0$, $h_1$"
    _box(panel, (63, 12.5), (20, 12), sink)


_TWO_WAY = (
    "A controller sends requests over one link to a sensor, whose updates cross another to a sink"
)
# Each diagram's drawing, and its description for a reader who cannot see it.
_DIAGRAMS: dict[str, tuple[Callable[[Any], None], str]] = {
    "one request": (partial(_draw_two_way, buffers=False), _TWO_WAY),
    "two requests": (partial(_draw_two_way, buffers=True), f"{_TWO_WAY}. Each link has a buffer"),
    "beacon": (_draw_beacon, "A sensor sends samples to a sink over a lossy link"),
    "sources": (_draw_sources, "Two sources share one channel to a sink"),
}
