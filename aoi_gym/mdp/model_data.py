"""Making a model from its name and its fields, as a file or a command line gives them."""

import dataclasses
from typing import Any

from aoi_gym.errors import InputError, UnknownFieldError, is_number
from aoi_gym.loading import load_named
from aoi_gym.mdp.model import BUILT_IN, Model, fields_of


def model_named(name: str, fields: dict[str, Any]) -> Model:
    """A built-in model by its name, or a user's by ``file.py:Class`` or ``module:Class``."""
    built_in = load_named(f"{BUILT_IN}:__all__")
    if ":" not in name:
        spelt = {each.lower(): each for each in built_in}.get(name.lower())
        if spelt is None:
            raise InputError(
                f"The model {name!r} is unknown: give one of {', '.join(built_in)}, "
                "or your own as file.py:Class."
            )
        name = f"{BUILT_IN}:{spelt}"
    if name.startswith("__main__:") or "<locals>" in name:
        raise InputError(
            f"The model {name!r} was defined in a script, a notebook or a function, and cannot be "
            "found again: put it in a file, and name it as file.py:Class."
        )
    found = load_named(name)
    if isinstance(found, Model):
        return with_fields(found, **fields)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(f"{name!r} is not a model: give a subclass of aoi_gym.Model.")
    return _make(found, fields)


def with_fields(model: Model, **changes: Any) -> Model:
    return _make(type(model), fields_of(model) | changes) if changes else model


def _make(kind: type[Model], given: dict[str, Any]) -> Model:
    if dataclasses.is_dataclass(kind):
        known = {field.name: field for field in dataclasses.fields(kind)}
        for name, value in given.items():
            if name not in known:
                raise UnknownFieldError.of(kind.__name__, name, known)
            if is_number(known[name].default) and isinstance(value, str):
                raise InputError(f"{name} is {value!r}: give a number.")
        given = {name: value for name, value in given.items() if known[name].init}
    try:
        return kind(**frozen(given))
    except TypeError as error:
        raise InputError(
            f"{kind.__name__} cannot be made from the fields {given!r:.80} ({error}): make it a "
            "dataclass, and give each field that has no default."
        ) from error


def frozen(value: Any) -> Any:
    """A value from a file or a command line, with tuples for its lists."""
    if isinstance(value, dict) and value.keys() == {"float"}:
        return float(value["float"])
    if isinstance(value, dict) and value.keys() == {"not stored"}:
        raise InputError(
            f"A field of the model was {value['not stored']}, which a file cannot hold: "
            "name the model again, as with --model, or use numbers, text and lists as fields."
        )
    if isinstance(value, dict):
        return {key: frozen(entry) for key, entry in value.items()}
    return tuple(map(frozen, value)) if isinstance(value, list) else value
