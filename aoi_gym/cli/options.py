"""The flags that describe a system or a model, which are the same on every command."""

import ast
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from aoi_gym import models
from aoi_gym.cli.whole_numbers import with_whole_numbers
from aoi_gym.errors import InputError
from aoi_gym.fleet.definition import Fleet, with_any_fields
from aoi_gym.learn import trust
from aoi_gym.learn.agents import registry
from aoi_gym.mdp.definition import model_data
from aoi_gym.mdp.definition.model import Model
from aoi_gym.stored_problems import load_system
from aoi_gym.two_way.system import System, check_system, with_fields

if TYPE_CHECKING:
    from aoi_gym.exact.problems import Problem

Command = Callable[..., Any]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Scenario = Annotated[str | None, Option(help="A scenario of the suite, in place of system flags.")]
Limits = Annotated[
    list[str] | None,
    Option(
        "--limit", help="NAME=VALUE: limit a long-run average, as in send=0.05. Repeat for more."
    ),
]
Discount = Annotated[float | None, Option(help="Use the discounted cost, with this discount.")]
Horizon = Annotated[
    float | None,
    Option(help="Use the cost of the first so many steps. inf lifts a problem's time limit."),
]

_DELAY_FORMS = (
    "fixed:2, uniform:1-4, geometric:0.4, or probabilities for 1, 2, … slots such as 0.8,0,0.2"
)
_PENALTY_FORMS = "linear (default), quadratic, exp:RATE, deadline:SLOTS, or a list as 0,1,3"
AGENT_FORMS = f"{', '.join(registry.BUILT_IN)}, module:function or file.py:function"
_MODEL_FORMS = f"{', '.join(models.BUILT_IN)}, or file.py:Class"

# Each flag's type and help. These first ones set the system's field of the same name.
_FIELD_FLAGS: dict[str, tuple[Any, str]] = {
    "packets": (int, "K, the most active requests.  [default: 1]"),
    "gamma": (float, "γ, the request link's service rate, in (0, 1]."),
    "mu": (float, "μ, the update link's service rate, in (0, 1]."),
    "age_cap": (int, "Clip every age here."),
    "request_delay": (str, f"In place of --gamma: {_DELAY_FORMS}."),
    "update_delay": (str, "In place of --mu, in the same forms."),
    "penalty": (str, f"{_PENALTY_FORMS}."),
    "request_cost": (float, "The price of a request.  [default: 0]"),
    "information": (str, "full or local.  [default: full]"),
}
_SYSTEM_FLAGS = _FIELD_FLAGS | {
    "system": (Path, "A file of a system or a fleet. Other flags override its fields.")
}
_MODEL_FLAGS: dict[str, tuple[Any, str]] = {
    "model": (str, f"A model in place of a system: {_MODEL_FORMS}."),
    "env": (str, "A Gymnasium env that has a table, such as FrozenLake-v1, or MODULE:ID."),
    "set": (list[str], "FIELD=VALUE, as in mu=0.9,0.05, or an env's argument. Repeat for more."),
}


@dataclass(frozen=True)
class SystemFlags:
    """What a command's flags say about its problem. It is false if they say nothing.

    Attributes:
        file: The value of ``--system``.
        changes: The fields that were given as flags or with ``--set``.
        model: The value of ``--model``.
        env: The value of ``--env``.
    """

    file: Path | None
    changes: dict[str, Any]
    model: str | None = None
    env: str | None = None

    def __bool__(self) -> bool:
        return bool(self.file or self.changes or self.model or self.env)

    def problem(self, scenario: str | None = None, default: "Problem | None" = None) -> "Problem":
        """Start from the file, model, env, scenario or default, and apply the changes."""
        sources = {"--system": self.file, "--model": self.model, "--env": self.env}
        sources["--scenario"] = scenario
        used = [flag for flag, value in sources.items() if value]
        if len(used) > 1:
            raise InputError(f"{used[0]} and {used[1]} are both given: give one.")
        if self.env:
            from aoi_gym.imported.envs import model_of_env_named

            return model_of_env_named(self.env, self.changes)
        if self.model:
            changes = with_whole_numbers(model_data.class_named(self.model), self.changes)
            model = model_data.model_named(self.model, changes)
            trust.remember(model)
            return model
        if scenario:
            from aoi_gym.bench import suite

            default = suite.scenario(scenario)
        if self.file:
            default = load_system(self.file)
        if default is None:
            return self.system()
        return self.applied_to(default)

    def applied_to(self, problem: "Problem") -> "Problem":
        """The problem with the changes."""
        changes = self.changes
        parts = problem.members if isinstance(problem, Fleet) else [problem]
        for model_class in dict.fromkeys(type(part) for part in parts if isinstance(part, Model)):
            changes = with_whole_numbers(model_class, changes)
        return with_any_fields(problem, **changes)

    def system(self, default: System | None = None) -> System:
        """Start from the file or the default, and apply the changes."""
        base = load_system(self.file) if self.file else default
        if base:
            check_system(base)
            return with_fields(base, **self.changes)
        for rate, delay in ("gamma", "request_delay"), ("mu", "update_delay"):
            if rate not in self.changes and delay not in self.changes:
                raise InputError(
                    f"--{rate} is missing: give --gamma and --mu, as in --gamma 0.4 --mu 0.4, "
                    "or --system FILE."
                )
        # The changes replace both of these rates.
        return with_fields(System(gamma=1, mu=1), **self.changes)


