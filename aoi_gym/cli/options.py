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
from aoi_gym.errors import InputError
from aoi_gym.learn import trust
from aoi_gym.mdp import model_data
from aoi_gym.mdp.model import Model
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.system_file import load_system

if TYPE_CHECKING:
    from aoi_gym.exact.problems import Problem

Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]

_LAW = "fixed:2, uniform:1-4, geometric:0.4, or probabilities for 1, 2, … slots such as 0.8,0,0.2"
_FIELDS: dict[str, tuple[Any, str]] = {
    "packets": (int, "K, the most active requests.  [default: 1]"),
    "gamma": (float, "γ, the request link's service rate, in (0, 1]."),
    "mu": (float, "μ, the update link's service rate, in (0, 1]."),
    "age_cap": (int, "Clip every age here."),
    "request_delay": (str, f"In place of --gamma: {_LAW}."),
    "update_delay": (str, "In place of --mu, in the same forms."),
    "penalty": (
        str,
        "linear (default), quadratic, exp:RATE, deadline:SLOTS, or a list as 0,1,3.",
    ),
    "request_cost": (float, "The price of a request.  [default: 0]"),
    "information": (str, "full or local.  [default: full]"),
}


@dataclass(frozen=True)
class SystemFlags:
    """The system file or the model, if one was named, and the fields that were given as flags."""

    file: Path | None
    changes: dict[str, Any]
    model: str | None = None

    def __bool__(self) -> bool:
        return bool(self.file or self.changes or self.model)

    def problem(self, scenario: str | None = None, default: "Problem | None" = None) -> "Problem":
        """Start from the file, the model, the scenario or the default, and apply the flags."""
        given = {"--system": self.file, "--model": self.model, "--scenario": scenario}
        if len(named := [flag for flag, value in given.items() if value]) > 1:
            raise InputError(f"{named[0]} and {named[1]} are both given: give one.")
        if self.model:
            model = model_data.model_named(self.model, self.changes)
            trust.remember(model)
            return model
        if scenario:
            from aoi_gym.bench import suite

            default = suite.scenario(scenario)
        if isinstance(default, Model) and not self.file:
            return model_data.with_fields(default, **self.changes)
        return self.system(default if isinstance(default, System) else None)

    def system(self, default: System | None = None) -> System:
        """Start from the file or the default, and apply the flags."""
        base = load_system(self.file) if self.file else default
        if base:
            return with_fields(base, **self.changes)
        for rate, delay in ("gamma", "request_delay"), ("mu", "update_delay"):
            if not self.changes.keys() & {rate, delay}:
                raise InputError(
                    f"--{rate} is missing: give --gamma and --mu, as in --gamma 0.4 --mu 0.4, "
                    "or --system FILE."
                )
        return with_fields(System(1, 1), **self.changes)


def with_problem_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """The system's flags, and those that name a model and set its fields."""
    named = f"A model in place of a system: {', '.join(models.BUILT_IN)}, or file.py:Class."
    more = {
        "model": (str, Option(help=named)),
        "set": (list[str], Option(help="FIELD=VALUE, as in mu=0.9,0.05. Repeat for more.")),
    }
    return with_system_flags(command, more)


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise InputError(f"--set is {text!r}: give FIELD=VALUE, as in --set age_cap=30.")
    value = {"true": "True", "false": "False", "none": "None"}.get(value, value)
    try:
        return name.replace("-", "_"), ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name.replace("-", "_"), value


def with_system_flags(
    command: Callable[..., Any], more: dict[str, Any] | None = None
) -> Callable[..., Any]:
    """Show Typer the system's flags in place of the command's ``flags`` parameter."""
    options = {name: (kind, Option(help=text)) for name, (kind, text) in _FIELDS.items()}
    options["system"] = Path, Option(help="A system file. Other flags override its fields.")
    options |= more or {}
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(name, keyword, default=None, annotation=Annotated[kind | None, option])
        for name, (kind, option) in options.items()
    ]
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "flags"]

    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        values = {name: given.pop(name) for name in _FIELDS}
        changes = {name: value for name, value in values.items() if value is not None}
        changes |= dict(map(_assignment, given.pop("set", None) or ()))
        flags = SystemFlags(given.pop("system"), changes, given.pop("model", None))
        return command(flags=flags, **given)

    parameters = [*added, *(parameter.replace(kind=keyword) for parameter in own)]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


Scenario = Annotated[str | None, Option(help="A scenario of the suite, in place of system flags.")]
