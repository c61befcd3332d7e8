"""``aoi-gym fit``."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from aoi_gym import stored_problems
from aoi_gym.cli.options import Json, SystemFlags, with_system_flags
from aoi_gym.cli.printing import print_json, print_table, say
from aoi_gym.errors import CapWarning, InputError
from aoi_gym.files import check_writable, read_document
from aoi_gym.two_way.system import System

if TYPE_CHECKING:
    from aoi_gym.traces.advice import Advice

_LINK_FIELDS = "gamma", "mu", "request_delay", "update_delay"
_FIGURE_SUFFIX = ".fit.png"
_COLUMN_HELP = (
    "The round trip's column, by name or number, or END-START for two time stamps. "
    "Give it twice for the request's and the update's delay."
)
_WHERE_HELP = "Keep the rows with COLUMN=VALUE, such as host=192.0.2.1. May be repeated."
_DETAILS_HELP = "Also show polling at a fixed period, and the fitted model's policy."


@with_system_flags
def fit(
    flags: SystemFlags,
    trace: Annotated[Path, Argument(help="Delays: a list, a table, ping, irtt or Atlas.")],
    out: Annotated[Path | None, Option(help="The system file. A figure goes beside it.")] = None,
    column: Annotated[list[str] | None, Option(help=_COLUMN_HELP)] = None,
    unit: Annotated[str | None, Option(help="The numbers' unit: s, ms, us or ns.")] = None,
    slot: Annotated[str | None, Option(help="The length of a slot, as in 5ms.")] = None,
    interval: Annotated[str | None, Option(help="The time between probes, as in 200ms.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: point or comma.")] = None,
    split: Annotated[str, Option(help="How to split a round trip: floor or even.")] = "floor",
    where: Annotated[list[str] | None, Option(help=_WHERE_HELP)] = None,
    details: Annotated[bool, Option("--details", help=_DETAILS_HELP)] = False,
    json: Json = False,
) -> None:
    """From measured delays, advise a client when to send and when to give up.

    It also fits a system. The trace gives its two links. The other system flags give the rest.
    """
    # These load Numba and SciPy, which would slow the start of every other command.
    from aoi_gym.report.fit import as_dict
    from aoi_gym.traces.advice import advise
    from aoi_gym.traces.fit import fit as fit_system
    from aoi_gym.traces.reading import read_trace
    from aoi_gym.traces.reading.units import parse_duration

    fields = _other_fields(flags)
    slot_ms = None if slot is None else parse_duration("--slot", slot)
    interval_ms = None if interval is None else parse_duration("--interval", interval)
    if out:
        _check_replaceable(out)
        check_writable(out, out.with_suffix(_FIGURE_SUFFIX))

    probes = read_trace(trace, column or (), unit, decimal, where or ())
    advice = advise(fit_system(probes, fields, slot_ms, split), interval_ms)
    written = _save(advice, trace, out) if out else {}
    if json:
        print_json(as_dict(advice) | written)
    else:
        _print_advice(advice, details)
        if written:
            print(f"\nThe system is in {written['out']}, and its figure in {written['figure']}")

    # The warnings come last, so that a terminal shows the advice first.
    sys.stdout.flush()
    uses_model = details or json or out
    for warning in advice.warnings:
        if uses_model or warning not in advice.fit.model_warnings:
            say(f"warning: {warning}")
    _warn_if_cap_hides(advice.fit.system)


def _other_fields(flags: SystemFlags) -> dict[str, Any]:
    """The system's fields, other than the links that the trace gives."""
    for name in _LINK_FIELDS:
        if name in flags.changes:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} is given, but the trace sets it: drop it.")
    system = flags.system(default=System(gamma=1, mu=1))
    return {name: value for name, value in vars(system).items() if name not in _LINK_FIELDS}


def _check_replaceable(out: Path) -> None:
    """An earlier fit may be replaced, and no other file."""
    if not out.exists() or (out.is_file() and out.stat().st_size == 0):
        return
    try:
        notes = read_document(out, stored_problems.FORMAT, stored_problems.VERSION).get("notes")
    except InputError:
        notes = None
    if not (isinstance(notes, dict) and "fitted_to" in notes):
        raise InputError(f"{out} exists and is not an earlier fit: give --out a new name.")


def _warn_if_cap_hides(system: System) -> None:
    from aoi_gym.exact.problems import solver_of

    solver = solver_of(system)
    # The optimum is cached by now, and spares the advice a solution of its own.
    if cap_advice := solver.cap_advice(solver.known_optimum()):
        warnings.warn(cap_advice, CapWarning, stacklevel=2)


def _save(advice: "Advice", trace: Path, out: Path) -> dict[str, str]:
    """Write the system and its figure, and return their paths under the keys of ``--json``."""
    from aoi_gym.report.figures import save
    from aoi_gym.report.fit import what_was_read
    from aoi_gym.report.fit_figure import fit_figure

    notes = {"fitted_to": trace.name, "slot_ms": advice.fit.slot_ms, "read": what_was_read(advice)}
    stored_problems.save_system(advice.fit.system, out, notes=notes)
    figure_path = out.with_suffix(_FIGURE_SUFFIX)
    save(fit_figure(advice), figure_path)
    return {"out": str(out), "figure": str(figure_path)}


def _print_advice(advice: "Advice", details: bool) -> None:
    from aoi_gym.report import fit as report

    print(report.headline(advice), end="\n\n")
    print(*report.reason(advice), sep="\n", end="\n\n")
    print_table(report.measured_table(advice, with_polling=details))
    if details:
        heading = "The fitted model's prediction, for independent delays and no loss"
        print(heading, *report.solved_policy(advice), sep="\n  ", end="\n\n")
        print_table(report.prediction_table(advice))
    print("Read", *report.what_was_read(advice, with_model=details), sep="\n  ")
    if not details:
        print("\n--details adds polling at a fixed period, and the fitted model's policy.")
