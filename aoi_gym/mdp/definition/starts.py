"""Where a model's runs start, and after how many steps they are cut off."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError, check_whole, is_number
from aoi_gym.mdp import draws
from aoi_gym.mdp.definition.model import EpisodicModel, Model
from aoi_gym.mdp.definition.table_model import TableModel


class Starts(NamedTuple):
    """The states in which a run may start, and their probabilities, which are above 0."""

    states: Sequence[Any]
    probabilities: Floats


def starts_of(model: Model) -> Starts:
    if isinstance(model, TableModel):
        numbers = np.flatnonzero(model.table.starts)
        return Starts(numbers.tolist(), model.table.starts[numbers])
    if not isinstance(model, EpisodicModel) or type(model).starts is EpisodicModel.starts:
        require_method(model, "start")
        return Starts([model.start()], np.ones(1))

    starts = model.starts()
    opening = f"{type(model).__name__}: starts returned {starts!r:.80}"
    if not (isinstance(starts, Mapping) and all(is_number(p) and p >= 0 for p in starts.values())):
        raise InputError(f"{opening}: return a dict from each state to its probability.")
    total = math.fsum(starts.values())
    if not abs(total - 1) <= 1e-6:
        raise InputError(f"{opening}, whose probabilities sum to {total:.9g}: make them sum to 1.")
    states = [state for state, probability in starts.items() if probability]
    return Starts(states, np.array([starts[state] for state in states], float) / total)


def draw_starts(cutoffs: Floats, streams: Ints, copies: Any) -> Ints:
    """Which start each of these copies takes. That uses one draw of its stream, unless it is fixed.

    ``cutoffs`` has the cumulative probabilities of all the starts but the last.
    """
    if len(cutoffs) == 0:
        return np.zeros(len(streams[copies]), int)
    streams[copies] = draws.advance_stream(streams[copies])
    return np.searchsorted(cutoffs, draws.random_bits(streams[copies]) / 2.0**64, "right")


def time_limit_of(model: Model) -> int | None:
    limit = model.time_limit if isinstance(model, EpisodicModel) else None
    if limit is None or limit == math.inf:
        return None
    return check_whole(f"{type(model).__name__}.time_limit", limit, 1)


def require_method(model: Model, name: str) -> None:
    if getattr(type(model), name) is getattr(EpisodicModel, name):
        raise InputError(f"{type(model).__name__} has no method {name}: define it.")
