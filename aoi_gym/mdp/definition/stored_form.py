"""The values of a model's fields as JSON, and back again.

A tuple is stored as a JSON list. Any other type that JSON lacks is a dict that names it, such as
``{"enum": "GOOD"}``. Of an object that has no such form, only the ``repr`` is kept.
"""

import math
import re
from enum import Enum
from typing import Any

import numpy as np

from aoi_gym.errors import InputError

_NOT_STORED = "not stored"
_NUMERIC_DTYPES = "biuf"


def encode(value: Any) -> Any:
    """One value of a model as JSON."""
    # A Delay or a System gives its own form. A model inside a model is not stored.
    if hasattr(value, "_as_data") and not hasattr(value, "step"):
        return value._as_data()
    if isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC_DTYPES:
        return {"array": encode(value.tolist()), "dtype": value.dtype.name}
    if isinstance(value, Enum):
        return {"enum": value.name}
    if isinstance(value, np.generic):
        value = value.item()
    # A subclass, such as a NamedTuple, would come back as another type.
    if type(value) is tuple:
        return [encode(entry) for entry in value]
    if type(value) is list:
        return {"list": [encode(entry) for entry in value]}
    if type(value) is dict:
        return {"dict": [[encode(key), encode(entry)] for key, entry in value.items()]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    return {_NOT_STORED: without_addresses(f"{value!r:.200}")}


def decode(stored: Any, name: str, example: Any = None) -> Any:
    """The reverse of ``encode``.

    Args:
        stored: The value as JSON.
        name: The field's name, for the message if the value cannot be made.
        example: Another value of the field. An enum's class is not stored, and is taken from it.
    """
    match stored:
        case list():
            return tuple(decode(entry, name, example) for entry in stored)
        case {"list": list(entries)}:
            return list(decode(entries, name, example))
        case {"dict": list(pairs)}:
            return dict(decode(pairs, name, example))
        case {"array": entries, "dtype": dtype} if np.dtype(dtype).kind in _NUMERIC_DTYPES:
            return np.array(decode(entries, name), dtype)
        case {"float": str(text)}:
            return float(text)
        case {"enum": str(member)} if isinstance(example, Enum):
            return enum_member(type(example), name, member)
        case dict():
            raise InputError(
                f"The model's {name} was {stored.get(_NOT_STORED, stored)!s:.200}, which a file "
                "cannot hold: pass the model and load_policy(run) to aoi_gym.evaluate."
            )
    return stored


def is_incomplete(stored: Any) -> bool:
    """Whether only the ``repr`` was stored, for the value or for some part of it."""
    if isinstance(stored, dict):
        return _NOT_STORED in stored or is_incomplete(list(stored.values()))
    return isinstance(stored, list) and any(map(is_incomplete, stored))


def enum_member(enum: type[Enum], name: str, member: Any) -> Enum:
    """The member of this name, as the value of the field ``name``."""
    if str(member) not in enum.__members__:
        raise InputError(f"{name} is {member!r}: give one of {', '.join(enum.__members__)}.")
    return enum[str(member)]


def without_addresses(text: str) -> str:
    """A ``repr`` with no addresses in memory, which differ from one process to the next."""
    return re.sub(r" at 0x\w+", "", text)
