"""The fields of any built-in model as text boxes, so that the lab needs to know no model."""

import ast
import dataclasses
import inspect
import re
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from aoi_gym import models
from aoi_gym.errors import InputError
from aoi_gym.exact.problems import view_of
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.definition.model_data import model_named
from aoi_gym.views.base import View
from aoi_gym.views.model import ModelView

# Of all a model's states and actions together. With more, a student would wait too long.
_MAX_OUTCOMES = 2_000_000


def default_texts(name: str) -> dict[str, str]:
    """Each field's default as it would be typed. A tuple is typed without its brackets."""
    return {field: repr(default).strip("()") for field, default in _defaults(name).items()}


def labels(name: str) -> dict[str, str]:
    """Each field in words: the first sentence of its entry in the model's docstring."""
    entries = _docstring(name).partition("\nAttributes:\n")[2].partition("\n\n")[0]
    one_line_each = re.sub(r"\n {8}", " ", entries)
    return dict(re.findall(r"^ {4}(\w+): (.*?)\.(?: |$)", one_line_each, flags=re.MULTILINE))


def title(name: str) -> str:
    """A model's name in words, such as "Lost sales"."""
    return re.sub(r"\B([A-Z])", r" \1", name).capitalize()


def manual(name: str) -> tuple[str, str]:
    """The first paragraph of a model's docstring, and the rest of its prose, as Markdown."""
    prose = _docstring(name).partition("\nAttributes:\n")[0]
    summary, _, details = prose.replace("``TwoWay``", "The two-way system").partition("\n\n")
    # Headings become bold words, so as not to stand above the lab's own.
    return summary, re.sub(r"^## (.*)\n", r"**\1.** ", details, flags=re.MULTILINE)


def model_from(name: str, texts: Mapping[str, str]) -> Model:
    """The model with these fields, if it is small enough to solve while a student waits."""
    defaults = _defaults(name)
    values = {
        field: _parse(text, as_list=isinstance(defaults[field], tuple))
        for field, text in texts.items()
    }
    model = model_named(name, values)
    # A built-in model's view is cached, so the lab goes on to use this same enumeration.
    view = cast(ModelView, view_of(model))
    if view.enumeration.table_if_quick(_MAX_OUTCOMES) is None:
        raise InputError(
            f"{view.name} has too many states for the lab: lower a field such as the cap, "
            "or use aoi-gym solve."
        )
    return model


def note_on_advice(view: View, advice: str) -> str:
    """A sentence to follow the advice of a higher age cap, if the lab may refuse that cap."""
    advised = re.search(r"A cap of (\d+)", advice)
    if not (advised and isinstance(view, ModelView) and view.age_cap):
        return ""
    table = view.enumeration.table()
    # Each column that reaches the cap is an age, and multiplies the states.
    ages = np.count_nonzero(table.observations.max(axis=0) >= view.age_cap - 2)
    if len(table.targets) * (int(advised[1]) / view.age_cap) ** ages <= 0.8 * _MAX_OUTCOMES:
        return ""
    return "That is too large for the lab: use aoi-gym solve for it."


def _docstring(name: str) -> str:
    return inspect.cleandoc(getattr(models, name).__doc__)


def _defaults(name: str) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(getattr(models, name))}


def _parse(text: str, *, as_list: bool) -> Any:
    """A box's value. What is no literal stays text, for the model to accept or to refuse."""
    literal = text.strip()
    if as_list:
        literal = literal.rstrip(", ")
        # A list needs no brackets, even if it has only one entry.
        if not literal.startswith(("(", "[")):
            literal += ","
    try:
        return ast.literal_eval(literal)
    except (ValueError, SyntaxError, TypeError):
        return text
