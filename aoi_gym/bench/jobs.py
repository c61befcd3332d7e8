"""The runs of a benchmark: planning scenarios × agents × budgets × seeds, and doing one run."""

import math
import traceback
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aoi_gym.bench import suite
from aoi_gym.bench.records import Record
from aoi_gym.bench.sending import Parcel, pack
from aoi_gym.bench.sources import digest_of_agent, digest_of_imports
from aoi_gym.errors import REFUSALS, InputError, NotApplicableError
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.problems import Problem, keywords_of, scorer_of, view_of
from aoi_gym.fleet.definition import members_of
from aoi_gym.learn.agents.registry import BUILT_IN, AgentSpec, agent_spec, load_agent
from aoi_gym.learn.loop import Run, make_settings, run_agent, with_cap
from aoi_gym.learn.runs import run_to_dict, versions
from aoi_gym.learn.task import Agent
from aoi_gym.loading import file_of, loaded_from
from aoi_gym.mdp.definition.model_data import incomplete_values
from aoi_gym.stored_problems import problem_from_dict, problem_to_dict
from aoi_gym.two_way.system import System

MAX_JOBS = 100_000
# A record keeps this many of the policy's costliest mistakes.
_MISTAKES_STORED = 6


@dataclass(frozen=True, eq=False)
class Job:
    """One run to do.

    Attributes:
        scenario: The problem's name in the report.
        problem: The problem, with its cap. It is packed if no worker could load its class.
        description: The problem on one line.
        system: The problem as plain data, as it was when the job was planned.
        agent: The agent's name in the report.
        target: A built-in agent's name, ``module:function``, or the function itself, packed.
        code: The agent's version at that time: a revision, or a digest of its code.
        seed: Decides the whole run.
        steps: The budget in env steps.
        objective: The keywords of what the run is measured by.
        home: The caller's folder, from which the agent's file is named.
    """

    scenario: str
    problem: Problem | Parcel
    description: str
    system: dict[str, Any]
    agent: str
    target: str | Parcel
    code: str
    seed: int
    steps: int
    objective: dict[str, Any] = field(default_factory=dict)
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
            "objective": self.objective,
        }

    @property
    def spec(self) -> AgentSpec:
        """A user's agent has the defaults."""
        name = self.target if isinstance(self.target, str) else ""
        return BUILT_IN.get(name) or AgentSpec(name, self.steps)

    @property
    def runs_users_code(self) -> bool:
        is_users_problem = is_users_model(self.system) or isinstance(self.problem, Parcel)
        return self.target not in BUILT_IN or is_users_problem

    def record(self, **outcome: Any) -> Record:
        """The job's record, with its figures or the reason that it has none."""
        return {
            **self.identity,
            "description": self.description,
            "knows_form": self.spec.knows_form,
            "versions": versions(),
            **outcome,
        }


def plan(
    scenarios: Mapping[str, Problem],
    budgets: Mapping[str, Sequence[int | None]],
    seeds: Sequence[int],
    agents: Mapping[str, str | Agent] | None = None,
    from_files: bool = True,
    **objective: Any,
) -> list[Job]:
    """Every run of a benchmark, checked before any time is spent.

    Args:
        scenarios: The problems, by name.
        budgets: Each agent's budgets in env steps. None stands for the default of ``train``.
        seeds: The seeds that each agent gets, on each scenario and at each budget.
        agents: What the names in ``budgets`` stand for. By default each is an agent's own.
        from_files: Whether users' models are as their files define them, as on the command line.
        **objective: The keywords that are given, to which a scenario may add its limits.
    """
    budget_count = sum(map(len, budgets.values()))
    if len(scenarios) * budget_count * len(seeds) > MAX_JOBS:
        raise InputError(f"The benchmark has over {MAX_JOBS:,} runs: use fewer seeds.")
    agents = agents or {name: name for name in budgets}
    targets = {name: _target(name, agents[name]) for name in budgets}

    jobs = []
    for scenario, uncapped in scenarios.items():
        keywords = suite.objective_in(scenario, objective)
        try:
            view = with_cap(view_of(uncapped), keywords)
            keywords = keywords_of(scorer_of(view, **keywords))
        except InputError as error:
            raise (type(error)(f"On {scenario}: {error}") if keywords else error) from None
        problem, system = _sendable(view.problem, from_files)
        for agent, (target, code) in targets.items():
            if isinstance(target, str) and target in BUILT_IN:
                code = _version(agent, target, code_of(target, system))
            for steps in budgets[agent]:
                for seed in seeds:
                    # The first seed settles a default budget, which takes a simulation.
                    steps = make_settings(view, agents[agent], seed, steps).steps
                    about = scenario, problem, view.name, system, agent, target, code
                    jobs.append(Job(*about, seed, steps, keywords))
    # So a benchmark that is stopped early has its first seeds whole.
    return sorted(jobs, key=lambda job: job.seed)


