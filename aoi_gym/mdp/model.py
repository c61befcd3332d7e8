"""``Model``: one definition of a problem, from which its env and its exact optimum both follow."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.stored_form import fields_of, is_built_in, model_to_data


class Chart(NamedTuple):
    """A plane through a model's states, in which a policy is shown.

    Attributes:
        title: What the chart says. With two actions, it heads the least x that takes the second.
        x: The name of the axis across, and ``xs`` its values.
        y: The name of the other axis, and ``ys`` its values.
        state_at: The state at (x, y). One that cannot be reached is left blank.
    """

    title: str
    x: str
    xs: Sequence[int]
    y: str
    ys: Sequence[int]
    state_at: Callable[[int, int], Any]


class Model:
    """A problem in which to keep the long-run average cost low.

    A subclass gives ``actions``, ``start`` and ``step``. The rest is optional. At best it is a
    frozen dataclass: its states are listed once for each set of field values, so ``step`` must
    depend on its arguments and those fields alone.

    Attributes:
        actions: The actions' names. An action is an index into them.
    """

    actions: Sequence[str]

    def start(self) -> Any:
        """The first state: any hashable value, at best a NamedTuple."""
        raise NotImplementedError

    def step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        """The next state and this step's cost. All randomness comes from ``chance``."""
        raise NotImplementedError

    def allowed(self, state: Any) -> Sequence[bool]:
        """Whether each action may be taken. A masked action acts as the first allowed one."""
        return (True,) * len(self.actions)

    def observe(self, state: Any) -> Sequence[float]:
        """What an agent sees: the same count of numbers in every state."""
        return state if isinstance(state, tuple) else (state,)

    def baselines(self) -> dict[str, Callable[..., Any]]:
        """Simple policies by name. The best of them has score 0."""
        return {}

    def charts(self) -> Sequence[Chart]:
        """How to show a policy. With none, it is shown in its most visited states."""
        return ()

    def render(self, state: Any) -> str:
        """The state as text, for ``render_mode="ansi"``."""
        return repr(state)

    def cache_key(self) -> Hashable | None:
        """A key under which the enumerated states and the optimum are kept between calls.

        By default there is none, and each call of ``solve``, ``evaluate``, ``train`` or
        ``gym.make`` enumerates the states again. To save that time, return a value that changes
        whenever the model would act differently. For a frozen dataclass that depends on its
        fields alone, ``self`` will do. The built-in models do this, and their subclasses do not.
        """
        return self if is_built_in(type(self)) else None

    def _as_data(self) -> dict[str, Any]:
        return model_to_data(self)


def name_of(model: Model) -> str:
    """The class and its fields, short enough for a title."""

    def text(value: Any) -> str:
        shown = f"{value:g}" if isinstance(value, float) else str(value)
        return shown if len(shown) <= 40 else shown[:39] + "…"

    fields = (f"{name}={text(value)}" for name, value in fields_of(model).items())
    return f"{type(model).__name__}({', '.join(fields)})"
