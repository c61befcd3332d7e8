"""Any built-in model as text boxes, so that the lab needs to know none of them."""

import ast
import dataclasses
import inspect
import re
from collections.abc import Mapping
from typing import Any

from aoi_gym import models
from aoi_gym.errors import InputError
from aoi_gym.exact.problems import view_of
from aoi_gym.mdp.model import Model
from aoi_gym.mdp.model_data import model_named


def default_texts(name: str) -> dict[str, str]:
    """Each field's default, as it would be typed."""
    defaults = {each.name: each.default for each in dataclasses.fields(getattr(models, name))}
    return {field: repr(value).strip("()") for field, value in defaults.items()}


def manual(name: str) -> tuple[str, str]:
    """The docstring's first line and its rest, as Markdown."""
    first, _, rest = inspect.cleandoc(getattr(models, name).__doc__).partition("\n\n")
    return first, re.sub(r"^## (.*)\n", r"**\1.** ", rest, flags=re.MULTILINE)


def model_from(name: str, texts: Mapping[str, str]) -> Model:
    """The model with these fields, if it is small enough to solve while a student waits."""
    defaults = default_texts(name)
    # A list of one entry is still a list.
    given = {field: _value(text + "," * ("," in defaults[field])) for field, text in texts.items()}
    model = model_named(name, given)
    view: Any = view_of(model)
    if view.enumeration.table_if_quick() is None:
        raise InputError(
            f"{view.name} has too many states for the lab: lower a field such as the cap, "
            "or use aoi-gym solve."
        )
    return model


def _value(text: str) -> Any:
    """What is not a literal stays text, for the model to accept or to refuse in its own words."""
    try:
        value = ast.literal_eval(re.sub(r",[ ,]*$", ",", text.strip()))
    except (ValueError, SyntaxError, TypeError):
        return text.rstrip(",")
    return value[0] if text.lstrip().startswith(("(", "[")) and text.endswith(",") else value