def _target(name: str, agent: str | Agent) -> tuple[str | Parcel, str]:
    """What a worker is sent of an agent, and the agent's version."""
    if not (isinstance(name, str) and name):
        raise InputError(f"An agent's name is {name!r:.60}: give a text.")
    agent_spec(agent)
    if name in BUILT_IN and name != agent:
        raise InputError(f"{name!r} is the name of a built-in agent: give yours another.")
    if callable(agent):
        parcel = pack(agent, f"The agent {name!r}")
        return parcel, parcel.digest
    return agent, _version(name, agent, code_of(agent))


def _version(name: str, target: str, code: str) -> str:
    """One name may stand for different agents in turn, and their codes may be equal."""
    return code if name == target else f"{target.rpartition(':')[2]}, {code}"


def _sendable(problem: Problem, from_files: bool) -> tuple[Problem | Parcel, dict[str, Any]]:
    """A problem as a worker gets it, and as plain data that changes whenever the problem does."""
    system = _describe(problem)
    parts = zip(members_of(problem), system.get("members", [system]), strict=True)
    is_described = all(_is_described(part, data, from_files) for part, data in parts)
    if is_described:
        return problem, system
    parcel = pack(problem, f"The problem {problem!s:.60}")
    if is_users_model(system):
        system = {name: system[name] for name in ("model", "fields")} | {"source": parcel.digest}
    elif "members" in system:
        system["digest"] = parcel.digest
    return parcel, system


def _is_described(problem: Problem, data: dict[str, Any], from_files: bool) -> bool:
    """Whether a worker can make this very system or model from its data."""
    if isinstance(problem, System):
        return not callable(problem.penalty)
    if not is_users_model(data) or loaded_from(type(problem)):
        return True
    has_file = not (data["model"].startswith("__main__:") or "<locals>" in data["model"])
    return from_files and has_file and not incomplete_values(data)


def code_of(agent: str, system: Container[str] = ()) -> str:
    """The version of an agent: a built-in one's revision, or a digest of a user's files.

    ``system`` is the problem as plain data, which shows whether it is a fleet.
    """
    if agent in BUILT_IN:
        spec = BUILT_IN[agent]
        fleet_revision = spec.fleet_revision if "members" in system else None
        return f"revision {fleet_revision or spec.revision}"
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
        agent, problem = _current_agent(job), _current_problem(job)
        if agent is None or problem is None:
            return job.record(
                error="The worker's agent or model differs from the caller's: install one version."
            )
        settings = make_settings(problem, agent, job.seed, job.steps, **job.objective)
        run = run_agent(settings, load_agent(agent), curve_points=_curve_points(job.steps))
        return job.record(**_results(run))
    except NotApplicableError as error:
        return job.record(not_applicable=str(error))
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}, line {frame.lineno}"
        return job.record(error=f"{type(error).__name__}: {error} ({place})")


def _current_agent(job: Job) -> str | Agent | None:
    """None if it is not the version that was planned."""
    if isinstance(job.target, Parcel):
        return job.target.open()
    # A worker may have started in another folder, or on a machine without the caller's.
    file, _, _ = job.target.rpartition(":")
    agent = str(job.home / job.target) if (job.home / file).is_file() else job.target
    version = _version(job.agent, job.target, code_of(agent, job.system))
    return agent if version == job.code else None


def _current_problem(job: Job) -> Problem | None:
    """Likewise. A worker that lives on may hold the class of a user's model from before an edit."""
    if isinstance(job.problem, Parcel):
        return job.problem.open()
    problem = job.problem
    if job.system.get("source"):
        with suppress(InputError):
            problem = problem_from_dict(job.system)
    return problem if _sources(_describe(problem)) == _sources(job.system) else None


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
    mistakes, total_regret = _mistakes(run)
    costliest = sorted(mistakes, key=lambda mistake: -mistake["regret"])[:_MISTAKES_STORED]

    results = run_to_dict(run)
    del results["age_distribution"]
    if scorer.objective.limits:
        # These are what a benchmark ranks by.
        results |= {"gap": result.penalised_gap, "score": result.penalised_score}
        results["penalised_cost"] = result._penalised_cost
    return results | {
        "cost_key": result._cost_key,
        "curve": [_rounded(point) for point in results["curve"]],
        "optimal_thresholds": solution.thresholds if solution else {},
        "total_regret": total_regret,
        "regret": [_rounded(mistake) for mistake in costliest],
    }


def _mistakes(run: Run) -> tuple[list[dict[str, Any]], float | None]:
    """The policy's wrong choices, and its whole distance from the optimum if that is known."""
    scorer, result = run.settings.scorer, run.result
    solution = scorer.solution()
    if scorer.objective == AVERAGE:
        mistakes = scorer.evaluator.losses(run._occupancy)
        # A simulated model is not tracked state by state, so there it may err with none listed.
        is_known = solution and (mistakes or result.exact)
        return mistakes, sum(mistake["regret"] for mistake in mistakes) if is_known else None
    if solution and solution.exact and result.exact and math.isfinite(result.cost):
        with suppress(InputError, *REFUSALS):
            return result._truth.mistakes(), max(result._penalised_cost - solution.cost, 0)
    return [], None


def _rounded(entry: dict[str, Any]) -> dict[str, Any]:
    """What is only drawn or shown needs few digits."""
    return {
        name: float(f"{value:.6g}") if isinstance(value, float) else value
        for name, value in entry.items()
    }
