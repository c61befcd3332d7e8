"""The runs of a benchmark: planning scenarios × agents × budgets × seeds, and doing one run."""

import math
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aoi_gym.bench.records import Record
from aoi_gym.bench.sources import digest_of_agent, digest_of_imports
from aoi_gym.errors import InputError, NotApplicableError
from aoi_gym.exact.objectives.base import Objective
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.learn.agents.registry import BUILT_IN, agent_spec, load_agent
from aoi_gym.learn.loop import Run, make_settings, run_agent
from aoi_gym.learn.runs import run_to_dict, versions
from aoi_gym.loading import file_of
from aoi_gym.stored_problems import problem_from_dict, problem_to_dict

MAX_JOBS = 100_000
# A record keeps this many of the policy's costliest mistakes.
_MISTAKES_STORED = 6


@dataclass(frozen=True, eq=False)
class Job:
    """One run to do.

    Attributes:
        scenario: The problem's name in the report.
        problem: The problem, with its cap.
        description: The problem on one line.
        system: The problem as plain data, as it was when the job was planned.
        agent: The agent's name, as the user gave it.
        code: The agent's version at that time: a revision, or a digest of its files.
        seed: Decides the whole run.
        steps: The budget in env steps.
        objective: What the run is measured by. None is the problem's own.
        home: The caller's folder, from which the agent's file is named.
    """

    scenario: str
    problem: Problem
    description: str
    system: dict[str, Any]
    agent: str
    code: str
    seed: int
    steps: int
    objective: Objective | None = None
    home: Path = field(default_factory=Path.cwd)

    def __str__(self) -> str:
        return f"{self.scenario}, {self.agent}, seed {self.seed}"

    @property
    def identity(self) -> Record:
        """All that decides the result."""
        return {
            "scenario": self.scenario,
            "system": self.system,
            "agent": self.agent,
            "seed": self.seed,
            "steps": self.steps,
            "code": self.code,
        }

    @property
    def runs_users_code(self) -> bool:
        return self.agent not in BUILT_IN or is_users_model(self.system)

    def record(self, **outcome: Any) -> Record:
        """The job's record, with its figures or the reason that it has none."""
        return {
            **self.identity,
            "description": self.description,
            "knows_form": agent_spec(self.agent).knows_form,
            "versions": versions(),
            **outcome,
        }


def plan(
    scenarios: Mapping[str, Problem],
    budgets: Mapping[str, Sequence[int | None]],
    seeds: Sequence[int],
) -> list[Job]:
    """Every run of a benchmark, checked before any time is spent.

    Args:
        scenarios: The problems, by name.
        budgets: Each agent's budgets in env steps. None stands for the default of ``train``.
        seeds: The seeds that each agent gets, on each scenario and at each budget.
    """
    budget_count = sum(map(len, budgets.values()))
    if len(scenarios) * budget_count * len(seeds) > MAX_JOBS:
        raise InputError(f"The benchmark has over {MAX_JOBS:,} runs: use fewer seeds.")
    codes = {agent: code_of(agent) for agent in budgets}

    jobs = []
    for scenario, uncapped in scenarios.items():
        problem = view_of(uncapped).with_cap()
        view = view_of(problem)
        system = _describe(problem)
        for agent, code in codes.items():
            for steps in budgets[agent]:
                for seed in seeds:
                    # The first seed settles a default budget, which takes a simulation.
                    steps = make_settings(view, agent, seed, steps).steps
                    jobs.append(Job(scenario, problem, view.name, system, agent, code, seed, steps))
    # So a benchmark that is stopped early has its first seeds whole.
    return sorted(jobs, key=lambda job: job.seed)


def code_of(agent: str) -> str:
    """The version of an agent: a built-in one's revision, or a digest of a user's files."""
    if agent in BUILT_IN:
        return f"revision {agent_spec(agent).revision}"
    return digest_of_agent(agent, load_agent(agent))


def is_users_model(system: Mapping[str, Any]) -> bool:
    return "source" in system


def _describe(problem: Problem) -> dict[str, Any]:
    """The problem as plain data. A user's model also gets a digest of the files that it imports."""
    system = problem_to_dict(problem)
    path = file_of(type(problem))
    if is_users_model(system) and path:
        imports = digest_of_imports(path)
        if imports:
            return system | {"imports": imports}
    return system


def execute(job: Job) -> Record:
    """Do a run, and return its record. A run that raises gives a record with the error."""
    try:
        agent = _locate_agent(job)
        problem = _current_problem(job)
        if code_of(agent) != job.code or _sources(_describe(problem)) != _sources(job.system):
            return job.record(
                error="The worker's agent or model differs from the caller's: install one version."
            )
        settings = make_settings(problem, job.agent, job.seed, job.steps, job.objective)
        run = run_agent(settings, load_agent(agent), curve_points=_curve_points(job.steps))
        return job.record(**_results(run))
    except NotApplicableError as error:
        return job.record(not_applicable=str(error))
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}, line {frame.lineno}"
        return job.record(error=f"{type(error).__name__}: {error} ({place})")


def _locate_agent(job: Job) -> str:
    """A worker may have started in another folder, or on a machine without the caller's."""
    file, _, _ = job.agent.rpartition(":")
    if (job.home / file).is_file():
        return str(job.home / job.agent)
    return job.agent


def _current_problem(job: Job) -> Problem:
    """A worker that lives on may hold the class of a user's model from before an edit."""
    if job.system.get("source"):
        with suppress(InputError):
            return problem_from_dict(job.system)
    return job.problem


def _sources(system: Mapping[str, Any]) -> tuple[str | None, str | None]:
    return system.get("source"), system.get("imports")


def _curve_points(steps: int) -> int:
    """In a short run, measuring a fine curve would take longer than the training."""
    if steps >= 10**7:
        return 10
    if steps >= 10**5:
        return 5
    return 2


def _results(run: Run) -> dict[str, Any]:
    scorer, result = run.settings.scorer, run.result
    solution = scorer.solution()
    is_finite = solution and math.isfinite(result.cost)
    is_measured = result.average_cost is not None or (is_finite and result.exact)
    mistakes = scorer.objective.losses(scorer, run.policy, run._occupancy) if is_measured else []
    costliest = sorted(mistakes, key=lambda mistake: -mistake["regret"])[:_MISTAKES_STORED]
    # A simulated model is not tracked state by state, so there no mistakes does not mean no regret.
    knows_regret = solution and is_measured and (mistakes or result.exact)
    total_regret = sum(mistake["regret"] for mistake in mistakes)

    results = run_to_dict(run)
    del results["age_distribution"]
    return results | {
        "cost_key": result._cost_key,
        "curve": [_rounded(point) for point in results["curve"]],
        "optimal_thresholds": solution.thresholds if solution else {},
        "total_regret": total_regret if knows_regret else None,
        "regret": [_rounded(mistake) for mistake in costliest],
    }


def _rounded(entry: dict[str, Any]) -> dict[str, Any]:
    """What is only drawn or shown needs few digits."""
    return {
        name: float(f"{value:.6g}") if isinstance(value, float) else value
        for name, value in entry.items()
    }
