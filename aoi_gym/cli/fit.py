"""``aoi-gym fit``."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from aoi_gym.cli.options import Json, SystemFlags, with_system_flags
from aoi_gym.cli.printing import print_json, print_table, say
from aoi_gym.errors import CapWarning, InputError
from aoi_gym.files import read_document
from aoi_gym.two_way import system_file
from aoi_gym.two_way.system import System

_LINKS = "gamma", "mu", "request_delay", "update_delay"
_COLUMN_HELP = (
    "The round trip's column, by name or number, or END-START for two time stamps. "
    "Give it twice for the request's and the update's delay."
)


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
    json: Json = False,
) -> None:
    """From measured delays, advise a client when to send and when to give up.

    It also fits a system. The trace gives its two links. The other system flags give the rest.
    """
    from aoi_gym.exact.problems import view_of
    from aoi_gym.report import fit as report
    from aoi_gym.traces import fit as fitting
    from aoi_gym.traces.advice import advise
    from aoi_gym.traces.reading import read_trace, units

    fields = _other_fields(flags)
    slot_ms = None if slot is None else units.parse_duration("--slot", slot)
    interval_ms = None if interval is None else units.parse_duration("--interval", interval)
    if out:
        _check_replaceable(out)
    fitted = fitting.fit(read_trace(trace, column or (), unit, decimal), fields, slot_ms, split)
    advice = advise(fitted, interval_ms)
    for caution in advice.cautions:
        say(f"warning: {caution}")
    view = view_of(fitted.system)
    # With the optimum at hand, the view need not solve again to judge the cap.
    view.solution()
    if cap_advice := view.cap_advice():
        warnings.warn(cap_advice, CapWarning, stacklevel=1)
    written = {}
    if out:
        from aoi_gym.report.figures import save
        from aoi_gym.report.fit_figure import fit_figure

        notes = {"fitted_to": trace.name, "slot_ms": fitted.slot_ms, "read": report.account(advice)}
        system_file.save_system(fitted.system, out, notes=notes)
        written = {"out": str(out), "figure": str(out.with_suffix(".fit.png"))}
        save(fit_figure(advice), Path(written["figure"]))
    if json:
        print_json(report.as_dict(advice) | written)
        return
    print(*report.verdict(advice), sep="\n", end="\n\n")
    print_table(report.measured_table(advice))
    heading = "The fitted model's prediction, for independent delays and no loss"
    print(heading, *report.solved_policy(advice), sep="\n  ", end="\n\n")
    print_table(report.prediction_table(advice))
    print("Read", *report.account(advice), sep="\n  ")
    if out:
        print(f"\nThe system is in {out}, and its figure in {written['figure']}")


def _other_fields(flags: SystemFlags) -> dict[str, Any]:
    for name in flags.changes.keys() & set(_LINKS):
        raise InputError(f"--{name.replace('_', '-')} is given, but the trace sets it: drop it.")
    system = flags.system(default=System(gamma=1, mu=1))
    return {name: value for name, value in vars(system).items() if name not in _LINKS}


def _check_replaceable(out: Path) -> None:
    """An earlier fit may be replaced, and no other file."""
    if not out.exists() or (out.is_file() and out.stat().st_size == 0):
        return
    try:
        notes = read_document(out, system_file.FORMAT, system_file.VERSION).get("notes")
    except InputError:
        notes = None
    if not (isinstance(notes, dict) and "fitted_to" in notes):
        raise InputError(f"{out} exists and is not an earlier fit: give --out a new name.")
