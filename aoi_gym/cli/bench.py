"""``aoi-gym bench``."""

import os
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from aoi_gym.cli.options import Json, SystemFlags, with_system_flags
from aoi_gym.cli.printing import print_json, print_table, progress, say
from aoi_gym.errors import InputError, check_whole
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import load_system

_QUICK_SCENARIOS = ["one-slow-v1", "two-even-v1"]
_QUICK_STEPS = {"ppo": 3_000_000, "dqn": 2_000_000, "tabular": 40_000_000, "stock": 6_000}
_SCENARIO_HELP = (
    "A scenario, a group (paper, general, local, all), or a system file. "
    "Repeat for more.  [default: paper]"
)


@with_system_flags
def bench(
    flags: SystemFlags,
    out: Annotated[Path, Option(help="The folder for results and reports.")] = Path("runs/bench"),
    scenario: Annotated[list[str] | None, Option(help=_SCENARIO_HELP)] = None,
    agent: Annotated[
        list[str] | None,
        Option(
            help="ppo, dqn, tabular, stock or module:function. Repeat for more.  [default: all]"
        ),
    ] = None,
    seeds: Annotated[int | None, Option(help="How many seeds.  [default: 5]")] = None,
    first_seed: Annotated[int, Option(help="The first of them.")] = 0,
    steps: Annotated[
        list[str] | None, Option(help="Env steps a run: N for all agents, or AGENT=N. Repeatable.")
    ] = None,
    workers: Annotated[int | None, Option(help="Local processes.  [default: one a core]")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    quick: Annotated[bool, Option("--quick", help="Two scenarios and seeds, short runs.")] = False,
    json: Json = False,
) -> None:
    """Run scenarios × agents × seeds, and write tables and an HTML report.

    Run again with the same --out, it does only what is missing. System flags with no --scenario
    describe one system; with it, they change each scenario.
    """
    from aoi_gym.learn import agents, jobs, suite
    from aoi_gym.learn.bench import run_missing
    from aoi_gym.report.bench import write_report

    names = agent or list(agents.BUILT_IN)
    count = check_whole(
        "--seeds", (2 if quick else 5) if seeds is None else seeds, 1, jobs.MAX_JOBS
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = check_whole("--workers", (cores or 1) if workers is None else workers, 1, 1024)
    budgets = (_QUICK_STEPS if quick else {}) | _budgets(steps or [], names)
    systems = _scenarios(flags, scenario, _QUICK_SCENARIOS if quick else ["paper"])
    planned = jobs.plan(systems, names, range(first_seed, first_seed + count), budgets)

    out.mkdir(parents=True, exist_ok=True)
    missing = [job for job in planned if jobs.stored(job, out) is None]
    say(f"{len(planned)} runs: {len(planned) - len(missing)} done already, {len(missing)} to do.")
    failures: dict[str, str] = {}
    finished: list[jobs.Job] = []
    if missing:
        with progress("bench", len(missing)) as show:

            def done(job: jobs.Job, error: str | None) -> None:
                name = f"{job.scenario}, {job.settings.agent}, seed {job.settings.seed}"
                finished.append(job)
                show(len(finished), name)
                if error:
                    failures[name] = error
                    say(f"failed: {name}: {error}")

            run_missing(missing, out, workers=workers, scheduler=scheduler, done=done)

    records = [record for job in planned if (record := jobs.stored(job, out))]
    summary = write_report(out, records, failures, suite.GROUPS)
    if json:
        content = {"runs": summary.rows, "scores": summary.overall, "failures": failures}
        print_json(content | {"out": str(out)})
    else:
        print_table(summary.scores)
        print(f"The report is {out / 'report.html'}")
    if failures:
        say(f"{len(failures)} of {len(planned)} runs failed. Run the command again to retry them.")
        raise Exit(1)


def _scenarios(
    flags: SystemFlags, names: list[str] | None, default: list[str]
) -> dict[str, System]:
    from aoi_gym.learn import suite

    describes_one = flags.changes.keys() & {"gamma", "mu", "request_delay", "update_delay"}
    if names is None and describes_one and not flags.file:
        return {"custom": flags.system()}
    found = {flags.file.stem: flags.system()} if flags.file else {}
    changes = SystemFlags(None, flags.changes)
    for name in names or ([] if found else default):
        if name in suite.GROUPS:
            named = suite.GROUPS[name]
        elif name not in suite.SCENARIOS and Path(name).is_file():
            named = {Path(name).stem: load_system(name)}
        else:
            named = {name: suite.scenario(name)}
        for label, base in named.items():
            system = changes.system(default=base)
            # A suite's name always means its own system.
            label += "" if suite.SCENARIOS.get(label, base) == system else " (changed)"
            if found.setdefault(label, system) != system:
                raise InputError(f"Two scenarios are both named {label!r}: rename one's file.")
    return found


def _budgets(entries: list[str], agents: list[str]) -> dict[str, int]:
    budgets: dict[str, int] = {}
    for entry in sorted(entries, key=lambda entry: "=" in entry):
        name, _, amount = entry.rpartition("=")
        if not amount.isdecimal() or (name and name not in agents):
            raise InputError(
                f"--steps is {entry!r}: give a whole number, or AGENT=N for one of "
                f"{', '.join(agents)}."
            )
        budgets |= dict.fromkeys([name] if name else agents, int(amount))
    return budgets
