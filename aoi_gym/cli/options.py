"""The flags that describe a system, which are the same on every command."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from aoi_gym.errors import InputError
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.system_file import load_system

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
    """The system file, if one was named, and the fields that were given as flags."""

    file: Path | None
    changes: dict[str, Any]

    def __bool__(self) -> bool:
        return bool(self.file or self.changes)

    def system(self, scenario: str | None = None, default: System | None = None) -> System:
        """Start from the file, the scenario or the default, and apply the flags."""
        if self.file and scenario:
            raise InputError("--system and --scenario are both given: give one.")
        if scenario:
            from aoi_gym.learn import suite

            default = suite.scenario(scenario)
        base = load_system(self.file) if self.file else default
        if base:
            return with_fields(base, **self.changes)
        for rate, delay in ("gamma", "request_delay"), ("mu", "update_delay"):
            if not self.changes.keys() & {rate, delay}:
                raise InputError(
                    f"--{rate} is missing: give --gamma and --mu, as in --gamma 0.4 --mu 0.4, "
                    "or --system FILE."
                )
        return System(**self.changes)


def with_system_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """Show Typer the system's flags in place of the command's ``flags`` parameter."""
    options = {name: (kind, Option(help=text)) for name, (kind, text) in _FIELDS.items()}
    options["system"] = Path, Option(help="A system file. Other flags override its fields.")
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
        return command(flags=SystemFlags(given.pop("system"), changes), **given)

    parameters = [*added, *(parameter.replace(kind=keyword) for parameter in own)]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


Scenario = Annotated[str | None, Option(help="A scenario of the suite, in place of system flags.")]
