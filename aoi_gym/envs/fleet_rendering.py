"""A fleet as a bar for each member's age, or else its first column, in text or as an image."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.fleet.definition import Fleet

_BAR_CHARACTERS = 50
_FREE_COLOUR = "#0072b2"
_BUSY_COLOUR = "#c45f00"


class FleetRenderer:
    """Shows one copy of an env's fleet, from what an agent sees of it."""

    def __init__(self, fleet: Fleet, mode: str, env: Any, copy: int) -> None:
        self.fleet = fleet
        self.mode = mode
        self.slot = 0
        self._env = env
        self._copy = copy
        # The top of the scale only rises, so that the frames of a film can be compared.
        self._top = self._first_top = 10.0 if fleet._has_ages else 2.0

    def record(self, state: Any, *, restart: bool = False) -> None:
        """Note a step, or with ``restart`` a reset."""
        self.slot = 0 if restart else self.slot + 1
        self._top = self._first_top if restart else self._top

    def render(self) -> Any:
        batch = self._env._batch
        (ages,) = self.fleet._ages(batch.observations()[[self._copy]])
        is_busy = ~self.fleet._may_send(batch.masks())[self._copy]
        while self._top < ages.max():
            self._top *= 2
        title = f"slot {self.slot}"
        if self.fleet._has_ages:
            title += f"   weighted mean age {(ages * self.fleet._shares).sum():.1f}"
        return (self._text if self.mode == "ansi" else self._image)(title, ages, is_busy)

    def close(self) -> None:
        """There is no window."""

    def _text(self, title: str, ages: Floats, is_busy: Bools) -> str:
        width = len(str(len(ages) - 1))
        lines = [title]
        for member, (age, busy) in enumerate(zip(ages.tolist(), is_busy, strict=True)):
            bar = "█" * round(_BAR_CHARACTERS * age / self._top)
            lines.append(f"member {member:>{width}} {bar} {age:g}{'  busy' if busy else ''}")
        return "\n".join(lines) + "\n"

    def _image(self, title: str, ages: Floats, is_busy: Bools) -> Any:
        """Shape (400, 640, 3)."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        figure = Figure((6.4, 4), dpi=100)
        panel = figure.add_axes((0.1, 0.2, 0.87, 0.7))
        # Each bar is 0.8 as wide as its member's place, in points.
        bar_width = max(0.8 * 0.87 * 6.4 * 72 / len(ages), 0.3)
        colours = np.where(is_busy, _BUSY_COLOUR, _FREE_COLOUR).tolist()
        panel.vlines(np.arange(len(ages)), 0, ages, colours, linewidth=bar_width, capstyle="butt")
        quantity = "age (slots)" if self.fleet._has_ages else "first entry of its observation"
        panel.set(title=title, xlabel="member", ylabel=quantity)
        panel.set(xlim=(-0.5, len(ages) - 0.5), ylim=(min(ages.min(), 0), self._top))
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
        panel.spines[["top", "right"]].set_visible(False)
        handles = [
            Patch(color=_FREE_COLOUR, label="may send"),
            Patch(color=_BUSY_COLOUR, label="busy: may not send"),
        ]
        figure.legend(handles=handles, loc="lower center", ncols=2, frameon=False)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[:, :, :3]
