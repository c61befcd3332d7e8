"""Making a model from its name and its fields, as a file or a command line gives them."""

import dataclasses
import inspect
from enum import Enum
from typing import Any

import numpy as np

from aoi_gym.errors import InputError, UnknownFieldError
from aoi_gym.loading import load_named
from aoi_gym.loading.pickling import pickle_by_file
from aoi_gym.mdp.model import BUILT_IN, Model, fields_of


def model_named(name: str, fields: dict[str, Any]) -> Model:
    """A built-in model by its name, or a user's by ``file.py:Class`` or ``module:Class``."""
    found = _load(name)
    return with_fields(found, **fields) if isinstance(found, Model) else _make(found, fields)


def model_from_data(data: dict[str, Any], name: str | None = None) -> Model:
    """The model that was stored, or an error. ``name`` says where its class is now."""
    found = _load(name or data["model"])
    kind, stored = type(found) if isinstance(found, Model) else found, _contents(data)
    # What a file cannot hold may be a default, which the class supplies.
    given = {k: v for k, v in data.get("fields", {}).items() if "not stored" not in str(v)}
    taken = inspect.signature(kind).parameters
    arguments = {k: v for k, v in given.items() if k in taken or "source" not in data}
    model = _make(kind, {k: _decoded(v, kind, k) for k, v in arguments.items()})
    if "source" not in data or _contents(model._as_data()) == stored:
        return model
    if dataclasses.is_dataclass(kind) and model._as_data()["source"] != data["source"]:
        return model
    # The class computes attributes from arguments that it does not keep.
    made = _contents(model._as_data())
    for key, value in stored.items():
        if made.get(key) != value:
            object.__setattr__(model, key, _decoded(value, kind, key, getattr(model, key, None)))
    return model


def _contents(data: dict[str, Any]) -> dict[str, Any]:
    return data.get("fields", {}) | data.get("attributes", {})


def _load(name: str) -> Any:
    built_in = load_named(f"{BUILT_IN}:BUILT_IN")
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
    if not (isinstance(found, Model) or (isinstance(found, type) and issubclass(found, Model))):
        raise InputError(f"{name!r} is not a model: give a subclass of aoi_gym.Model.")
    pickle_by_file(found if isinstance(found, type) else type(found))
    return found


def with_fields(model: Model, **changes: Any) -> Model:
    if not changes:
        return model
    kind, taken = type(model), inspect.signature(type(model)).parameters
    kept = {name: value for name, value in fields_of(model).items() if name in taken}
    if _make(kind, kept)._as_data() != model._as_data():
        raise InputError(
            f"{kind.__name__} does not keep its arguments as they were given, so one cannot be "
            "changed alone: make a new model, with all of them."
        )
    return _make(kind, kept | changes)


def _make(kind: type[Model], given: dict[str, Any]) -> Model:
    taken = inspect.signature(kind).parameters
    if not any(each.kind == each.VAR_KEYWORD for each in taken.values()):
        for name in given.keys() - taken.keys():
            raise UnknownFieldError.of(kind.__name__, name, taken)
    values = {name: _like(_default(kind, name), name, value) for name, value in given.items()}
    try:
        return kind(**values)
    except TypeError as error:
        raise InputError(
            f"{kind.__name__} cannot be made from the fields {given!r:.80} ({error}): make it a "
            "dataclass, and give each field that has no default."
        ) from error


def _default(kind: type[Model], name: str) -> Any:
    field = getattr(kind, "__dataclass_fields__", {}).get(name)
    if field and callable(field.default_factory):
        return field.default_factory()
    return getattr(inspect.signature(kind).parameters.get(name), "default", None)


def _like(default: Any, name: str, value: Any) -> Any:
    """A command line has no arrays or enums, so a value takes its type from the default."""
    if isinstance(default, Enum) and not isinstance(value, Enum):
        members = type(default).__members__
        if str(value) not in members:
            raise InputError(f"{name} is {value!r}: give one of {', '.join(members)}.")
        return members[str(value)]
    if isinstance(value, str) and isinstance(default, int | float | np.ndarray):
        wanted = "True or False" if isinstance(default, bool) else "a number"
        raise InputError(f"{name} is {value!r}: give {wanted}.")
    if isinstance(default, np.ndarray) and isinstance(value, list | tuple):
        return np.array(value)
    return value


def _decoded(value: Any, kind: type[Model], name: str, example: Any = None) -> Any:
    """The reverse of how a model stores a value."""

    def inner(entry: Any) -> Any:
        return _decoded(entry, kind, name)

    match value:
        case list():
            return tuple(map(inner, value))
        case {"list": entries}:
            return list(map(inner, entries))
        case {"dict": pairs}:
            return dict(map(inner, pairs))
        case {"array": entries, "dtype": dtype}:
            return np.array(inner(entries), dtype)
        case {"float": text}:
            return float(text)
        case {"enum": member} if isinstance(example := example or _default(kind, name), Enum):
            return _like(example, name, member)
        case dict():
            raise InputError(
                f"The model's {name} was {next(iter(value.values()), '')}, which a file cannot "
                "hold: pass the model and load_policy(run) to aoi_gym.evaluate."
            )
    return value


def frozen(value: Any) -> Any:
    """A state that a user typed, with tuples for its lists."""
    if isinstance(value, dict):
        return {key: frozen(entry) for key, entry in value.items()}
    return tuple(map(frozen, value)) if isinstance(value, list) else value
