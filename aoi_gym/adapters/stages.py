"""What single wrappers do to observations, done for a whole batch and apart from any env."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.adapters.known_wrappers import refusal
from aoi_gym.arrays import Bools
from aoi_gym.errors import InputError

# From a batch of observations and its masks to the batch that the next wrapper sees. A batch is
# an array or a dict of arrays.
Stage = Callable[[Any, Bools], Any]

_CHECKED_ROWS = 8


class FrameStack:
    """The stage that joins the latest observations. It is the only one with memory.

    Args:
        size: How many observations it joins.
        padding: What stands for those before the first. If None, the first one does.
        axis: The axis to join them along, or a dict of axes. If None, they get a new axis.
    """

    def __init__(self, size: int, padding: Any, axis: Any = None) -> None:
        self.size = size
        self.padding = padding
        self.axis = axis
        self.frames: list[Any] = []

    def reset(self) -> None:
        self.frames = []

    def __call__(self, observations: Any, masks: Bools) -> Any:
        if not self.frames:
            padding = observations if self.padding is None else self.padding
            self.frames = [_map_arrays(np.full_like, observations, padding)] * self.size
        self.frames = [*self.frames[1:], _map_arrays(np.copy, observations)]
        if self.axis is None:
            return _map_arrays(lambda *frames: np.stack(frames, axis=1), *self.frames)
        return _map_arrays(
            lambda axis, *frames: np.concatenate(frames, axis), self.axis, *self.frames
        )


class RowByRow:
    """The stage of an ``ObservationWrapper``, which must have neither memory nor noise.

    To check that, each call ends by transforming the first few observations again.

    Args:
        name: The wrapper's, for errors.
        transform: From one observation and its mask to the wrapper's observation.
    """

    def __init__(self, name: str, transform: Callable[[Any, Bools], Any]) -> None:
        self.name = name
        self.transform = transform
        self.first_inputs: list[tuple[Any, Bools]] = []
        self.first_outputs: list[Any] = []

    def __call__(self, observations: Any, masks: Bools) -> Any:
        inputs = [
            (_map_arrays(np.take, observations, row, 0), masks[row]) for row in range(len(masks))
        ]
        outputs = [self._apply(observation, mask) for observation, mask in inputs]
        if not self.first_inputs:
            self.first_inputs = inputs[:_CHECKED_ROWS]
            self.first_outputs = outputs[:_CHECKED_ROWS]
        for (observation, mask), before in zip(self.first_inputs, self.first_outputs, strict=True):
            if not _are_equal(self._apply(observation, mask), before):
                raise refusal(self.name, "has memory, or adds noise")
        return _map_arrays(lambda *rows: np.array(rows), *outputs)

    def _apply(self, observation: Any, mask: Bools) -> Any:
        # A wrapper may write into the array that it is given, or reuse the one that it returns.
        try:
            return _map_arrays(np.array, self.transform(_map_arrays(_copy, observation), mask))
        except InputError:
            raise
        except Exception as error:
            raise refusal(self.name, f"fails apart from its env ({error!r})") from error


def _copy(array: Any) -> Any:
    """Unlike ``np.copy``, this leaves a scalar a scalar."""
    return array.copy()


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_are_equal(first[key], second[key]) for key in first)
    return np.array_equal(first, second, equal_nan=True)


def _map_arrays(function: Callable[..., Any], *values: Any) -> Any:
    """``function(*values)``. If the first value is a dict, it is applied key by key."""
    if not isinstance(values[0], dict):
        return function(*values)
    result = {}
    for key in values[0]:
        parts = [value[key] if isinstance(value, dict) else value for value in values]
        result[key] = _map_arrays(function, *parts)
    return result
