"""An env's ``spec``, from which ``gym.make`` makes it again. Minari stores it as JSON."""

import dataclasses
import json
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from aoi_gym.errors import InputError
from aoi_gym.exact.problems import Problem
from aoi_gym.stored_problems import problem_to_dict, users_models_in
from aoi_gym.views.base import View

_PROBLEM_KEYWORDS = "system", "model", "fleet"
# A system stores a geometric delay as its rate.
_RATE_OF_DELAY = {"request_delay": "gamma", "update_delay": "mu"}


class TaskEnvSpec(EnvSpec):
    """The spec of a task's env. It holds the task's view and step counter, for the next env."""

    def to_json(self) -> str:
        """The spec of the same env outside the task, since JSON cannot hold a step counter."""
        arguments = {}
        for name, value in self.kwargs.items():
            if isinstance(value, View):
                arguments[name] = _problem_data(value.problem) or value.problem
            elif name != "_step_counter":
                arguments[name] = value
        return _copy_as(EnvSpec, self, arguments).to_json()


def storable_spec(spec: EnvSpec, problem: Problem) -> EnvSpec:
    """A copy of the spec of an env that plays ``problem``, with its arguments as plain data.

    An argument that has no plain form stays as it is, so the spec still works in memory.
    """
    data = _problem_data(problem)
    arguments = {name: _plain_argument(name, value, data) for name, value in spec.kwargs.items()}
    spec_class = TaskEnvSpec if "_step_counter" in arguments else EnvSpec
    return _copy_as(spec_class, spec, arguments)


def _problem_data(problem: Problem) -> dict[str, Any] | None:
    """The problem as plain data, if a spec should hold it so."""
    try:
        data = problem_to_dict(problem)
    except InputError:
        # A penalty function with no cap has no plain form.
        return None
    # The data of a user's model would import its file anew, and an imported one's lacks its table.
    return None if users_models_in(data) or "table" in data else data


def _plain_argument(name: str, value: Any, problem_data: dict[str, Any] | None) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    elif isinstance(value, Enum):
        value = value.value
    if problem_data is None:
        return value
    if name in _PROBLEM_KEYWORDS:
        return value if isinstance(value, str | View | None) else problem_data

    # A model's data has its fields under a key, and a system's data is its fields.
    fields = problem_data.get("fields", problem_data)
    if name not in fields or _is_json(value):
        return value
    if fields[name] is None:
        return f"geometric:{fields[_RATE_OF_DELAY[name]]!r}"
    return fields[name]


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def _copy_as(spec_class: type[EnvSpec], spec: EnvSpec, arguments: dict[str, Any]) -> EnvSpec:
    names = [field.name for field in dataclasses.fields(spec) if field.init]
    values = {name: getattr(spec, name) for name in names}
    values["kwargs"] = arguments
    return spec_class(**values)
