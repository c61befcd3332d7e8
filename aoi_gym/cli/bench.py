"""``aoi-gym bench``."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from aoi_gym.cli.options import (
    AGENT_FORMS,
    Discount,
    Horizon,
    Json,
    Limits,
    SystemFlags,
    objective_keywords,
    with_problem_flags,
)
from aoi_gym.cli.printing import INTERRUPTED, print_json, print_table, printable, progress, say
from aoi_gym.errors import InputError, check_whole
from aoi_gym.stored_problems import load_system

if TYPE_CHECKING:
    from aoi_gym.bench.jobs import Job
    from aoi_gym.bench.records import Record
    from aoi_gym.bench.report import Report
    from aoi_gym.exact.problems import Problem

_QUICK_SCENARIOS = ["one-slow-v1", "two-even-v1"]
_QUICK_STEPS = 100_000
_QUICK_SEEDS = 2
_SEEDS = 5
_SCENARIO_HELP = (
    "A scenario, a group (paper, general, local, models, classic, limited, episodes, fleet, "
    "channels, all), or a file. Repeat for more.  [default: paper]"
)
_AGENT_HELP = f"{AGENT_FORMS}. Repeat for more.  [default: ppo, dqn, tabular and plug-in]"
_STEPS_HELP = "Env steps a run: N for all agents, or AGENT=N. Repeatable.  [default: 1000000]"
_LADDER_HELP = "Run at 10^4, 10^5, 10^6 and 10^7 steps. plain joins, and stops at 10^6."
_REPORT_HELP = "Train nothing, and report every result that --out holds."


@with_problem_flags
def bench(
    flags: SystemFlags,
    out: Annotated[Path, Option(help="The folder for results and reports.")] = Path("runs/bench"),
    scenario: Annotated[list[str] | None, Option(help=_SCENARIO_HELP)] = None,
    agent: Annotated[list[str] | None, Option(help=_AGENT_HELP)] = None,
    seeds: Annotated[int | None, Option(help="How many seeds.  [default: 5]")] = None,
    first_seed: Annotated[int, Option(help="The first of them.")] = 0,
    steps: Annotated[list[str] | None, Option(help=_STEPS_HELP)] = None,
    ladder: Annotated[bool, Option("--ladder", help=_LADDER_HELP)] = False,
    limit: Limits = None,
    discount: Discount = None,
    horizon: Horizon = None,
    workers: Annotated[int | None, Option(help="Local processes.  [default: one a core]")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    quick: Annotated[bool, Option("--quick", help="Two scenarios and seeds, short runs.")] = False,
    report: Annotated[bool, Option("--report", help=_REPORT_HELP)] = False,
    json: Json = False,
) -> None:
    """Run scenarios × agents × seeds at one budget, and write tables and an HTML report.

    Run again with the same --out, it does only what is missing. System flags with no --scenario
    describe one system, as --model does a model; with it, they change each scenario.
    """
    from aoi_gym.bench import jobs, study

    objective = objective_keywords(limit, discount, horizon)
    if report:
        if flags or scenario or agent or steps or ladder or quick or objective or seeds is not None:
            raise InputError("--report covers all that --out holds: drop the other flags.")
        _report_folder(out, as_json=json)
        return

    if seeds is None:
        seeds = _QUICK_SEEDS if quick else _SEEDS
    budgets = _budgets(agent, steps or [], ladder=ladder, quick=quick)
    result = study.benchmark(
        list(budgets),
        _scenarios(flags, scenario, default=_QUICK_SCENARIOS if quick else ["paper"]),
        seeds=check_whole("--seeds", seeds, 1, jobs.MAX_JOBS),
        first_seed=first_seed,
        steps=budgets,
        out=out,
        workers=None
        if workers is None
        else check_whole("--workers", workers, 1, study.MAX_WORKERS),
        scheduler=scheduler,
        _command=study.Command(_following, names_agents=agent is not None),
        **objective,
    )
    planned, missing, others = result._counts
    if result.interrupted:
        say(f"Stopped, with {missing} of {planned} runs to do. Run the command again to go on.")
        raise Exit(INTERRUPTED)
    if others:
        say(f"{others} results in {out} are from other commands: --report covers them all.")
    if json:
        print_json(result._report.as_dict() | {"out": str(out)})
    else:
        _print_report(result._report, out)
    if missing:
        say(f"{missing} of {planned} runs failed. Run the command again to retry them.")
        raise Exit(1)


@contextmanager
def _following(planned: list["Job"], missing: list["Job"]) -> Iterator[Any]:
    """Say what there is to do, and then each run as it ends."""
    say(f"{len(planned)} runs: {len(planned) - len(missing)} done already, {len(missing)} to do.")
    if not missing:
        yield None
        return
    has_several_budgets = len({str(job) for job in planned}) < len(planned)

    def tell(done: int, job: "Job", record: "Record") -> None:
        name = f"{job}, {job.steps:,} steps" if has_several_budgets else str(job)
        show(done, name)
        if "error" in record:
            say(f"failed: {name}: {record['error']}")

    with progress("bench", len(missing)) as show:
        yield tell


def _report_folder(out: Path, *, as_json: bool) -> None:
    """A report for each objective. All but the first go into folders of their own."""
    from aoi_gym.bench import selection, suite
    from aoi_gym.bench.report import Report

    contents: list[dict[str, Any]] = []
    for words, records in selection.all_records(out).items():
        folder = out / re.sub(r"[^\w.]+", "-", words)[:100] if contents else out
        report = Report(records, suite.GROUPS)
        report.write(folder)
        contents.append(report.as_dict() | {"out": str(folder)})
        if not as_json:
            _print_report(report, folder)
    if as_json:
        print_json(contents[0] | {"other_objectives": contents[1:]})


def _print_report(report: "Report", out: Path) -> None:
    for table in report.headline_tables:
        print_table(table)
    for paragraph in report.verdict:
        print(printable(fill(paragraph, 100, break_on_hyphens=False)), end="\n\n")
    print(f"The report is {out / 'report.html'}")


def _scenarios(
    flags: SystemFlags, names: list[str] | None, default: list[str]
) -> dict[str, "Problem"]:
    """The problems that the flags and ``--scenario`` ask for, each under its name in the report."""
    from aoi_gym.bench import suite

    problems: dict[str, Problem] = {}
    describes_links = flags.changes.keys() & {"gamma", "mu", "request_delay", "update_delay"}
    if flags.file or flags.model or flags.env:
        problem = flags.problem()
        label = flags.file.stem if flags.file else suite.label_of(problem)
        problems[label] = problem
    elif not names and describes_links:
        problems["custom"] = flags.system()
    elif not names:
        names = default

    changes = SystemFlags(None, flags.changes)
    for name in names or []:
        for own_name, original in _problems_named(name).items():
            problem = changes.problem(default=original)
            label = suite.unless_changed(own_name, problem)
            if problems.setdefault(label, problem) != problem:
                raise InputError(f"Two scenarios are both named {label!r}: rename one's file.")
    return problems


def _problems_named(name: str) -> dict[str, "Problem"]:
    """What one ``--scenario`` stands for: a group, a system file, or a scenario of the suite."""
    from aoi_gym.bench import suite

    if name not in (*suite.GROUPS, *suite.SCENARIOS) and Path(name).is_file():
        return {Path(name).stem: load_system(name)}
    return suite.problems_in(name)


def _budgets(
    agents: list[str] | None, steps_flags: list[str], *, ladder: bool, quick: bool
) -> dict[str, list[int]]:
    """Each agent that takes part, with its budgets. ``agents`` is None if none was named."""
    from aoi_gym.bench import suite
    from aoi_gym.learn.agents.registry import BUILT_IN

    if ladder and steps_flags:
        raise InputError("--ladder and --steps are both given: give one.")
    if ladder:
        return suite.ladder(agents, _QUICK_STEPS if quick else suite.LADDER[-1])

    default_steps = _QUICK_STEPS if quick else suite.STEPS
    budgets = {agent: [default_steps] for agent in agents or suite.AGENTS}
    known_agents = agents or list(BUILT_IN)
    # AGENT=N comes last, so that it overrides a plain N.
    for text in sorted(steps_flags, key=lambda text: "=" in text):
        named_agent, _, amount = text.rpartition("=")
        if not amount.isdecimal() or (named_agent and named_agent not in known_agents):
            raise InputError(
                f"--steps is {text!r}: give a whole number, or AGENT=N for one of "
                f"{', '.join(known_agents)}."
            )
        for agent in [named_agent] if named_agent else list(budgets):
            budgets[agent] = [int(amount)]
    return budgets
