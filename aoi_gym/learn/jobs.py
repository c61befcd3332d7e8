"""The runs of a benchmark: scenarios × agents × seeds, with one result file each."""

import hashlib
import inspect
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.exact.breakdown import choices
from aoi_gym.files import read_document, to_json
from aoi_gym.learn.agents import BUILT_IN, load_agent, recipe_for
from aoi_gym.learn.runs import run_to_dict, settings_to_dict, versions
from aoi_gym.learn.training import Settings, run_agent, settle, with_cap
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System

FORMAT, VERSION = "aoi-gym-bench-run", 1
MAX_JOBS = 100_000
_CURVE_POINTS = 10
_WORST_CHOICES = 12

Record = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One run. ``code`` marks the version of the agent: a revision, or a digest of its file."""

    scenario: str
    settings: Settings
    code: str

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
    agents: Sequence[str],
    seeds: Sequence[int],
    steps: Mapping[str, int],
) -> list[Job]:
    """Every run, checked. ``steps`` holds the budgets that differ from the agents' defaults."""
    if len(scenarios) * len(agents) * len(seeds) > MAX_JOBS:
        raise InputError(f"The benchmark has over {MAX_JOBS:,} runs: use fewer seeds.")
    codes = {agent: _code(agent) for agent in agents}
    capped = {name: with_cap(system) for name, system in scenarios.items()}
    return [
        Job(name, settle(system, agent, seed, steps.get(agent)), code)
        for seed in dict.fromkeys(seeds)
        for name, system in capped.items()
        for agent, code in codes.items()
    ]


def stored(job: Job, folder: Path) -> Record | None:
    """The job's result, if an undamaged one is there."""
    with suppress(InputError):
        record = read_document(job.path(folder), FORMAT, VERSION)
        return record if record.keys() >= {*job.identity(), "score", "curve", "regret"} else None
    return None


def execute(job: Job) -> Record | str:
    """A run's record, or the text of its error."""
    try:
        if _code(job.settings.agent) != job.code:
            return "The agent's code on the worker differs from the caller's: install one version."
        run = run_agent(job.settings, curve_points=_CURVE_POINTS)
        losses: list[Record] = [
            {"situation": choice.situation, "age": choice.age, "mistake": mistake, "regret": regret}
            for choice in choices(run._occupancy)
            for mistake, regret in (
                ("sends", choice.regret_sending),
                ("waits", choice.regret_waiting),
            )
            if regret > 1e-12
        ]
    except (Exception, SystemExit) as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__}: {error} ({Path(where.filename).name}, line {where.lineno})"
    record = job.identity() | run_to_dict(run)
    del record["age_distribution"]
    return record | {
        "optimal_thresholds": optimum_of(job.settings.system).solution.thresholds,
        "total_regret": sum(loss["regret"] for loss in losses),
        "regret": sorted(losses, key=lambda loss: -loss["regret"])[:_WORST_CHOICES],
        "versions": versions(),
    }


def _code(agent: str) -> str:
    if agent in BUILT_IN:
        return f"revision {recipe_for(agent).revision}"
    source = getattr(inspect.getmodule(load_agent(agent)), "__file__", None)
    return hashlib.sha256(Path(source).read_bytes()).hexdigest()[:12] if source else "unknown"
