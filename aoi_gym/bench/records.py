"""The files of a benchmark's folder, which may come from several commands and releases.

- ``results/*.json`` has a file for each run that ended, or whose agent does not apply.
- ``failures/*.json`` has a file for each run that failed, and has not succeeded since.
- ``records.jsonl`` holds many results, one a line. Only the reference results use it.
"""

import hashlib
import json
import re
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.files import check_version, read_document, to_json, write_atomically
from aoi_gym.report.text import CostTerms, objective_text
from aoi_gym.two_way.system_file import system_from_dict

# One run, as its file holds it. Beside its identity it has the run's figures, or else the text
# "not_applicable", or else the text "error".
Record = dict[str, Any]

FORMAT = "aoi-gym-bench-run"
VERSION = 3
COLLECTION = "records.jsonl"
_COLLECTION_FORMAT = "aoi-gym-bench-runs"

# With its objective, all that decides a run's result. "code" is the version of the agent.
_IDENTITY = ("scenario", "system", "agent", "seed", "steps", "code")
_FIGURES = {"score", "curve", "regret"}
_MISSING_FROM_VERSION_1 = {
    "steps_used": None,
    "learning_regret": None,
    "fallback_share": None,
    "can_stall": None,
    "over_budget": False,
    "knows_form": False,
}


def is_finished(record: Record) -> bool:
    """Whether the run has figures."""
    return "error" not in record and "not_applicable" not in record


def terms_of(record: Record) -> CostTerms:
    """The key of the run's cost, and how to show it. Before version 3 all were average costs."""
    return CostTerms(record.get("cost_key", "average_cost"), "expected_return" in record)


def key_of(record: Record) -> str:
    """A text that two records share only if they are of the same run."""
    # A run under its problem's own objective keeps the key that it had before version 3.
    names = (*_IDENTITY, "objective") if record.get("objective") else _IDENTITY
    return to_json({name: record[name] for name in names})


def file_name(record: Record) -> str:
    """A name with a digest of the run's identity, so that no other run takes its place."""
    digest = hashlib.sha256(key_of(record).encode()).hexdigest()[:12]
    label = f"{record['scenario']}_{record['agent']}_{record['seed']}"
    safe_label = re.sub(r"[^A-Za-z0-9_]", "-", label)
    return f"{safe_label[:80]}_{digest}.json"


def store(folder: Path, record: Record) -> None:
    """Write a run's file. A result clears the run's earlier failure."""
    result_path = folder / "results" / file_name(record)
    failure_path = folder / "failures" / file_name(record)
    # A newer release may have written to the folder since it was read.
    _refuse_if_newer(result_path)
    _refuse_if_newer(failure_path)

    text = to_json({"format": FORMAT, "version": VERSION, **record}, indent=None) + "\n"
    if "error" in record:
        write_atomically(failure_path, text)
    else:
        write_atomically(result_path, text)
        failure_path.unlink(missing_ok=True)


def read_folder(folder: Path) -> list[Record]:
    """Every record in a folder, the latest first. A damaged file is left out with a warning.

    Raises:
        InputError: A newer release wrote one of the files.
    """
    paths = sorted([*folder.glob("results/*.json"), *folder.glob("failures/*.json")])
    paths.sort(key=_time_written, reverse=True)
    records = []
    for path in paths:
        try:
            records.append(_completed(path, read_document(path, FORMAT, VERSION)))
        except InputError:
            _refuse_if_newer(path)
            message = f"{path} is damaged, and is left out: the command that made it makes it anew."
            warnings.warn(message, AoIWarning, stacklevel=2)
    return records + read_collection(folder)


def read_collection(folder: Path) -> list[Record]:
    """The records in a folder's ``records.jsonl``, if it has one."""
    path = folder / COLLECTION
    if not path.exists():
        return []
    try:
        header, *records = [json.loads(line) for line in path.read_bytes().splitlines()]
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}): restore it.") from None
    if not isinstance(header, dict) or header.get("format") != _COLLECTION_FORMAT:
        raise InputError(f"{path} is not an {_COLLECTION_FORMAT} file: restore it or move it.")
    check_version(path, header.get("version"), VERSION)
    return [_completed(path, record) for record in records]


def write_collection(folder: Path, records: Iterable[Record]) -> None:
    """Write ``records.jsonl``: a line with the format and its version, then one for each record."""
    header = {"format": _COLLECTION_FORMAT, "version": VERSION}
    # Reading puts an empty objective back.
    short = ({k: v for k, v in each.items() if v or k != "objective"} for each in records)
    lines = [to_json(content, indent=None) + "\n" for content in (header, *short)]
    write_atomically(folder / COLLECTION, "".join(lines))


def _time_written(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except OSError:
        return 0.0


def _refuse_if_newer(path: Path) -> None:
    """Raise if the file is sound, and only its version keeps this release from reading it."""
    try:
        read_document(path, FORMAT, sys.maxsize)
    except InputError:
        return
    try:
        read_document(path, FORMAT, VERSION)
    except InputError:
        raise InputError(
            f"{path} was written by a newer release, in a format version above {VERSION}: "
            "upgrade aoi-gym, or give another --out."
        ) from None


def _completed(path: Path, record: Any) -> Record:
    """Check that a record is whole, and fill in what version 1 did not store."""
    is_whole = (
        isinstance(record, dict)
        and record.keys() >= {*_IDENTITY, "versions"}
        and isinstance(record["system"], dict)
        and _is_objective(record.setdefault("objective", {}))
        and (record.keys() >= _FIGURES or not is_finished(record))
    )
    if not is_whole:
        raise InputError(f"{path} is damaged, as a record lacks some of its keys: restore it.")
    if "description" not in record:
        record["description"] = str(system_from_dict(record["system"]))
    for name, default in _MISSING_FROM_VERSION_1.items():
        record.setdefault(name, default)
    return record


def _is_objective(keywords: Any) -> bool:
    try:
        return isinstance(keywords, dict) and bool(objective_text(keywords)) == bool(keywords)
    except (AttributeError, TypeError, ValueError):
        return False
