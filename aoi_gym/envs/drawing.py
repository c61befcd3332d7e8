"""One frame: the controller, both links with their packets, and the age's saw-tooth."""

from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from aoi_gym.two_way.state import State
from aoi_gym.two_way.system import System

_WIDTH, _HEIGHT = 640, 400
# Pillow draws no smooth edges, so the frame is drawn larger and then reduced.
_ZOOM = 2
_INK, _FAINT, _PANEL = "#22272e", "#9aa4b0", "#eef1f5"
_REQUEST, _UPDATE = "#c45f00", "#0072b2"
_BUFFER_PLACES = 4


def draw(system: System, state: State, slot: int, ages: list[int], history: int) -> np.ndarray:
    """An RGB image, shape (400, 640, 3)."""
    image = Image.new("RGB", (_WIDTH * _ZOOM, _HEIGHT * _ZOOM), "white")
    pen = _Pen(ImageDraw.Draw(image))
    active = state.requests + len(state.update_ages)
    pen.text(20, 20, f"slot {slot}", anchor="lm")
    pen.text(620, 20, f"{active} of {system.packets} requests active", anchor="rm")
    pen.box(20, 50, 130, 200, _PANEL)
    pen.text(75, 85, "controller", size=16)
    pen.text(75, 155, "sink", size=16)
    pen.text(75, 177, f"age {state.age}", _UPDATE, 16)
    pen.box(530, 50, 620, 200, _PANEL)
    pen.text(575, 125, "sensor", size=16)
    places = min(system.packets - 1, _BUFFER_PLACES)
    _link(pen, 85, 1, "requests", ["R"] * state.requests, places, _REQUEST)
    _link(pen, 165, -1, "updates, with ages", list(map(str, state.update_ages)), places, _UPDATE)
    _saw_tooth(pen, ages, history)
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


def _saw_tooth(pen: "_Pen", ages: list[int], history: int) -> None:
    left, right, top, bottom = 60, 620, 235, 370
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
    pen.text(20, top - 17, "age at the sink", anchor="lm")
    pen.text((left + right) / 2, bottom + 15, f"the last {history} slots", size=12)


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _ZOOM)


class _Pen:
    """Draws in the frame's own pixels."""

    def __init__(self, canvas: ImageDraw.ImageDraw) -> None:
        self.canvas = canvas

    def text(
        self, x: float, y: float, text: str, colour: str = _INK, size: int = 14, anchor: str = "mm"
    ) -> None:
        self.canvas.text((x * _ZOOM, y * _ZOOM), text, colour, _font(size), anchor)

    def box(self, x0: int, y0: int, x1: int, y1: int, fill: str, radius: int = 8) -> None:
        corners = [value * _ZOOM for value in (x0, y0, x1, y1)]
        self.canvas.rounded_rectangle(corners, radius * _ZOOM, fill, _FAINT, _ZOOM)

    def line(self, points: list[Any], colour: str) -> None:
        self.canvas.line([(x * _ZOOM, y * _ZOOM) for x, y in points], colour, 2 * _ZOOM)
