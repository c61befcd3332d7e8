"""``benchmark``: plan the runs, do those that are missing, and report."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

from aoi_gym.bench import jobs, records, selection, suite
from aoi_gym.bench.statistics import Estimate
from aoi_gym.bench.workers import run_jobs
from aoi_gym.errors import InputError, check_whole
from aoi_gym.exact.problems import Problem, ProblemOrEnv, view_of
from aoi_gym.exact.solving import warn_of
from aoi_gym.files import check_writable
from aoi_gym.learn.agents.registry import agent_spec, name_of
from aoi_gym.learn.task import Agent
from aoi_gym.progress import delayed_bar

if TYPE_CHECKING:
    from aoi_gym.bench.report import Report

MAX_WORKERS = 1024

Budgets = int | Sequence[int]
# Is told how many runs have ended, and the job and the record of the latest.
Tell = Callable[[int, jobs.Job, records.Record], None]
# Takes the jobs that are planned and those that are missing.
Follower = Callable[[list[jobs.Job], list[jobs.Job]], AbstractContextManager[Tell]]


class Command(NamedTuple):
    """What ``aoi-gym bench`` adds to a call. It prints its own progress and warnings."""

    follower: Follower
    # If it names none, the report also has the agents that earlier releases ran by default.
    names_agents: bool


@dataclass(frozen=True)
class Benchmark:
    """What ``benchmark`` returns.

    Attributes:
        rows: A dict for each run, with the columns of ``results.csv``.
        standings: For each agent that has scores, their interquartile mean ``iqm``, and the
            ``low`` and ``high`` end of its interval. The best comes first. If no scenario has a
            score, these are of the gaps, so the best is the lowest.
        verdict: Who won and how sure that is, as the command prints it.
        interrupted: Whether Ctrl-C stopped it, so that some runs are missing.
    """

    rows: list[dict[str, Any]] = field(repr=False)
    standings: dict[str, Estimate]
    verdict: str
    interrupted: bool
    _report: "Report" = field(repr=False, compare=False)
    # How many runs were planned, how many of those have no result, and the folder's other results.
    _counts: tuple[int, int, int] = field(repr=False, compare=False)


def benchmark(
    agents: Mapping[str, str | Agent] | Sequence[str | Agent] | str | Agent | None = None,
    scenarios: Mapping[str, Any] | Sequence[str | ProblemOrEnv] | str | ProblemOrEnv = "paper",
    *,
    seeds: int = 5,
    first_seed: int = 0,
    steps: Budgets | Mapping[str, Budgets] = suite.STEPS,
    out: str | Path | None = None,
    discount: float | None = None,
    horizon: float | None = None,
    limits: Mapping[str, float] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    _command: Command | None = None,
) -> Benchmark:
    """Train each agent on each scenario with each seed, in other processes, and compare them.

    Called again with the same ``out``, it does only the runs that are missing. An agent whose code
    or arguments have changed is a new agent. Ctrl-C stops it, and keeps the runs that are done.

    Args:
        agents: Your name for each agent, and the agent as ``train`` takes it. It may be a
            ``functools.partial``, or defined in a notebook. Agents in a list keep their own names.
            By default: ppo, dqn, tabular and plug-in.
        scenarios: Names of scenarios or of groups, and problems of your own. A dict names each.
        seeds: How many seeds.
        first_seed: The first of them.
        steps: The budget in env steps. It may be a list of several, or a dict by agent.
        out: A folder for the results, the tables and ``report.html``. With None, nothing is kept.
        discount: Part of the objective, as in ``solve``.
        horizon: Likewise.
        limits: Likewise.
        workers: How many local processes work at a time. By default, one for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.

    Returns:
        The ``rows``, ``standings`` and ``verdict``, and whether it was ``interrupted``.

    Raises:
        InputError: If an argument cannot be used. That is found before any run starts.

    Warns:
        AoIWarning: If runs failed, an agent is not made for a scenario, or it was interrupted.

    Example:
        >>> import aoi_gym
        >>> def always_send(task):
        ...     return lambda observations: observations[:, 0] > 0
        >>> result = aoi_gym.benchmark({"eager": always_send}, "one-slow-v1", seeds=1, steps=100)
        >>> result.standings["eager"].iqm
        0.0
    """
    named = _named_agents(agents)
    seeds = check_whole("seeds", seeds, 1, jobs.MAX_JOBS)
    first_seed = check_whole("first_seed", first_seed, 0)
    workers = check_whole("workers", _count_cores() if workers is None else workers, 1, MAX_WORKERS)
    keywords = {"discount": discount, "horizon": horizon, "limits": limits or None}
    planned = jobs.plan(
        _named_problems(scenarios),
        _budgets(steps, list(named)),
        range(first_seed, first_seed + seeds),
        named,
        from_files=_command is not None,
        **{name: value for name, value in keywords.items() if value is not None},
    )

    follower, names_agents = _command or (_with_a_bar, agents is not None)
    asked_for = list(named) if names_agents else None

    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()) if out is None else out)
        check_writable(folder / "report.html")
        interrupted = _run_missing(planned, folder, workers, scheduler, follower)
        own, other_count = selection.records_of_command(folder, planned, asked_for)
        missing_count = len(selection.missing_jobs(folder, planned))

    # This import loads Matplotlib.
    from aoi_gym.bench.report import Report

    report = Report(own, suite.GROUPS)
    if out is not None and own:
        report.write(folder)
    if not _command:
        _warn_of_missing_runs(report, interrupted, missing_count, len(planned))
    counts = len(planned), missing_count, other_count
    verdict = "\n\n".join(filter(None, report.verdict))
    return Benchmark(report.rows, report.standings, verdict, interrupted, report, counts)


def _named_agents(agents: Any) -> dict[str, str | Agent]:
    if agents is None:
        agents = suite.AGENTS
    if not isinstance(agents, Mapping):
        listed = list(agents) if isinstance(agents, list | tuple) else [agents]
        agents = {}
        for agent in listed:
            agent_spec(agent)
            if agents.setdefault(name_of(agent), agent) != agent:
                raise InputError(f"Two agents are named {name_of(agent)!r}: name them in a dict.")
    if not agents:
        raise InputError(f"agents is {agents!r}: give at least one.")
    return dict(agents)


def _named_problems(scenarios: Any) -> dict[str, Problem]:
    pairs: list[tuple[Any, Any]] = []
    if isinstance(scenarios, Mapping):
        pairs = [(k, suite.scenario(v) if isinstance(v, str) else v) for k, v in scenarios.items()]
        for name, given in scenarios.items():
            if isinstance(given, str) and suite.own_objective(given) and name != given:
                raise InputError(f"{given} would lose its limit as {name!r}: keep its name.")
    else:
        for each in scenarios if isinstance(scenarios, list | tuple) else [scenarios]:
            if isinstance(each, str):
                pairs += suite.problems_in(each).items()
            else:
                pairs.append((None, each))
    if not pairs:
        raise InputError(f"scenarios is {scenarios!r}: give at least one.")

    problems: dict[str, Problem] = {}
    for name, given in pairs:
        problem = given if isinstance(given, Problem) else view_of(given).problem
        label = suite.unless_changed(str(name or suite.label_of(problem)), problem)
        # Problems of one class are numbered.
        first_label, number = label, 1
        while problems.setdefault(label, problem) is not problem:
            number += 1
            label = f"{first_label} {number}"
    return problems


def _budgets(steps: Any, agents: list[str]) -> dict[str, list[int]]:
    by_agent = steps if isinstance(steps, Mapping) else dict.fromkeys(agents, steps)
    for name in by_agent.keys() - set(agents):
        raise InputError(f"steps names {name!r}, which is no agent: use {', '.join(agents)}.")
    budgets = {}
    for agent in agents:
        own = by_agent.get(agent, suite.STEPS)
        listed = own if isinstance(own, list | tuple) and own else [own]
        budgets[agent] = list(dict.fromkeys(check_whole("steps", each, 1) for each in listed))
    return budgets


def _count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _run_missing(
    planned: list[jobs.Job], folder: Path, workers: int, scheduler: str | None, follower: Follower
) -> bool:
    """Do the runs that have no result yet, the shortest first. Return whether Ctrl-C stopped it."""
    missing = sorted(selection.missing_jobs(folder, planned), key=lambda job: job.steps)
    outcomes = run_jobs(missing, workers=workers, scheduler=scheduler)
    try:
        # Closing stops the workers at once, on Ctrl-C or an error.
        with follower(planned, missing) as tell, closing(outcomes):
            for done, (job, record) in enumerate(outcomes, start=1):
                records.store(folder, record)
                tell(done, job, record)
    except KeyboardInterrupt:
        return True
    return False


@contextmanager
def _with_a_bar(planned: list[jobs.Job], missing: list[jobs.Job]) -> Iterator[Tell]:
    with delayed_bar("benchmark", seconds=5) as show:
        yield lambda done, job, record: show(done, len(missing))


def _warn_of_missing_runs(report: "Report", interrupted: bool, missing: int, planned: int) -> None:
    if interrupted:
        warn_of(
            f"The benchmark was interrupted, and {missing} of its {planned} runs are missing. To "
            "stop a loop of benchmarks, check result.interrupted."
        )
    for what, reasons in ("failed", report.failures), ("did not apply", report.not_applicable):
        if reasons:
            name, reason = next(iter(reasons.items()))
            others = f" and {len(reasons) - 1} more" if len(reasons) > 1 else ""
            warn_of(f"The run {name}{others} {what}: {reason}")
