"""Showing an env: as text, as an image, or in a window."""

from collections import deque
from typing import Any

from aoi_gym.errors import require_extra
from aoi_gym.mdp.definition.model import Model
from aoi_gym.two_way.dynamics.state import State
from aoi_gym.two_way.system import System

# The age is shown for this many slots.
HISTORY = 60
_BARS = "▁▂▃▄▅▆▇█"
_WINDOW_FPS = 4


class SystemRenderer:
    """Keeps the recent ages of one env, and draws them with its state."""

    def __init__(self, system: System, mode: str) -> None:
        if mode == "human":
            require_extra("render", "render_mode='human'", "pygame")
        self.system = system
        self.mode = mode
        self.state = State()
        self.slot = 0
        self.ages: deque[int] = deque([1], maxlen=HISTORY)
        # It paces the window, and is None while there is none.
        self._clock: Any = None

    def record(self, state: State, *, restart: bool = False) -> None:
        """Note the state after a step, or with ``restart`` after a reset."""
        if restart:
            self.ages.clear()
        self.state = state
        self.slot = 0 if restart else self.slot + 1
        self.ages.append(state.age)
        if self.mode == "human":
            self.render()

    def render(self) -> Any:
        if self.mode == "ansi":
            return self._text()
        # This import loads Pillow and Matplotlib.
        from aoi_gym.envs.drawing import draw

        frame = draw(self.system, self.state, self.slot, list(self.ages), HISTORY)
        if self.mode == "rgb_array":
            return frame
        self._show_in_window(frame)
        return None

    def close(self) -> None:
        if self._clock:
            import pygame

            pygame.display.quit()
            self._clock = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens a window of its own."""
        return vars(self) | {"_clock": None}

    def _text(self) -> str:
        state = self.state
        active = state.requests + len(state.update_ages)
        request_server, request_buffer = _server_and_buffer(["R"] * state.requests)
        update_server, update_buffer = _server_and_buffer([f"U{age}" for age in state.update_ages])
        width = 4 * self.system.packets
        request_link = f"buffer [{request_buffer:>{width}}] server ({request_server:^4})"
        update_link = f"server ({update_server:^4}) buffer [{update_buffer:<{width}}]"
        top_age = max(*self.ages, len(_BARS))
        saw_tooth = "".join(_BARS[(age * len(_BARS) - 1) // top_age] for age in self.ages)
        return (
            f"slot {self.slot}   age {state.age}   active {active}/{self.system.packets}\n"
            f"controller --> {request_link} --> sensor\n"
            f"      sink <-- {update_link} <-- sensor\n"
            f"       age {saw_tooth}\n"
        )

    def _show_in_window(self, frame: Any) -> None:
        import pygame

        surface = pygame.surfarray.make_surface(frame.swapaxes(0, 1))
        if self._clock is None or not pygame.display.get_init():
            pygame.display.init()
            pygame.display.set_caption("aoi-gym")
            pygame.display.set_mode(surface.get_size())
            self._clock = pygame.time.Clock()
        window = pygame.display.get_surface()
        if window:
            window.blit(surface, (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(_WINDOW_FPS)


def _server_and_buffer(packets: list[str]) -> tuple[str, str]:
    """A link's first packet, which is in service, and those that wait."""
    return "".join(packets[:1]), " ".join(packets[1:])


class ModelRenderer:
    """Shows a model's state as the model words it."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.state = model.start()
        self.slot = 0

    def record(self, state: Any, *, restart: bool = False) -> None:
        """Note the state after a step, or with ``restart`` after a reset."""
        self.state = state
        self.slot = 0 if restart else self.slot + 1

    def render(self) -> str:
        return f"slot {self.slot}\n{self.model.render(self.state)}"

    def close(self) -> None:
        """There is no window."""
