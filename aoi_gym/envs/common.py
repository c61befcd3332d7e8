"""What the single and batched envs share: their arguments, spaces and input checks."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.arrays import Bools
from aoi_gym.errors import CapWarning, InputError
from aoi_gym.two_way.batch import SystemBatch
from aoi_gym.two_way.cap import quick_cap_advice
from aoi_gym.two_way.observation import layout
from aoi_gym.two_way.state import row_of
from aoi_gym.two_way.system import System, check_system, with_fields

RENDER_MODES = ["ansi", "rgb_array", "human"]
_DEFAULT = System(gamma=0.4, mu=0.4, packets=3, age_cap=50)
_cap_advice = lru_cache(maxsize=64)(quick_cap_advice)


def system_for(packets: int | None, system: System | None, fields: dict[str, Any]) -> System:
    """The system of an env that is fixed to ``packets`` requests, or free if that is None."""
    if system is None:
        system = with_fields(_DEFAULT, packets=packets or _DEFAULT.packets)
    check_system(system)
    system = with_fields(system, **fields)
    if packets not in (None, system.packets):
        raise InputError(
            f"packets is {system.packets}, and this env is for {packets}: use AoI/KPacket-v0."
        )
    if advice := _cap_advice(system):
        warnings.warn(advice, CapWarning, stacklevel=3)
    return system


def observation_space_of(system: System) -> spaces.Box:
    high = np.array(list(layout(system).values()), np.float32)
    return spaces.Box(np.zeros_like(high), high, dtype=np.float32)


def checked_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise InputError(f"render_mode is {mode!r}: give None or one of {RENDER_MODES}.")
    return mode


def start_from(batch: SystemBatch, options: dict[str, Any] | None) -> None:
    """Put every copy in the start state, or in ``options["state"]``."""
    options = options or {}
    if options.keys() - {"state"}:
        raise InputError(f"options has the keys {list(options)}: the only one is 'state'.")
    row = row_of(batch.system, options.get("state", {})) if options else None
    batch.restart()
    if row is not None:
        batch.states[:] = row


def bad_action(action: Any) -> InputError:
    return InputError(f"The action is {action!r:.60}: give 0 (idle) or 1 (send).")


def masked_send(packets: int) -> InputError:
    return InputError(
        f"A send is masked, as all {packets} requests are active: "
        "check action_masks() first, or use strict=False to idle."
    )


def as_sends(batch: SystemBatch, actions: Any, *, strict: bool) -> Bools:
    """Check a batch of actions."""
    actions = np.asarray(actions)
    if actions.shape != batch.streams.shape:
        raise InputError(
            f"The actions have shape {actions.shape}: give one for each env, "
            f"shape {batch.streams.shape}."
        )
    # For integers, one quick pass finds any bit but the lowest, negative numbers included.
    if actions.dtype.kind not in "biu" or int(np.bitwise_or.reduce(actions)) not in (0, 1):
        for action in actions[(actions != 0) & (actions != 1)][:1].tolist():
            raise bad_action(action)
    sends = actions.astype(bool)
    if strict and (sends & ~batch.masks()[:, 1]).any():
        raise masked_send(batch.system.packets)
    return sends
