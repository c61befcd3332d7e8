"""Versioned JSON files, written whole or not at all."""

import json
import math
import uuid
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError

MAX_JSON_BYTES = 20_000_000


def write_atomically(path: Path, content: str | bytes) -> None:
    """Leave either the old file or the complete new one, even if the process is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON, which has no infinity: a number that is not finite becomes a string."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def write_document(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    write_atomically(path, to_json({"format": kind, "version": version, **content}) + "\n")


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a file of this kind that is at most this version, without its two header keys."""
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise InputError(f"{path} is over {MAX_JSON_BYTES:,} bytes: give an {kind} file.")
        # Given bytes, json detects UTF-8, UTF-16 and byte-order marks.
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the path.") from None
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}): restore it or make it again.") from None
    if not isinstance(content, dict) or content.pop("format", None) != kind:
        raise InputError(f'{path} is not an {kind} file: it needs "format": "{kind}".')
    check_version(path, content.pop("version", None), version)
    return content


def check_version(path: Path, found: Any, newest: int) -> None:
    if type(found) is not int or found < 1:
        raise InputError(f"{path} has format version {found!r}: restore it or make it again.")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}: "
            "upgrade aoi-gym."
        )


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value
