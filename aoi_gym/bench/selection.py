"""Choosing from a benchmark's folder: the runs that are still to do, and those to report."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from aoi_gym.bench import suite
from aoi_gym.bench.jobs import Job, code_of
from aoi_gym.bench.moves import follow_moves
from aoi_gym.bench.records import Record, is_finished, key_of, read_folder
from aoi_gym.bench.standings import with_partial_refusals_failed
from aoi_gym.errors import InputError
from aoi_gym.files import to_json
from aoi_gym.learn.agents.registry import BUILT_IN
from aoi_gym.report.text import objective_text


def stored_results(folder: Path, jobs: Sequence[Job]) -> dict[Job, Record]:
    """The record of each job that need not run again: all but the missing and the failed."""
    stored = _records_by_key(folder, jobs)
    started = [job for job in jobs if key_of(job.identity) in stored]
    records = with_partial_refusals_failed([stored[key_of(job.identity)] for job in started])
    return {
        job: record for job, record in zip(started, records, strict=True) if "error" not in record
    }


def missing_jobs(folder: Path, jobs: Sequence[Job]) -> list[Job]:
    """The jobs that have no result in the folder."""
    done = stored_results(folder, jobs)
    return [job for job in jobs if job not in done]


def records_of_command(
    folder: Path, jobs: Sequence[Job], agents: Collection[str] | None
) -> tuple[list[Record], int]:
    """The records for the report of one command.

    Args:
        folder: The benchmark's folder.
        jobs: The runs that the command planned.
        agents: The agents that the command named, or None if it named none.

    Returns:
        The records, and the number of others in the folder. The records are those of the jobs, and
        those that the same command gave under an earlier release, which it can no longer make.
    """
    stored = _records_by_key(folder, jobs)
    keys = [key_of(job.identity) for job in jobs]
    planned = [stored.pop(key) for key in keys if key in stored]

    scenarios_and_seeds = {(job.scenario, job.seed, to_json(job.objective)) for job in jobs}
    earlier = [
        record
        for record in sorted(stored.values(), key=_report_order)
        if (record["scenario"], record["seed"], to_json(record["objective"])) in scenarios_and_seeds
        and (agents is None or record["agent"] in agents)
        and (_is_outdated(record) or _is_version_1(record))
    ]
    records = _named_apart([*planned, *earlier], latest_first=planned)
    return records, len(stored) - len(earlier)


def all_records(folder: Path) -> dict[str, list[Record]]:
    """The records for the reports of a whole folder: one for each objective that a command stated.

    Each is under that objective's words. The problems' own objective has none, and comes first.
    """
    by_objective: dict[str, list[Record]] = {}
    for record in _records_by_key(folder).values():
        is_own = record["objective"] == suite.own_objective(record["scenario"])
        words = "" if is_own else objective_text(record["objective"])
        by_objective.setdefault(words, []).append(record)
    if not by_objective:
        raise InputError(f"{folder} holds no results: give the folder that aoi-gym bench wrote.")
    kept = {words: _without_abandoned_code(by_objective[words]) for words in sorted(by_objective)}
    return {
        words: _named_apart(sorted(records, key=_report_order), latest_first=records)
        for words, records in kept.items()
    }


def _records_by_key(folder: Path, jobs: Sequence[Job] = ()) -> dict[str, Record]:
    """One record for each run, the latest first. Figures count before a failure."""
    by_key: dict[str, Record] = {}
    for record in follow_moves(read_folder(folder), jobs):
        key = key_of(record)
        if key not in by_key or _progress(record) > _progress(by_key[key]):
            by_key[key] = record
    return by_key


def _progress(record: Record) -> int:
    if is_finished(record):
        return 2
    return 0 if "error" in record else 1


def _without_abandoned_code(latest_first: Sequence[Record]) -> list[Record]:
    """Leave out an agent's earlier version if it only ever failed, as it has no figure to mark."""
    latest_codes = _latest_codes(latest_first)
    versions_to_keep = set(latest_codes.items())
    for record in latest_first:
        if is_finished(record) or "not_applicable" in record:
            versions_to_keep.add((record["agent"], record["code"]))
    return [
        record for record in latest_first if (record["agent"], record["code"]) in versions_to_keep
    ]


def _latest_codes(latest_first: Iterable[Record]) -> dict[str, str]:
    codes: dict[str, str] = {}
    for record in latest_first:
        codes.setdefault(record["agent"], record["code"])
    return codes


def _named_apart(records: Sequence[Record], latest_first: Sequence[Record]) -> list[Record]:
    """Rename, so that runs of other code, or on another problem, never share a row or a column.

    A user's agent keeps its plain name for the version that comes first in ``latest_first``.
    """
    latest_codes = _latest_codes(latest_first)
    systems_by_scenario: dict[str, list[str]] = {}
    renamed = []
    for record in records:
        agent = record["agent"]
        if agent in BUILT_IN:
            plain_code = code_of(agent, record["system"])
        else:
            plain_code = latest_codes.setdefault(agent, record["code"])
        if record["code"] != plain_code:
            agent += f" ({record['code']})"

        scenario = record["scenario"]
        system = to_json(record["system"])
        systems = systems_by_scenario.setdefault(scenario, [])
        if system not in systems:
            systems.append(system)
        number = systems.index(system) + 1
        if number > 1:
            scenario += f" ({number})"
        renamed.append(record | {"agent": agent, "scenario": scenario})
    return renamed


def _report_order(record: Record) -> tuple[Any, ...]:
    """The order of the suite and of the built-in agents. A user's own come after, by name."""
    scenario = record["scenario"]
    agent = record["agent"]
    scenario_place = [*suite.SCENARIOS, scenario].index(scenario)
    agent_place = [*BUILT_IN, agent].index(agent)
    return scenario_place, scenario, _is_outdated(record), agent_place, agent, record["seed"]


def _is_outdated(record: Record) -> bool:
    """Whether another revision of a built-in agent made the record."""
    agent = record["agent"]
    return agent in BUILT_IN and record["code"] != code_of(agent, record["system"])


def _is_version_1(record: Record) -> bool:
    """The release of that format counted no steps, and gave each agent a budget of its own."""
    return is_finished(record) and record["steps_used"] is None
