"""The runs of a benchmark: scenarios × agents × budgets × seeds, with one result file each."""

import hashlib
import inspect
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError, NotApplicableError
from aoi_gym.exact.problems import Problem, problem_from_dict, problem_to_dict, view_of
from aoi_gym.files import to_json
from aoi_gym.learn.agents.registry import BUILT_IN, agent_spec, load_agent
from aoi_gym.learn.loop import Run, Settings, make_settings, run_agent
from aoi_gym.learn.runs import run_to_dict, settings_to_dict, versions

MAX_JOBS = 100_000
_WORST_CHOICES = 6

Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Job:
    """One run.

    Attributes:
        identity: All that decides the result, as it was when the job was planned. Its ``code``
            marks the version of the agent: a revision, or a digest of its file.
        home: The caller's folder, from which the agent's file is named.
    """

    scenario: str
    settings: Settings
    identity: Record
    home: Path = field(default_factory=Path.cwd)

    def __str__(self) -> str:
        return f"{self.scenario}, {self.settings.agent}, seed {self.settings.seed}"

    def path(self, folder: Path) -> Path:
        """The name holds a digest of every setting, so a changed one never finds an old result."""
        digest = hashlib.sha256(to_json(self.identity).encode()).hexdigest()[:12]
        label = f"{self.scenario}_{self.settings.agent}_{self.settings.seed}"
        safe = "".join(c if (c.isascii() and c.isalnum()) or c == "_" else "-" for c in label)
        return folder / "results" / f"{safe[:80]}_{digest}.json"


def plan(
    scenarios: Mapping[str, Problem],
    budgets: Mapping[str, Sequence[int | None]],
    seeds: Sequence[int],
) -> list[Job]:
    """Every run, checked. ``budgets`` has each agent's, with None for ``train``'s default."""
    if len(scenarios) * sum(map(len, budgets.values())) * len(seeds) > MAX_JOBS:
        raise InputError(f"The benchmark has over {MAX_JOBS:,} runs: use fewer seeds.")
    codes = {agent: code_of(agent) for agent in budgets}
    capped = {name: view_of(problem).with_cap() for name, problem in scenarios.items()}
    return [
        Job(name, settings, {"scenario": name, **settings_to_dict(settings), "code": code})
        for seed in dict.fromkeys(seeds)
        for name, problem in capped.items()
        for agent, code in codes.items()
        for settings in (make_settings(problem, agent, seed, steps) for steps in budgets[agent])
    ]


def execute(job: Job) -> Record | str:
    """A run's record, or the text of its error."""
    settings, agent = job.settings, job.settings.agent
    known = job.identity | {
        "description": view_of(settings.system).name,
        "knows_form": agent_spec(agent).knows_form,
        "versions": versions(),
    }
    try:
        # A worker may have started in another folder, or on a machine without the caller's.
        if (job.home / agent.rpartition(":")[0]).is_file():
            agent = str(job.home / agent)
        source = job.identity["system"].get("source")
        if source:
            # A worker that lives on may hold the model's class from before an edit.
            with suppress(InputError):
                settings = replace(settings, system=problem_from_dict(job.identity["system"]))
        found = code_of(agent), problem_to_dict(settings.system).get("source")
        if found != (job.identity["code"], source):
            return "The worker's agent or model differs from the caller's: install one version."
        # In a short run, measuring the curve would take longer than the training.
        points = 10 if settings.steps >= 10**7 else 5 if settings.steps >= 10**5 else 2
        return known | _results(run_agent(settings, load_agent(agent), curve_points=points))
    except NotApplicableError as error:
        return known | {"not_applicable": str(error)}
    except (Exception, SystemExit) as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__}: {error} ({Path(where.filename).name}, line {where.lineno})"


def code_of(agent: str) -> str:
    if agent in BUILT_IN:
        return f"revision {agent_spec(agent).revision}"
    source = getattr(inspect.getmodule(load_agent(agent)), "__file__", None)
    return hashlib.sha256(Path(source).read_bytes()).hexdigest()[:12] if source else "unknown"


def _results(run: Run) -> Record:
    view = view_of(run.settings.system)
    solution, losses = view.solution(), view.losses(run._occupancy)
    # A simulated model is not tracked state by state.
    known = solution and (losses or run.result.exact)
    record = run_to_dict(run)
    del record["age_distribution"]
    worst = sorted(losses, key=lambda loss: -loss["regret"])[:_WORST_CHOICES]
    return record | {
        "curve": [*map(_rounded, record["curve"])],
        "optimal_thresholds": solution.thresholds if solution else {},
        "total_regret": sum(loss["regret"] for loss in losses) if known else None,
        "regret": [*map(_rounded, worst)],
    }


def _rounded(entry: Record) -> Record:
    """What is only drawn or listed needs few digits."""
    return {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in entry.items()}
