"""``Model``: one definition of a problem, from which its env and its exact optimum both follow."""

import dataclasses
import hashlib
import re
import sys
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.loading import target_of
from aoi_gym.mdp.chance import Chance

BUILT_IN = "aoi_gym.models"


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
        return self if type(self).__module__.startswith(f"{BUILT_IN}.") else None

    def _as_data(self) -> dict[str, Any]:
        """Files hold no code: ``model`` names the class, and ``source`` digests its file."""
        kind = type(self)
        data = {"fields": {name: _plain(value) for name, value in fields_of(self).items()}}
        if kind.__module__.startswith(f"{BUILT_IN}."):
            return {"model": kind.__name__} | data
        others = {k: _plain(v) for k, v in attributes_of(self).items() if k not in data["fields"]}
        file = Path(getattr(sys.modules.get(kind.__module__), "__file__", None) or "")
        digest = hashlib.sha256(file.read_bytes()).hexdigest()[:12] if file.is_file() else None
        data |= {"attributes": others} if others else {}
        return {"model": target_of(kind), **data, "source": digest}


def fields_of(model: Model) -> dict[str, Any]:
    """A dataclass's fields, or all the attributes of any other class."""
    if dataclasses.is_dataclass(model):
        return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return attributes_of(model)


def attributes_of(model: Model) -> dict[str, Any]:
    """All that tells this model from others of its class."""
    kind = type(model)
    state: Any = object.__getstate__(model)
    # With slots, that is a pair of dicts.
    parts = state if isinstance(state, tuple) else [state]
    ignored = {f.name for f in getattr(kind, "__dataclass_fields__", {}).values() if not f.compare}
    return {
        name: value
        for part in parts
        for name, value in (part or {}).items()
        if name not in ignored and not isinstance(getattr(kind, name, None), cached_property)
    }


def name_of(model: Model) -> str:
    """The class and its fields, short enough for a title."""

    def text(value: Any) -> str:
        shown = f"{value:g}" if isinstance(value, float) else str(value)
        return shown if len(shown) <= 40 else shown[:39] + "…"

    fields = (f"{name}={text(value)}" for name, value in fields_of(model).items())
    return f"{type(model).__name__}({', '.join(fields)})"


def _plain(value: Any) -> Any:
    """A tuple is a JSON list. Any other type that JSON lacks is a dict that names it."""
    if hasattr(value, "_as_data") and not isinstance(value, Model):
        return value._as_data()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": _plain(value.tolist()), "dtype": value.dtype.name}
    if isinstance(value, Enum):
        return {"enum": value.name}
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (tuple, list):
        entries = [_plain(entry) for entry in value]
        return {"list": entries} if isinstance(value, list) else entries
    if type(value) is dict:
        return {"dict": [[_plain(key), _plain(entry)] for key, entry in value.items()]}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    return {"not stored": re.sub(r" at 0x\w+", "", f"{value!r:.200}")}
