"""One frame: the controller, both links with their packets, and the age's saw-tooth.

Positions are in the frame's pixels, from its top left corner.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

from aoi_gym.two_way.dynamics.state import State
from aoi_gym.two_way.system import System

SEND = "send"
WAIT = "wait"
NO_CHOICE = "no choice"

_WIDTH, _HEIGHT = 640, 400
# Pillow draws no smooth edges, so the frame is drawn larger and then reduced.
_ZOOM = 2
_MAX_BUFFER_PLACES = 4
_SMALLEST_FONT = 10
_RIGHTWARDS = 1
_LEFTWARDS = -1

_INK = "#22272e"
_MUTED = "#66707c"
_FAINT = "#9aa4b0"
_PANEL = "#eef1f5"
_REQUEST = "#c45f00"
_UPDATE = "#0072b2"
# By choice: the colours of the controller's button and of its text.
_BUTTONS = {SEND: (_REQUEST, "white"), WAIT: ("white", _INK), NO_CHOICE: (_PANEL, _MUTED)}
# By choice: its mark under the saw-tooth, and the mark's colour.
_MARKS = {SEND: ("▲", _REQUEST), WAIT: ("○", _INK)}


def draw(
    system: System,
    state: State,
    slot: int,
    ages: list[int],
    history: int,
    policy: str = "",
    choices: Sequence[str] = (),
    top_age: int = 0,
) -> np.ndarray:
    """An RGB image, shape (400, 640, 3).

    Args:
        system: The system, for the title and the size of the buffers.
        state: Its present state.
        slot: The number of the present slot.
        ages: The sink's age in the latest slots, up to this one.
        history: How many slots the saw-tooth has room for.
        policy: A name for the title.
        choices: What was chosen at each of ``ages``. It is one shorter while this slot's choice is
            still open.
        top_age: The saw-tooth's scale reaches at least this.
    """
    image = Image.new("RGB", (_WIDTH * _ZOOM, _HEIGHT * _ZOOM), "white")
    pen = _Pen(ImageDraw.Draw(image))

    title = f"{policy}: {system}" if policy else str(system)
    active = state.requests + len(state.update_ages)
    pen.text(20, 14, title, anchor="lm", max_width=600)
    pen.text(20, 36, f"slot {slot}", size=12, anchor="lm")
    pen.text(620, 36, f"{active} of {system.packets} requests active", size=12, anchor="rm")

    present_choice = choices[-1] if len(choices) == len(ages) else None
    _draw_controller(pen, state.age, present_choice)
    pen.box(530, 50, 620, 200, _PANEL)
    pen.text(575, 125, "sensor", size=16)

    buffer_places = min(system.packets - 1, _MAX_BUFFER_PLACES)
    requests = ["R"] * state.requests
    updates = [str(age) for age in state.update_ages]
    _draw_link(pen, 85, _RIGHTWARDS, "requests", requests, buffer_places, _REQUEST)
    _draw_link(pen, 165, _LEFTWARDS, "updates, with ages", updates, buffer_places, _UPDATE)

    _draw_saw_tooth(pen, ages, history, choices, max(top_age, *ages))
    return np.array(image.reduce(_ZOOM))


def _draw_controller(pen: "_Pen", age: int, choice: str | None) -> None:
    pen.box(20, 50, 130, 200, _PANEL)
    pen.text(75, 75, "controller", size=16)
    if choice:
        fill, ink = _BUTTONS[choice]
        pen.box(34, 92, 116, 118, fill)
        pen.text(75, 105, choice, ink)
    pen.text(75, 155, "sink", size=16)
    pen.text(75, 177, f"age {age}", _UPDATE, size=16, max_width=100)


def _draw_link(
    pen: "_Pen",
    y: int,
    direction: int,
    name: str,
    packets: list[str],
    buffer_places: int,
    colour: str,
) -> None:
    """A link at height ``y``. ``packets`` has a label for each, and the first is in service."""
    middle = 330
    tip = middle + direction * 200
    server = middle + direction * 110
    pen.line([(130, y), (530, y)], _FAINT)
    pen.line([(tip - direction * 10, y - 6), (tip, y), (tip - direction * 10, y + 6)], _FAINT)
    anchor = "lm" if direction == _RIGHTWARDS else "rm"
    pen.text(middle - direction * 192, y - 28, name, colour, anchor=anchor)

    if len(packets) > buffer_places + 1:
        # The last place shows how many more there are.
        packets = [*packets[:buffer_places], f"+{len(packets) - buffer_places}"]
    for place in range(buffer_places + 1):
        # The server is a circle, and the buffer is a row of squares behind it.
        is_server = place == 0
        x = server if is_server else server - direction * (14 + 36 * place)
        half_side = 20 if is_server else 16
        corner_radius = 20 if is_server else 4
        is_filled = place < len(packets)
        fill = colour if is_filled else "white"
        pen.box(x - half_side, y - half_side, x + half_side, y + half_side, fill, corner_radius)
        if is_filled:
            pen.text(x, y, packets[place], "white")

    pen.text(server, y + 31, "server", size=12)
    if buffer_places:
        pen.text(server - direction * (32 + 18 * buffer_places), y + 31, "buffer", size=12)


def _draw_saw_tooth(
    pen: "_Pen", ages: list[int], history: int, choices: Sequence[str], highest: int
) -> None:
    left, right = 60, 620
    top, bottom = 240, 360
    top_age = 10 * math.ceil(highest / 10)
    slot_width = (right - left) / history
    age_height = (bottom - top) / top_age

    for age in 0, top_age // 2, top_age:
        y = bottom - age * age_height
        pen.line([(left, y), (right, y)], _PANEL)
        pen.text(left - 6, y, str(age), size=12, anchor="rm")
    corners = []
    for slot, age in enumerate(ages):
        y = bottom - age * age_height
        corners.append((left + slot * slot_width, y))
        corners.append((left + (slot + 1) * slot_width, y))
    pen.line(corners, _UPDATE)
    pen.text(20, top - 19, "age at the sink", anchor="lm")
    pen.text((left + right) / 2, bottom + 28, f"the last {history} slots", size=12)

    if not choices:
        return
    for slot, choice in enumerate(choices):
        if choice in _MARKS:
            mark, colour = _MARKS[choice]
            pen.text(left + (slot + 0.5) * slot_width, bottom + 10, mark, colour, size=10)
    for choice, legend_x in (SEND, right - 60), (WAIT, right):
        mark, colour = _MARKS[choice]
        pen.text(legend_x, bottom + 28, f"{mark} {choice}", colour, size=12, anchor="rm")


@cache
def _font(size: int) -> Any:
    """Pillow's own font has no Greek. Matplotlib ships one that does."""
    return ImageFont.truetype(str(findfont("DejaVu Sans")), size * _ZOOM)


class _Pen:
    """Draws in the frame's own pixels, on a canvas that is ``_ZOOM`` times as large."""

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
        max_width: int = _WIDTH,
    ) -> None:
        """Text that is too wide is made smaller, and then cut. ``anchor`` is as in Pillow."""
        while _font(size).getlength(text) > max_width * _ZOOM:
            if size > _SMALLEST_FONT:
                size -= 1
            else:
                text = text[:-2] + "…"
        self.canvas.text((x * _ZOOM, y * _ZOOM), text, colour, _font(size), anchor)

    def box(self, left: int, top: int, right: int, bottom: int, fill: str, radius: int = 8) -> None:
        edges = [edge * _ZOOM for edge in (left, top, right, bottom)]
        self.canvas.rounded_rectangle(edges, radius * _ZOOM, fill, outline=_FAINT, width=_ZOOM)

    def line(self, points: Sequence[tuple[float, float]], colour: str) -> None:
        self.canvas.line([(x * _ZOOM, y * _ZOOM) for x, y in points], colour, width=2 * _ZOOM)
