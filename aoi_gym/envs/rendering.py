"""Showing an env: as text, as an image, or in a window."""

from collections import deque
from typing import Any

from aoi_gym.errors import require_extra
from aoi_gym.mdp.model import Model
from aoi_gym.two_way.dynamics.state import State
from aoi_gym.two_way.system import System

HISTORY = 60
_BARS = "▁▂▃▄▅▆▇█"
_WINDOW_FPS = 4


class Renderer:
    """Keeps the recent ages of one env, and draws them with its state."""

    def __init__(self, system: System, mode: str) -> None:
        if mode == "human":
            require_extra("render", "render_mode='human'", "pygame")
        self.system, self.mode = system, mode
        self.state, self.slot = State(), 0
        self.ages: deque[int] = deque([1], maxlen=HISTORY)
        self._clock: Any = None

    def record(self, state: State, *, restart: bool = False) -> None:
        if restart:
            self.ages.clear()
        self.state, self.slot = state, 0 if restart else self.slot + 1
        self.ages.append(state.age)
        if self.mode == "human":
            self.render()

    def render(self) -> Any:
        if self.mode == "ansi":
            return self._text()
        from aoi_gym.envs.drawing import draw

        frame = draw(self.system, self.state, self.slot, list(self.ages), HISTORY)
        return frame if self.mode == "rgb_array" else self._show(frame)

    def close(self) -> None:
        if self._clock:
            import pygame

            pygame.display.quit()
            self._clock = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_clock": None}

    def _text(self) -> str:
        state, top = self.state, max(*self.ages, len(_BARS))
        waiting = " ".join("R" * (state.requests - 1))
        serving, *queued = [f"U{age}" for age in state.update_ages] or [""]
        width = 4 * self.system.packets
        requests = f"buffer [{waiting:>{width}}] server ({'R' * (state.requests > 0):^4})"
        updates = f"server ({serving:^4}) buffer [{' '.join(queued):<{width}}]"
        saw_tooth = "".join(_BARS[(age * len(_BARS) - 1) // top] for age in self.ages)
        active = state.requests + len(state.update_ages)
        return (
            f"slot {self.slot}   age {state.age}   active {active}/{self.system.packets}\n"
            f"controller --> {requests} --> sensor\n"
            f"      sink <-- {updates} <-- sensor\n"
            f"       age {saw_tooth}\n"
        )

    def _show(self, frame: Any) -> None:
        import pygame

        surface = pygame.surfarray.make_surface(frame.swapaxes(0, 1))
        if self._clock is None or not pygame.display.get_init():
            pygame.display.init()
            pygame.display.set_caption("aoi-gym")
            pygame.display.set_mode(surface.get_size())
            self._clock = pygame.time.Clock()
        if window := pygame.display.get_surface():
            window.blit(surface, (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(_WINDOW_FPS)


class TextRenderer:
    """Shows a model's state as the model words it."""

    def __init__(self, model: Model) -> None:
        self.model, self.state, self.slot = model, model.start(), 0

    def record(self, state: Any, *, restart: bool = False) -> None:
        self.state, self.slot = state, 0 if restart else self.slot + 1

    def render(self) -> str:
        return f"slot {self.slot}\n{self.model.render(self.state)}"

    def close(self) -> None:
        """There is no window."""
