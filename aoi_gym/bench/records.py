"""A benchmark's folder of results, which may hold those of several commands and releases."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from aoi_gym.bench import suite
from aoi_gym.bench.jobs import Job, Record, code_of
from aoi_gym.errors import InputError
from aoi_gym.files import read_document, to_json, write_atomically
from aoi_gym.learn.agents.registry import BUILT_IN
from aoi_gym.two_way.system_file import system_from_dict

FORMAT, VERSION = "aoi-gym-bench-run", 2
_IDENTITY = {"scenario", "system", "agent", "seed", "steps", "code", "versions"}
# What version 1 did not measure.
_UNMEASURED = dict.fromkeys(("steps_used", "learning_regret", "fallback_share", "can_stall"))


def store(job: Job, folder: Path, record: Record) -> None:
    content = {"format": FORMAT, "version": VERSION, **record}
    write_atomically(job.path(folder), to_json(content, indent=None) + "\n")


def stored(job: Job, folder: Path) -> Record | None:
    """The job's result, if an undamaged one is there."""
    return _read(job.path(folder))


def gather(
    folder: Path, planned: Sequence[Job], agents: Collection[str] | None
) -> tuple[list[Record], int]:
    """The records for a command's report, and how many others the folder has.

    They are the planned ones, and those that the command gave under an earlier release, which it
    can no longer make. ``agents`` is None if the command named none.
    """
    paths = {job.path(folder): None for job in planned}
    records = [record for path in paths if (record := _read(path))]
    others = _read_all(folder, but=paths)
    asked = {(job.scenario, job.settings.seed) for job in planned}
    earlier = [
        record
        for record in others
        if (record["scenario"], record["seed"]) in asked
        and (agents is None or record["agent"] in agents)
        and (_is_outdated(record) or (record["steps_used"] is None and "score" in record))
    ]
    return _named_apart([*records, *earlier]), len(others) - len(earlier)


def everything(folder: Path) -> list[Record]:
    records = _read_all(folder)
    if not records:
        raise InputError(f"{folder} holds no results: give the folder that aoi-gym bench wrote.")
    return _named_apart(records)


def _read(path: Path) -> Record | None:
    with suppress(InputError):
        record = read_document(path, FORMAT, VERSION)
        whole = "not_applicable" in record or record.keys() >= {"score", "curve", "regret"}
        if not (whole and record.keys() >= _IDENTITY):
            return None
        if "description" not in record:
            record["description"] = str(system_from_dict(record["system"]))
        return _UNMEASURED | {"over_budget": False, "knows_form": False} | record
    return None


def _read_all(folder: Path, but: Collection[Path] = ()) -> list[Record]:
    """In the order of the suite and of the built-in agents."""

    def order(record: Record) -> tuple[object, ...]:
        scenario, agent = record["scenario"], record["agent"]
        places = [*suite.SCENARIOS, scenario].index(scenario), [*BUILT_IN, agent].index(agent)
        return places[0], scenario, _is_outdated(record), places[1], agent, record["seed"]

    paths = (path for path in sorted(folder.glob("results/*.json")) if path not in but)
    return sorted(filter(None, map(_read, paths)), key=order)


def _is_outdated(record: Record) -> bool:
    return record["agent"] in BUILT_IN and record["code"] != code_of(record["agent"])


def _named_apart(records: list[Record]) -> list[Record]:
    """Runs of other code, or on another system, never share a row or a column."""
    codes: dict[str, str] = {}
    systems: dict[str, list[object]] = {}
    named = []
    for record in records:
        agent, scenario, code = record["agent"], record["scenario"], record["code"]
        if _is_outdated(record) or codes.setdefault(agent, code) != code:
            agent += f" ({code})"
        met = systems.setdefault(scenario, [])
        met += [] if record["system"] in met else [record["system"]]
        if place := met.index(record["system"]):
            scenario += f" ({place + 1})"
        named.append(record | {"agent": agent, "scenario": scenario})
    return named
