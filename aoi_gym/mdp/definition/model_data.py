"""Making a model from its name and its fields, as a file or a command line gives them."""

import dataclasses
import inspect
from enum import Enum
from importlib import import_module
from typing import Any

import numpy as np

from aoi_gym.errors import InputError, UnknownFieldError
from aoi_gym.loading import load_named
from aoi_gym.loading.pickling import pickle_by_file
from aoi_gym.mdp.definition.model import (
    BUILT_IN_PACKAGE,
    Model,
    fields_of,
    is_built_in,
    model_to_data,
)
from aoi_gym.mdp.definition.stored_form import decode, encode, enum_member, is_incomplete
from aoi_gym.mdp.definition.table_model import TableModel


def model_named(name: str, fields: dict[str, Any]) -> Model:
    """A built-in model by its name, or a user's by ``file.py:Class`` or ``module:Class``."""
    class_or_model = _load(name)
    if isinstance(class_or_model, Model):
        return with_fields(class_or_model, **fields)
    return _construct(class_or_model, _converted(class_or_model, fields))


def class_named(name: str) -> type[Model]:
    """The class of what ``model_named`` would give."""
    class_or_model = _load(name)
    return type(class_or_model) if isinstance(class_or_model, Model) else class_or_model


def with_fields(model: Model, **changes: Any) -> Model:
    """A new model of the same class, with these fields changed."""
    if not changes:
        return model
    if isinstance(model, TableModel):
        return model.with_fields(**changes)
    model_class = type(model)
    parameters = inspect.signature(model_class).parameters
    arguments = {name: value for name, value in fields_of(model).items() if name in parameters}
    if model_to_data(_construct(model_class, arguments)) != model_to_data(model):
        raise InputError(
            f"{model_class.__name__} does not keep its arguments as they were given, so one cannot "
            "be changed alone: make a new model, with all of them."
        )
    return _construct(model_class, arguments | _converted(model_class, changes))


def model_from_data(data: dict[str, Any], name: str | None = None) -> Model:
    """The model that was stored. For a user's model, this imports the code that the data names.

    Args:
        data: The model's stored form.
        name: Where its class is now, in place of the stored name.

    Raises:
        InputError: If the data is damaged, or is not enough to make the same model.
    """
    fields = data.get("fields", {})
    attributes = data.get("attributes", {})
    if not (isinstance(fields, dict) and isinstance(attributes, dict)):
        raise InputError(f"The model is {data!r:.80}: give its name, and its fields by name.")
    model_class = class_named(name or data["model"])

    is_users = "source" in data and not is_built_in(model_class)
    parameters = inspect.signature(model_class).parameters
    arguments = {}
    for field, stored in fields.items():
        default = _default(model_class, field)
        # A default may be something that a file cannot hold, so the class supplies its own.
        is_default = default is not None and repr(stored) == repr(encode(default))
        is_attribute = is_users and field not in parameters
        if not (is_default or is_attribute):
            arguments[field] = _decoded(stored, field, default)
    model = _construct(model_class, arguments)
    if is_users:
        _restore_attributes(model, data)
    return model


def incomplete_values(data: dict[str, Any]) -> list[str]:
    """The fields and attributes of a stored model of which the file holds only the ``repr``."""
    return [name for name, stored in _values(data).items() if is_incomplete(stored)]