def with_system_flags(command: Command) -> Command:
    """Give a command the flags that describe a system, gathered in its parameter ``flags``."""
    return _with_flags(command, _SYSTEM_FLAGS)


def with_problem_flags(command: Command) -> Command:
    """Like ``with_system_flags``, and with ``--model``, ``--env`` and ``--set`` too."""
    return _with_flags(command, _SYSTEM_FLAGS | _MODEL_FLAGS)


def _with_flags(command: Command, shared_flags: dict[str, tuple[Any, str]]) -> Command:
    """Typer reads a command's flags from its signature, so the wrapper's has the shared ones."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> Any:
        values = {name: arguments.pop(name) for name in shared_flags}
        return command(flags=_gathered(values), **arguments)

    keyword_only = inspect.Parameter.KEYWORD_ONLY
    parameters = []
    for name, (value_type, help_text) in shared_flags.items():
        annotation = Annotated[value_type | None, Option(help=help_text)]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, keyword_only, default=None, annotation=annotation)
        )
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name != "flags":
            parameters.append(parameter.replace(kind=keyword_only))
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _gathered(values: dict[str, Any]) -> SystemFlags:
    """From the value of each shared flag, which is None if it was not given."""
    changes = {name: values[name] for name in _FIELD_FLAGS if values[name] is not None}
    for assignment in values.get("set") or []:
        name, text = split_assignment("--set", assignment, "FIELD=VALUE, as in --set age_cap=30")
        changes[name.replace("-", "_")] = parse_value(text)
    return SystemFlags(values["system"], changes, values.get("model"), values.get("env"))


def objective_keywords(
    limit: list[str] | None,
    discount: float | None,
    horizon: float | None,
    scenario: str | None = None,
) -> dict[str, Any]:
    """From the flags that state an objective, and a scenario's own limits.

    Those that were not given are left out.
    """
    keywords = {"limits": parse_limits(limit) or None, "discount": discount, "horizon": horizon}
    stated = {name: value for name, value in keywords.items() if value is not None}
    if scenario is None:
        return stated
    from aoi_gym.bench import suite

    return suite.objective_in(scenario, stated)


def parse_limits(assignments: list[str] | None) -> dict[str, Any]:
    """From the values of ``--limit``."""
    limits = {}
    for assignment in assignments or []:
        name, text = split_assignment("--limit", assignment, "NAME=VALUE, as in --limit send=0.05")
        if name in limits:
            raise InputError(f"--limit names {name} twice: give it once.")
        try:
            limits[name] = float(text)
        except ValueError:
            raise InputError(f"The limit on {name} is {text!r}: give a number.") from None
    return limits


def split_assignment(flag: str, assignment: str, form: str) -> tuple[str, str]:
    """The two sides of a flag's ``NAME=TEXT``. An error asks for ``form``."""
    name, equals, text = assignment.partition("=")
    if not (name.strip() and equals):
        raise InputError(f"{flag} is {assignment!r}: give {form}.")
    return name.strip(), text.strip()


def parse_value(text: str) -> Any:
    """What is not a Python literal stays text."""
    text = text.strip()
    try:
        return ast.literal_eval(text.capitalize() if text in ("true", "false", "none") else text)
    except (ValueError, SyntaxError, TypeError):
        return text
