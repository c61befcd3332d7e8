"""Recognising users' models and agents after their files have moved.

A record says where a model's or an agent's file lay when it ran. The functions here return records
that name each of them in one way, so that records can then be compared by their keys. No stored
file changes.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from aoi_gym.bench.jobs import Job, is_users_model
from aoi_gym.bench.records import Record
from aoi_gym.bench.sending import Parcel
from aoi_gym.bench.sources import digest_of_file, digest_of_imports
from aoi_gym.exact.problems import scorer_of
from aoi_gym.files import to_json


def follow_moves(records: Sequence[Record], jobs: Sequence[Job] = ()) -> list[Record]:
    """The records, with each model and agent named as the jobs name it, or else in one way."""
    systems = _model_aliases(records, jobs)
    agents = _agent_aliases(records, jobs)
    renamed = []
    for record in records:
        system = systems.get(to_json(record["system"]), record["system"])
        agent = agents.get((record["agent"], record["code"]), record["agent"])
        renamed.append(record | {"system": system, "agent": agent})
    return renamed


@dataclass(frozen=True)
class _LocatedModel:
    """A user's model in one place.

    Attributes:
        system: The model as plain data.
        optimum: Gives its optimal cost, or None. It is a function as it may have to solve.
    """

    system: dict[str, Any]
    optimum: Callable[[], float | None]

    def is_same_as(self, other: "_LocatedModel") -> bool:
        # As text, since 1, 1.0 and True are equal in a dict.
        if to_json(_without_place(self.system)) != to_json(_without_place(other.system)):
            return False
        ours = _imports_of(self.system)
        theirs = _imports_of(other.system)
        if ours and theirs and ours != theirs:
            return False
        # No digest covers a data file that a model reads, but the optimum is likely to show it.
        our_cost = self.optimum()
        their_cost = other.optimum()
        if our_cost is None or their_cost is None:
            return True
        return math.isclose(our_cost, their_cost, rel_tol=1e-6)


def _model_aliases(records: Sequence[Record], jobs: Sequence[Job]) -> dict[str, dict[str, Any]]:
    """For each stored model that is also known in another place, its data in that place."""
    planned = {
        to_json(job.system): _LocatedModel(job.system, cache(partial(_solve, job)))
        for job in jobs
        if is_users_model(job.system)
    }
    stored: dict[str, list[Record]] = {}
    for record in records:
        if is_users_model(record["system"]):
            stored.setdefault(to_json(record["system"]), []).append(record)

    distinct_models = list(planned.values())
    aliases = {}
    for text, its_records in stored.items():
        if text in planned:
            continue
        model = _LocatedModel(its_records[0]["system"], partial(_stored_optimum, its_records))
        match = next(filter(model.is_same_as, distinct_models), None)
        if match:
            aliases[text] = match.system
        else:
            distinct_models.append(model)
    return aliases


def _solve(job: Job) -> float | None:
    """Under the problem's own objective."""
    problem = job.problem.open() if isinstance(job.problem, Parcel) else job.problem
    solution = scorer_of(problem).solution()
    return solution.cost if solution else None


def _stored_optimum(records: Iterable[Record]) -> float | None:
    costs = (record.get("optimum") for record in records if not record["objective"])
    return next((float(cost) for cost in costs if cost is not None), None)


def _without_place(system: dict[str, Any]) -> dict[str, Any]:
    """The class's name, its fields and the digest of its file."""
    if not system["source"]:
        # With no digest, only the place tells two classes of one name apart.
        return system
    _, class_name = _split(system["model"])
    portable = system | {"model": class_name}
    portable.pop("imports", None)
    return portable


def _imports_of(system: dict[str, Any]) -> str | None:
    """Release 0.2 stored no digest of the imports, but the files may still be where they were."""
    if "imports" in system:
        return system["imports"]
    path, _ = _split(system["model"])
    try:
        if path.suffix == ".py" and path.is_file() and digest_of_file(path) == system["source"]:
            return digest_of_imports(path)
    except OSError:
        pass
    return None


def _agent_aliases(records: Sequence[Record], jobs: Sequence[Job]) -> dict[tuple[str, str], str]:
    """The present name of each stored (agent, code) that was named by another path.

    Two files with one text may read different settings from their folders, and no figure would
    show it. So an agent counts as moved only if no other file is left at its old path.
    """
    stored = _named_by_path((record["agent"], record["code"]) for record in records)
    if jobs:
        present = _named_by_path((job.agent, job.code) for job in jobs)
    else:
        # One name for each file that exists.
        by_file = {
            (_split(agent)[0].resolve(), _split(agent)[1], code): (agent, code)
            for agent, code in reversed(stored)
            if _exists(agent)
        }
        present = list(by_file.values())

    aliases = {}
    for code in {code for _, code in present}:
        new_names = [agent for agent, its_code in present if its_code == code]
        old_names = [agent for agent, its_code in stored if its_code == code]
        for old in old_names:
            new = _new_name(old, old_names, new_names)
            if new:
                aliases[old, code] = new
    return aliases


def _new_name(old: str, old_names: Collection[str], new_names: Collection[str]) -> str | None:
    """Which of the new names an old one has become. All of them have one digest."""
    if old in new_names:
        return None
    old_path, function = _split(old)
    candidates = [new for new in new_names if _split(new)[1] == function]
    if _exists(old):
        same_files = (new for new in candidates if _split(new)[0].resolve() == old_path.resolve())
        return next(same_files, None)

    # When old/a/agent.py and old/b/agent.py have both moved, each must find its own.
    longest = max((_shared_ending(old, new) for new in candidates), default=0)
    closest = [new for new in candidates if _shared_ending(old, new) == longest]
    if longest == 0 or len(closest) > 1:
        return None
    rivals = [other for other in old_names if not _exists(other)]
    if any(_shared_ending(rival, closest[0]) > longest for rival in rivals):
        return None
    return closest[0]


def _named_by_path(agents: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    distinct = dict.fromkeys(agents)
    return [(agent, code) for agent, code in distinct if _split(agent)[0].suffix == ".py"]


def _exists(agent: str) -> bool:
    path, _ = _split(agent)
    try:
        return path.is_file()
    except OSError:
        return False


def _shared_ending(first: str, second: str) -> int:
    """How many parts, from the file's name up, the paths of two agents have in common."""
    first_parts = _split(first)[0].absolute().parts
    second_parts = _split(second)[0].absolute().parts
    pairs = zip(reversed(first_parts), reversed(second_parts), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _split(target: str) -> tuple[Path, str]:
    """The two parts of ``file.py:name``."""
    file, _, name = target.rpartition(":")
    return Path(file), name
