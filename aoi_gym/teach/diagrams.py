"""The pictures that the lessons open with."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from aoi_gym.errors import InputError
from aoi_gym.teach.display import Picture

_REQUEST, _UPDATE, _FAINT, _PANEL = "#c45f00", "#0072b2", "#9aa4b0", "#eef1f5"


def diagram(name: str = "one request") -> Picture:
    """One of ``"one request"``, ``"two requests"``, ``"beacon"`` or ``"sources"``."""
    if name not in _DIAGRAMS:
        raise InputError(f"The diagram {name!r} is unknown: give one of {list(_DIAGRAMS)}.")
    draw, description = _DIAGRAMS[name]
    figure = Figure((7.4, 2.5))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(0, 74), ylim=(0, 25))
    panel.axis("off")
    draw(panel)
    return Picture.from_figure(figure, description)


def _box(panel: Any, x: float, y: float, size: tuple[float, float], text: str, **look: Any) -> None:
    """The first line of the text is a heading."""
    corner, look = (x - size[0] / 2, y - size[1] / 2), {"fc": _PANEL, "ec": _FAINT} | look
    panel.add_patch(FancyBboxPatch(corner, *size, "round,pad=0,rounding_size=0.8", **look))
    heading, _, rest = text.partition("\n")
    rise = 0.9 * len(rest.splitlines())
    panel.text(x, y + rise, heading, ha="center", va="center", fontsize=11 if rest else 9)
    panel.text(x, y + rise - 1.4, rest, ha="center", va="top", fontsize=8.5, color="#444444")


def _arrow(panel: Any, start: Any, end: Any, colour: str, style: str = "-") -> None:
    look = {"arrowstyle": "-|>", "color": colour, "lw": 1.6, "ls": style, "mutation_scale": 16}
    panel.annotate("", end, start, arrowprops=look, zorder=0)


def _label(panel: Any, x: float, y: float, text: str, colour: str) -> None:
    panel.text(x, y, text, ha="center", va="center", fontsize=9, color=colour)


def _two_way(panel: Any, buffers: bool) -> None:
    _box(panel, 9, 18.5, (16, 9), "controller\nsends a request,\nor waits")
    _box(panel, 9, 6.5, (16, 9), "sink\nholds the newest\nsample, of age δ")
    _box(panel, 66, 12.5, (14, 21), "sensor\ntakes a sample\nwhen a request\narrives")
    _arrow(panel, (9, 10.8), (9, 14.2), _FAINT)
    links = (18.5, 1, _REQUEST, "request", "γ"), (6.5, -1, _UPDATE, "update", "μ")
    for y, way, colour, packet, rate in links:
        _arrow(panel, (38 - 21 * way, y), (38 + 21 * way, y), colour)
        _box(panel, 38 + 5 * way * buffers, y, (8, 4), "server", fc="white", ec=colour)
        if buffers:
            _box(panel, 38 - 5 * way, y, (8, 4), "buffer", fc="white", ec=colour, ls="--")
        _label(panel, 38, y + 3.6, f"{packet} link", colour)
        _label(panel, 38, y - 3.6, f"delivers with probability {rate} in each slot", "#444444")


def _beacon(panel: Any) -> None:
    panel.set_ylim(6, 19)
    panel.figure.set_figheight(1.3)
    _box(panel, 10, 12.5, (18, 11), "beacon\nsends a fresh sample,\nor idles")
    _box(panel, 64, 12.5, (18, 11), "sink\nholds the newest\nsample received")
    _arrow(panel, (19, 12.5), (55, 12.5), _UPDATE)
    _label(panel, 37, 14.5, "each send has a price", _UPDATE)
    _label(
        panel,
        37,
        9.3,
        "it arrives in the same slot with\nprobability p, or else is lost",
        "#444444",
    )


def _sources(panel: Any) -> None:
    for source, y in (0, 19), (1, 6):
        _box(panel, 10, y, (18, 9), f"source {source}\nweight $w_{source}$\nsuccess $p_{source}$")
        _arrow(panel, (19, y), (29, 14 - 3 * source), *((_FAINT, ":") if source else (_UPDATE,)))
    _label(panel, 25, 20, "polled", _UPDATE)
    _label(panel, 26, 5, "must wait", "#66707c")
    _box(panel, 37, 12.5, (16, 9), "channel\none source\nin each slot", fc="white", ec=_UPDATE)
    _arrow(panel, (45, 12.5), (53, 12.5), _UPDATE)
    _box(
        panel,
        63,
        12.5,
        (20, 12),
        "sink\nchooses whom to poll,\nand has an age for\neach source: $h_0$, $h_1$",
    )


_LOOP = (
    "A controller sends requests over one link to a sensor, whose updates cross another to a sink"
)
_DIAGRAMS = {
    "one request": (lambda panel: _two_way(panel, False), _LOOP),
    "two requests": (lambda panel: _two_way(panel, True), f"{_LOOP}. Each link has a buffer"),
    "beacon": (_beacon, "A sensor sends samples to a sink over a lossy link"),
    "sources": (_sources, "Two sources share one channel to a sink"),
}
