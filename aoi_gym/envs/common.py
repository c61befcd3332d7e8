"""What the single and batched envs share: their arguments, spaces, spec and input checks."""

import json
import warnings
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from aoi_gym.arrays import Ints
from aoi_gym.errors import CapWarning, InputError
from aoi_gym.exact.problems import problem_from_dict, view_of
from aoi_gym.exact.view import View
from aoi_gym.mdp.batch import Batch
from aoi_gym.mdp.model import Model
from aoi_gym.mdp.model_data import model_named
from aoi_gym.two_way.system import System, check_system, with_fields

_DEFAULT = System(gamma=0.4, mu=0.4, packets=3, age_cap=50)


def system_for(packets: int | None, system: Any, fields: dict[str, Any]) -> System:
    """The system of an env that is fixed to ``packets`` requests, or free if that is None."""
    if system is None:
        system = with_fields(_DEFAULT, packets=packets or _DEFAULT.packets)
    system = problem_from_dict(system) if isinstance(system, dict) else system
    check_system(system)
    system = with_fields(system, **fields)
    if packets not in (None, system.packets):
        raise InputError(
            f"packets is {system.packets}, and this env is for {packets}: use AoI/KPacket-v0."
        )
    _warn(_cap_advice(system))
    return system


def model_for(model: Any, fields: dict[str, Any]) -> Model:
    """The model of an env, given as itself, by its name, or as a spec holds it."""
    if isinstance(model, str):
        model, fields = model_named(model, fields), {}
    if isinstance(model, dict) and "model" not in model:
        raise InputError(
            f"model is {model!r:.60}, as when JSON keeps a model's fields and not its class: make "
            'the env with its name, as in model="Fading" or model="file.py:Class".'
        )
    model = problem_from_dict(model) if isinstance(model, dict) else model
    if not isinstance(model, Model):
        raise InputError(
            f"model is {model!r:.60}: give an instance of an aoi_gym.Model, as in "
            'gym.make("AoI/Model-v0", model=Machine()). For a System, use AoI/KPacket-v0.'
        )
    model = view_of(model).with_fields(**fields) if fields else model
    _warn(view_of(model).cap_advice(quick=True))
    return model


@lru_cache(maxsize=64)
def _cap_advice(system: System) -> str | None:
    return view_of(system).cap_advice(quick=True)


def _warn(advice: str | None) -> None:
    if advice:
        warnings.warn(advice, CapWarning, stacklevel=4)


class OfProblem:
    """An env's problem, and a spec that survives JSON wherever the problem can be stored."""

    system: Any
    _spec: EnvSpec | None = None

    @property
    def _view(self) -> View:
        """Not kept, so that a copy of the env does not copy the solver's tables."""
        return view_of(self.system)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec
        if spec is None:
            return
        given = {name: _scalar(value) for name, value in spec.kwargs.items()}
        stored = {}
        # A penalty function with no cap has no plain form.
        with suppress(InputError):
            stored = self.system._as_data()
        fields = stored.get("fields", stored)
        # A user's model stays as it is, since its data would import its file anew.
        for name, value in given.items() if stored and "source" not in stored else ():
            if name in ("system", "model") and not isinstance(value, str | None):
                given[name] = stored
            elif name in fields and not _is_json(value):
                # A system stores a geometric law as its rate.
                given[name] = fields[name] if fields[name] is not None else _geometric(fields, name)
        self._spec = replace(spec, kwargs=given)


def _scalar(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.value if isinstance(value, Enum) else value


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def _geometric(fields: dict[str, Any], name: str) -> str:
    return f"geometric:{fields['gamma' if name == 'request_delay' else 'mu']!r}"


def observation_space_of(view: View) -> spaces.Box:
    return spaces.Box(*view.bounds(), dtype=np.float32)


def checked_render_mode(mode: str | None, modes: list[str]) -> str | None:
    if mode is not None and mode not in modes:
        raise InputError(f"render_mode is {mode!r}: give None or one of {modes}.")
    return mode


def start_from(view: View, batch: Batch, options: Any) -> None:
    """Put every copy in the start state, or in ``options["state"]``. A list has each copy's."""
    each_own = isinstance(options, list | tuple)
    if each_own and len(options) != len(batch.streams):
        raise InputError(f"options has {len(options)} entries: give {len(batch.streams)}.")
    starts = []
    for copies, chosen in enumerate(options) if each_own else [(slice(None), options)]:
        if chosen and list(chosen) != ["state"]:
            raise InputError(f"options has the keys {list(chosen)}: the only one is 'state'.")
        if chosen:
            starts.append((copies, view.start_of(chosen["state"])))
    batch.restart()
    for copies, start in starts:
        batch.put(copies, start)


def bad_action(view: View, action: Any) -> InputError:
    *first, last = (f"{number} ({name})" for number, name in enumerate(view.actions))
    listed = f"{', '.join(first)} or {last}" if first else last
    return InputError(f"The action is {action!r:.60}: give {listed}.")


def masked_action(view: View, action: int) -> InputError:
    return InputError(
        f"The action {action} ({view.actions[action]}) is masked here: check action_masks() first, "
        "or use strict=False to take the first allowed action."
    )


def as_actions(env: Any, batch: Batch, actions: Any, *, strict: bool) -> Ints:
    """Check a batch of actions."""
    actions, count = np.asarray(actions), int(env.single_action_space.n)
    if actions.shape != batch.streams.shape:
        raise InputError(
            f"The actions have shape {actions.shape}: give one for each env, "
            f"shape {batch.streams.shape}."
        )
    # For integers, one quick pass over their bits mostly shows that all are in range.
    bits = int(np.bitwise_or.reduce(actions)) if actions.dtype.kind in "biu" else -1
    if bits < 0 or (bits >= count and actions.max() >= count):
        for action in actions[~np.isin(actions, range(count))][:1].tolist():
            raise bad_action(env._view, action)
    actions = actions.astype(np.int64, copy=False)
    if strict and not (allowed := batch.masks()[np.arange(len(actions)), actions]).all():
        raise masked_action(env._view, int(actions[allowed.argmin()]))
    return actions
