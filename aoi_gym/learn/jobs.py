"""The runs of a benchmark: scenarios × agents × budgets × seeds, with one result file each."""

import hashlib
import inspect
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError, NotApplicableError
from aoi_gym.files import to_json
from aoi_gym.learn.agents import BUILT_IN, load_agent, recipe_for
from aoi_gym.learn.runs import run_to_dict, settings_to_dict, versions
from aoi_gym.learn.training import Run, Settings, run_agent, settle, with_cap
from aoi_gym.two_way.breakdown import choices
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System

MAX_JOBS = 100_000
_WORST_CHOICES = 6

Record = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One run. ``code`` marks the version of the agent: a revision, or a digest of its file.

    ``home`` is the caller's folder, from which the agent's file is named.
    """

    scenario: str
    settings: Settings
    code: str
    home: Path

    def __str__(self) -> str:
        return f"{self.scenario}, {self.settings.agent}, seed {self.settings.seed}"

    def identity(self) -> dict[str, Any]:
        return {"scenario": self.scenario, **settings_to_dict(self.settings), "code": self.code}

    def path(self, folder: Path) -> Path:
        """The name holds a digest of every setting, so a changed one never finds an old result."""
        digest = hashlib.sha256(to_json(self.identity()).encode()).hexdigest()[:12]
        label = f"{self.scenario}_{self.settings.agent}_{self.settings.seed}"
        safe = "".join(c if (c.isascii() and c.isalnum()) or c == "_" else "-" for c in label)
        return folder / "results" / f"{safe[:80]}_{digest}.json"


def plan(
    scenarios: Mapping[str, System],
    budgets: Mapping[str, Sequence[int | None]],
    seeds: Sequence[int],
) -> list[Job]:
    """Every run, checked. ``budgets`` has each agent's, with None for ``train``'s default."""
    if len(scenarios) * sum(map(len, budgets.values())) * len(seeds) > MAX_JOBS:
        raise InputError(f"The benchmark has over {MAX_JOBS:,} runs: use fewer seeds.")
    codes = {agent: code_of(agent) for agent in budgets}
    capped = {name: with_cap(system) for name, system in scenarios.items()}
    return [
        Job(name, settle(system, agent, seed, steps), code, Path.cwd())
        for seed in dict.fromkeys(seeds)
        for name, system in capped.items()
        for agent, code in codes.items()
        for steps in budgets[agent]
    ]


def execute(job: Job) -> Record | str:
    """A run's record, or the text of its error."""
    settings, agent = job.settings, job.settings.agent
    known = job.identity() | {
        "description": str(settings.system),
        "knows_form": recipe_for(agent).knows_form,
        "versions": versions(),
    }
    try:
        # A worker may have started in another folder, or on a machine without the caller's.
        if (job.home / agent.rpartition(":")[0]).is_file():
            agent = str(job.home / agent)
        if code_of(agent) != job.code:
            return "The agent's code on the worker differs from the caller's: install one version."
        # In a short run, measuring the curve would take longer than the training.
        points = 10 if settings.steps >= 10**6 else 4 if settings.steps >= 10**5 else 2
        return known | _results(run_agent(settings, load_agent(agent), curve_points=points))
    except NotApplicableError as error:
        return known | {"not_applicable": str(error)}
    except (Exception, SystemExit) as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__}: {error} ({Path(where.filename).name}, line {where.lineno})"


def code_of(agent: str) -> str:
    if agent in BUILT_IN:
        return f"revision {recipe_for(agent).revision}"
    source = getattr(inspect.getmodule(load_agent(agent)), "__file__", None)
    return hashlib.sha256(Path(source).read_bytes()).hexdigest()[:12] if source else "unknown"


def _results(run: Run) -> Record:
    losses: list[Record] = [
        {"situation": choice.situation, "age": choice.age, "mistake": mistake, "regret": regret}
        for choice in choices(run._occupancy)
        for mistake, regret in (("sends", choice.regret_sending), ("waits", choice.regret_waiting))
        if regret > 1e-12
    ]
    record = run_to_dict(run)
    del record["age_distribution"]
    worst = sorted(losses, key=lambda loss: -loss["regret"])[:_WORST_CHOICES]
    return record | {
        "curve": [*map(_rounded, record["curve"])],
        "optimal_thresholds": optimum_of(run.settings.system).solution.thresholds,
        "total_regret": sum(loss["regret"] for loss in losses),
        "regret": [*map(_rounded, worst)],
    }


def _rounded(entry: Record) -> Record:
    """What is only drawn or listed needs few digits."""
    return {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in entry.items()}
