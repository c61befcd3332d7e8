"""Telling apart states that Python calls equal, as it does ``Working(0)`` and ``Broken(0)``.

Two NamedTuples are equal if their entries are, whatever their classes, and so are two members of
different IntEnums. A model may still treat them differently. Numbers need no such care: 1, 1.0 and
True are one value.
"""

import dataclasses
from enum import Enum
from itertools import chain
from typing import Any


def typed_key(value: Any) -> Any:
    """A key that is equal only for equal values whose tuples and enums have the same classes."""
    if isinstance(value, Enum):
        return type(value), value
    if isinstance(value, tuple):
        return type(value), *map(typed_key, value)
    if isinstance(value, frozenset):
        return frozenset(map(typed_key, value))
    if dataclasses.is_dataclass(value):
        return value, *map(typed_key, _compared_fields(value))
    return value


class NumbersByType(dict[Any, int]):
    """A dict from states to their numbers, which goes by ``typed_key``. It is slower."""

    def __getitem__(self, state: Any) -> int:
        return super().__getitem__(typed_key(state))

    def __setitem__(self, state: Any, number: int) -> None:
        super().__setitem__(typed_key(state), number)

    def get(self, state: Any, default: Any = None) -> Any:
        return super().get(typed_key(state), default)


def hold_ambiguous_parts(states: list[Any]) -> bool:
    """Whether any of these states has a NamedTuple, an IntEnum or the like inside it."""
    values = states
    types = set(map(type, values))
    while types:
        values = _parts(values, types)
        types = set(map(type, values))
        if any(map(_is_ambiguous, types)):
            return True
    return False


def _is_ambiguous(kind: type) -> bool:
    if issubclass(kind, Enum):
        return issubclass(kind, int | float | str)
    return issubclass(kind, tuple) and kind is not tuple


def _parts(values: list[Any], types: set[type]) -> list[Any]:
    """All that is directly inside the values, whose classes are ``types``."""
    containers = {kind for kind in types if issubclass(kind, tuple | frozenset)}
    records = set(filter(dataclasses.is_dataclass, types))
    if containers == types:
        return list(chain.from_iterable(values))
    parts: list[Any] = []
    if containers:
        parts += chain.from_iterable([value for value in values if type(value) in containers])
    if records:
        for value in values:
            if type(value) in records:
                parts += _compared_fields(value)
    return parts


def _compared_fields(value: Any) -> list[Any]:
    return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
