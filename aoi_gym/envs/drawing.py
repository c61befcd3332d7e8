"""One frame: the controller, both links with their packets, and the age's saw-tooth."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from aoi_gym.two_way.dynamics.state import State
from aoi_gym.two_way.system import System

_WIDTH, _HEIGHT = 640, 400
# Pillow draws no smooth edges, so the frame is drawn larger and then reduced.
_ZOOM = 2
_INK, _MUTED, _FAINT, _PANEL = "#22272e", "#66707c", "#9aa4b0", "#eef1f5"
_REQUEST, _UPDATE = "#c45f00", "#0072b2"
_BUFFER_PLACES = 4
SEND, WAIT, NO_CHOICE = "send", "wait", "no choice"


def draw(
    system: System,
    state: State,
    slot: int,
    ages: list[int],
    history: int,
    policy: str = "",
    choices: Sequence[str] = (),
) -> np.ndarray:
    """An RGB image, shape (400, 640, 3).

    ``choices`` goes with ``ages``. It is one shorter while this slot's choice is still open.
    """
    image = Image.new("RGB", (_WIDTH * _ZOOM, _HEIGHT * _ZOOM), "white")
    pen = _Pen(ImageDraw.Draw(image))
    active = state.requests + len(state.update_ages)
    pen.text(20, 14, f"{policy}: {system}" if policy else str(system), anchor="lm", room=600)
    pen.text(20, 36, f"slot {slot}", size=12, anchor="lm")
    pen.text(620, 36, f"{active} of {system.packets} requests active", size=12, anchor="rm")
    pen.box(20, 50, 130, 200, _PANEL)
    pen.text(75, 75, "controller", size=16)
    if len(choices) == len(ages):
        looks = {SEND: (_REQUEST, "white"), WAIT: ("white", _INK), NO_CHOICE: (_PANEL, _MUTED)}
        fill, ink = looks[choices[-1]]
        pen.box(34, 92, 116, 118, fill)
        pen.text(75, 105, choices[-1], ink)
    pen.text(75, 155, "sink", size=16)
    pen.text(75, 177, f"age {state.age}", _UPDATE, 16, room=100)
    pen.box(530, 50, 620, 200, _PANEL)
    pen.text(575, 125, "sensor", size=16)
    places = min(system.packets - 1, _BUFFER_PLACES)
    _link(pen, 85, 1, "requests", ["R"] * state.requests, places, _REQUEST)
    _link(pen, 165, -1, "updates, with ages", list(map(str, state.update_ages)), places, _UPDATE)
    _saw_tooth(pen, ages, history, choices)
    return np.array(image.reduce(_ZOOM))


def _link(
    pen: "_Pen", y: int, way: int, name: str, packets: list[str], places: int, colour: str
) -> None:
    """A link that runs right (``way`` = 1) or left, with its head packet first in ``packets``."""
    tip, server = 330 + way * 200, 330 + way * 110
    pen.line([(130, y), (530, y)], _FAINT)
    pen.line([(tip - way * 10, y - 6), (tip, y), (tip - way * 10, y + 6)], _FAINT)
    pen.text(330 - way * 192, y - 28, name, colour, anchor="lm" if way > 0 else "rm")
    if len(packets) > places + 1:
        packets = [*packets[:places], f"+{len(packets) - places}"]
    for place in range(places + 1):
        x = server - way * (place * 36 + 14 * (place > 0))
        filled = place < len(packets)
        half, radius = (16, 4) if place else (20, 20)
        pen.box(x - half, y - half, x + half, y + half, colour if filled else "white", radius)
        if filled:
            pen.text(x, y, packets[place], "white")
    pen.text(server, y + 31, "server", size=12)
    if places:
        pen.text(server - way * (32 + 18 * places), y + 31, "buffer", size=12)


def _saw_tooth(pen: "_Pen", ages: list[int], history: int, choices: Sequence[str]) -> None:
    left, right, top, bottom = 60, 620, 240, 360
    highest = 10 * -(-max(ages) // 10)
    step, rise = (right - left) / history, (bottom - top) / highest
    for level in 0, highest // 2, highest:
        pen.line([(left, bottom - level * rise), (right, bottom - level * rise)], _PANEL)
        pen.text(left - 6, bottom - level * rise, str(level), size=12, anchor="rm")
    corners = [
        (left + (slot + end) * step, bottom - age * rise)
        for slot, age in enumerate(ages)
        for end in (0, 1)
    ]
    pen.line(corners, _UPDATE)
    pen.text(20, top - 19, "age at the sink", anchor="lm")
    pen.text((left + right) / 2, bottom + 28, f"the last {history} slots", size=12)
    marks = {SEND: ("▲", _REQUEST), WAIT: ("○", _INK)}
    for slot, choice in enumerate(choices):
        if choice in marks:
            pen.text(left + (slot + 0.5) * step, bottom + 10, *marks[choice], size=10)
    for place, (choice, (mark, colour)) in enumerate(marks.items() if choices else ()):
        pen.text(right - 60 + 60 * place, bottom + 28, f"{mark} {choice}", colour, 12, "rm")


@cache
def _font(size: int) -> Any:
    """Pillow's own font has no Greek. Matplotlib ships one that does."""
    package: Any = find_spec("matplotlib")
    file = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
    if not file.exists():
        from matplotlib.font_manager import findfont

        file = Path(findfont("DejaVu Sans"))
    return ImageFont.truetype(str(file), size * _ZOOM)


class _Pen:
    """Draws in the frame's own pixels."""

    def __init__(self, canvas: ImageDraw.ImageDraw) -> None:
        self.canvas = canvas

    def text(
        self,
        x: float,
        y: float,
        text: str,
        colour: str = _INK,
        size: int = 14,
        anchor: str = "mm",
        room: int = _WIDTH,
    ) -> None:
        """Text that is wider than ``room`` is made smaller, and then cut."""
        while _font(size).getlength(text) > room * _ZOOM:
            size, text = (size - 1, text) if size > 10 else (size, text[:-2] + "…")
        self.canvas.text((x * _ZOOM, y * _ZOOM), text, colour, _font(size), anchor)

    def box(self, x0: int, y0: int, x1: int, y1: int, fill: str, radius: int = 8) -> None:
        corners = [value * _ZOOM for value in (x0, y0, x1, y1)]
        self.canvas.rounded_rectangle(corners, radius * _ZOOM, fill, _FAINT, _ZOOM)

    def line(self, points: list[Any], colour: str) -> None:
        self.canvas.line([(x * _ZOOM, y * _ZOOM) for x, y in points], colour, 2 * _ZOOM)
