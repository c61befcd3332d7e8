"""``aoi-gym bench``."""

import os
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from aoi_gym.cli.options import Json, SystemFlags, with_problem_flags
from aoi_gym.cli.printing import print_json, print_table, progress, say
from aoi_gym.errors import InputError, check_whole
from aoi_gym.two_way.system_file import load_system

if TYPE_CHECKING:
    from aoi_gym.bench.jobs import Job
    from aoi_gym.exact.problems import Problem

_QUICK_SCENARIOS = ["one-slow-v1", "two-even-v1"]
_QUICK_STEPS = 100_000
_SCENARIO_HELP = (
    "A scenario, a group (paper, general, local, models, all), or a system file. "
    "Repeat for more.  [default: paper]"
)
_AGENT_HELP = (
    "ppo, dqn, tabular, plug-in, stock, module:function or file.py:function. "
    "Repeat for more.  [default: the first four]"
)
_STEPS_HELP = "Env steps a run: N for all agents, or AGENT=N. Repeatable.  [default: 1000000]"
_LADDER_HELP = "Run at 10^4, 10^5, 10^6 and 10^7 steps. stock joins, and stops at 10^5."
_REPORT_HELP = "Train nothing, and report every result that --out holds."


@with_problem_flags
def bench(
    flags: SystemFlags,
    out: Annotated[Path, Option(help="The folder for results and reports.")] = Path("runs/bench"),
    scenario: Annotated[list[str] | None, Option(help=_SCENARIO_HELP)] = None,
    agent: Annotated[
        list[str] | None,
        Option(help=_AGENT_HELP),
    ] = None,
    seeds: Annotated[int | None, Option(help="How many seeds.  [default: 5]")] = None,
    first_seed: Annotated[int, Option(help="The first of them.")] = 0,
    steps: Annotated[list[str] | None, Option(help=_STEPS_HELP)] = None,
    ladder: Annotated[bool, Option("--ladder", help=_LADDER_HELP)] = False,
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
    from aoi_gym.bench import jobs, records, suite
    from aoi_gym.bench.report import write_report

    failures: dict[str, str] = {}
    if report:
        if flags or scenario or agent or steps or ladder or quick or seeds is not None:
            raise InputError("--report covers all that --out holds: drop the other flags.")
        found = records.everything(out)
    else:
        seeds = check_whole(
            "--seeds", (2 if quick else 5) if seeds is None else seeds, 1, jobs.MAX_JOBS
        )
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        workers = check_whole("--workers", (cores or 1) if workers is None else workers, 1, 1024)
        budgets = _budgets(agent, steps or [], ladder=ladder, quick=quick)
        systems = _scenarios(flags, scenario, _QUICK_SCENARIOS if quick else ["paper"])
        planned = jobs.plan(systems, budgets, range(first_seed, first_seed + seeds))
        failures = _run(planned, out, workers, scheduler)
        found, others = records.gather(out, planned, agent)
        if others:
            say(f"{others} results in {out} are from other commands: --report covers them all.")

    summary = write_report(out, found, failures, suite.GROUPS)
    if json:
        print_json(summary.data | {"failures": failures, "out": str(out)})
    else:
        for table in summary.scores:
            print_table(table)
        print(f"The report is {out / 'report.html'}")
    if failures:
        say(f"{len(failures)} of {len(planned)} runs failed. Run the command again to retry them.")
        raise Exit(1)


def _run(planned: list["Job"], out: Path, workers: int, scheduler: str | None) -> dict[str, str]:
    """Do the runs that are missing, and return the errors of those that fail."""
    from aoi_gym.bench.records import stored
    from aoi_gym.bench.workers import run_missing

    out.mkdir(parents=True, exist_ok=True)
    missing = [job for job in planned if stored(job, out) is None]
    missing.sort(key=lambda job: job.settings.steps)
    say(f"{len(planned)} runs: {len(planned) - len(missing)} done already, {len(missing)} to do.")
    several = len(set(map(str, planned))) < len(planned)
    failures: dict[str, str] = {}
    finished = count(1)
    if missing:
        with progress("bench", len(missing)) as show:

            def done(job: "Job", error: str | None) -> None:
                name = f"{job}, {job.settings.steps:,} steps" if several else str(job)
                show(next(finished), name)
                if error:
                    failures[name] = error
                    say(f"failed: {name}: {error}")

            run_missing(
                dict.fromkeys(missing, out), workers=workers, scheduler=scheduler, done=done
            )
    return failures


def _scenarios(
    flags: SystemFlags, names: list[str] | None, default: list[str]
) -> dict[str, "Problem"]:
    from aoi_gym.bench import suite

    describes_one = flags.changes.keys() & {"gamma", "mu", "request_delay", "update_delay"}
    if names is None and describes_one and not (flags.file or flags.model):
        return {"custom": flags.system()}
    found: dict[str, Problem] = {}
    if flags.file or flags.model:
        problem = flags.problem()
        found[flags.file.stem if flags.file else type(problem).__name__] = problem
    changes = SystemFlags(None, flags.changes)
    for name in names or ([] if found else default):
        if name in suite.GROUPS:
            named = suite.GROUPS[name]
        elif name not in suite.SCENARIOS and Path(name).is_file():
            named = {Path(name).stem: load_system(name)}
        else:
            named = {name: suite.scenario(name)}
        for label, base in named.items():
            system = changes.problem(default=base)
            # A suite's name always means its own system.
            label += "" if suite.SCENARIOS.get(label, base) == system else " (changed)"
            if found.setdefault(label, system) != system:
                raise InputError(f"Two scenarios are both named {label!r}: rename one's file.")
    return found


def _budgets(
    named: list[str] | None, entries: list[str], *, ladder: bool, quick: bool
) -> dict[str, list[int]]:
    """Each agent that takes part, with its budgets."""
    from aoi_gym.bench import suite

    if ladder and entries:
        raise InputError("--ladder and --steps are both given: give one.")
    if ladder:
        return suite.ladder(named, _QUICK_STEPS if quick else suite.LADDER[-1])
    budgets = {name: [_QUICK_STEPS if quick else suite.STEPS] for name in named or suite.AGENTS}
    known = named or [*suite.AGENTS, suite.SLOW_AGENT]
    for entry in sorted(entries, key=lambda entry: "=" in entry):
        name, _, amount = entry.rpartition("=")
        if not amount.isdecimal() or (name and name not in known):
            raise InputError(
                f"--steps is {entry!r}: give a whole number, or AGENT=N for one of "
                f"{', '.join(known)}."
            )
        budgets |= {each: [int(amount)] for each in ([name] if name else budgets)}
    return budgets