def frozen(value: Any) -> Any:
    """A state that a user typed, with tuples for its lists."""
    if isinstance(value, dict):
        return {key: frozen(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return tuple(frozen(entry) for entry in value)
    return value


def _restore_attributes(model: Model, data: dict[str, Any]) -> None:
    """Put back what the constructor did not, as when it computes from arguments that it drops."""
    new_data = model_to_data(model)
    stored_values = _values(data)
    new_values = _values(new_data)
    file_changed = new_data["source"] != data["source"]
    keeps_arguments = dataclasses.is_dataclass(model) and all(
        name in new_values and stored_values.get(name, new_values[name]) == new_values[name]
        for name in inspect.signature(type(model)).parameters
    )

    for name, stored in stored_values.items():
        # What an edited dataclass computes from its fields is up to its new code.
        if name in new_values and (
            new_values[name] == stored or (file_changed and keeps_arguments)
        ):
            continue
        example = getattr(model, name, None)
        object.__setattr__(model, name, _decoded(stored, name, example))

    surplus = new_values.keys() - stored_values.keys()
    if surplus and not (file_changed or keeps_arguments):
        raise InputError(
            f"{type(model).__name__} sets {min(surplus)}, which the stored model did not have: "
            "pass the model and load_policy(run) to aoi_gym.evaluate."
        )


def _values(data: dict[str, Any]) -> dict[str, Any]:
    return data.get("fields", {}) | data.get("attributes", {})


def _decoded(stored: Any, name: str, example: Any) -> Any:
    """``decode``, with a clear error for a damaged file."""
    try:
        return decode(stored, name, example)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The model's {name} is damaged ({error}): restore the file.") from None


def _load(name: str) -> Model | type[Model]:
    """The class that a name stands for, or the model if it names one that is made already."""
    if ":" not in name:
        return _built_in_class(name)
    if name.startswith("__main__:") or "<locals>" in name:
        raise InputError(
            f"The model {name!r} was defined in a script, a notebook or a function, and cannot be "
            "found again: put it in a file, and name it as file.py:Class."
        )
    class_or_model = load_named(name)
    model_class = class_or_model if isinstance(class_or_model, type) else type(class_or_model)
    if not issubclass(model_class, Model):
        raise InputError(f"{name!r} is not a model: give a subclass of aoi_gym.Model.")
    pickle_by_file(model_class)
    return class_or_model


def _built_in_class(name: str) -> type[Model]:
    # That package is a layer above this one, and imports it.
    models = import_module(BUILT_IN_PACKAGE)
    for built_in in models.BUILT_IN:
        if built_in.lower() == name.lower():
            return getattr(models, built_in)
    raise InputError(
        f"The model {name!r} is unknown: give one of {', '.join(models.BUILT_IN)}, "
        "or your own as file.py:Class."
    )


def _construct(model_class: type[Model], arguments: dict[str, Any]) -> Model:
    """Call the class, with a clear error if the arguments do not fit it."""
    parameters = inspect.signature(model_class).parameters
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    unknown = arguments.keys() - parameters.keys()
    if unknown and not takes_any:
        raise UnknownFieldError.of(model_class.__name__, min(unknown), parameters)
    try:
        return model_class(**arguments)
    except TypeError as error:
        raise InputError(
            f"{model_class.__name__} cannot be made from the fields {arguments!r:.80} ({error}): "
            "make it a dataclass, and give each field that has no default."
        ) from error


def _default(model_class: type[Model], name: str) -> Any:
    """The default of a constructor's argument, or None if it has none."""
    if dataclasses.is_dataclass(model_class):
        for field in dataclasses.fields(model_class):
            if field.name == name and callable(field.default_factory):
                return field.default_factory()
    parameter = inspect.signature(model_class).parameters.get(name)
    if parameter is None or parameter.default is parameter.empty:
        return None
    return parameter.default


def _converted(model_class: type[Model], fields: dict[str, Any]) -> dict[str, Any]:
    """A command line has no arrays or enums, so each value takes its type from the default."""
    converted = {}
    for name, value in fields.items():
        default = _default(model_class, name)
        if isinstance(default, Enum) and not isinstance(value, Enum):
            value = enum_member(type(default), name, value)
        elif isinstance(default, np.ndarray) and isinstance(value, list | tuple):
            value = np.array(value)
        elif isinstance(default, int | float | np.ndarray) and isinstance(value, str):
            wanted = "True or False" if isinstance(default, bool) else "a number"
            raise InputError(f"{name} is {value!r}: give {wanted}.")
        converted[name] = value
    return converted
