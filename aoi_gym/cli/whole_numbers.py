"""A model's fields that are annotated ``int``, to which a flag may give only whole numbers.

A default such as ``price: float = 3`` does not tell, so only the annotation counts.
"""

import inspect
from types import NoneType
from typing import Any, get_args

from aoi_gym.errors import InputError


def with_whole_numbers(model_class: type, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields, with 4 for 4.0 where the class takes whole numbers. It refuses 4.5 there."""
    try:
        parameters = inspect.signature(model_class, eval_str=True).parameters
    except (NameError, AttributeError, TypeError, SyntaxError):
        # An annotation is text that only a type checker can read.
        parameters = inspect.signature(model_class).parameters
    return {
        name: _whole(name, value)
        if name in parameters and _is_for_whole_numbers(parameters[name].annotation)
        else value
        for name, value in fields.items()
    }


def _is_for_whole_numbers(annotation: Any) -> bool:
    """True for ``int``, and for what holds nothing else, such as ``tuple[int, ...] | None``."""
    parts = [part for part in get_args(annotation) if part not in (..., NoneType)]
    return all(map(_is_for_whole_numbers, parts)) if parts else annotation in (int, "int")


def _whole(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_whole(f"{name}[{index}]", entry) for index, entry in enumerate(value))
    if not isinstance(value, float):
        return value
    if not value.is_integer():
        raise InputError(f"{name} is {value!r}: give a whole number, as its type is int.")
    return int(value)
