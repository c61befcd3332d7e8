"""Files that are written whole or not at all, and versioned JSON and arrays."""

import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.errors import InputError, TooLargeError

MAX_JSON_BYTES = 20_000_000


class UnwritableError(InputError, OSError):
    """A path cannot be written. It is an ``OSError`` too, as callers expect of a failed write."""


def check_writable(*files: Path) -> None:
    """Raise unless these files can be written. Call it before the work whose result they hold.

    Their folders need not exist yet, and nothing is left behind.
    """
    for file in files:
        if fault := _fault(file):
            raise UnwritableError(f"{file} cannot be written ({fault}): give another path.")


def _fault(file: Path) -> str | None:
    """Why the file cannot be written, if it cannot."""
    try:
        if file.exists() and not file.is_file():
            return "it is a folder" if file.is_dir() else "it is not a regular file"
        folder = next(filter(os.path.lexists, file.parents), Path())
        if not folder.is_dir():
            return f"{folder} is not a folder"
        # Permissions do not tell of every fault, so this tries.
        draft = _draft_in(folder)
        draft.touch()
        draft.unlink()
    except OSError as error:
        return error.strerror
    return None


def _draft_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.tmp"


def write_atomically(path: Path, content: str | bytes) -> None:
    """Leave either the old file or the complete new one, even if the process is killed."""
    check_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _draft_in(path.parent)
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON, which has no infinity: a number that is not finite becomes a string."""
    return json.dumps(_json_ready(value), indent=indent, allow_nan=False)


def write_document(path: Path, format_name: str, version: int, content: dict[str, Any]) -> None:
    """Write ``content`` as a JSON object that starts with the keys ``format`` and ``version``."""
    document = {"format": format_name, "version": version, **content}
    write_atomically(path, to_json(document) + "\n")


def read_document(
    path: Path, format_name: str, newest: int, *, also: dict[str, int] | None = None
) -> dict[str, Any]:
    """The content of a file from ``write_document``.

    ``also`` has any other formats that will do, each with its newest version.

    Raises:
        InputError: If it cannot be read, has another format, or has a version above ``newest``.
    """
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise InputError(
                f"{path} is over {MAX_JSON_BYTES:,} bytes: give an {format_name} file."
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the path.") from None
    try:
        # Given bytes, json detects UTF-8, UTF-16 and byte-order marks.
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}): restore it or make it again.") from None
    versions = {format_name: newest} | (also or {})
    found = str(content.pop("format", None)) if isinstance(content, dict) else None
    if found not in versions:
        raise InputError(
            f'{path} is not an {format_name} file: it needs "format": "{format_name}".'
        )
    check_version(path, content.pop("version", None), versions[found])
    return content


@contextmanager
def opened_arrays(path: Path, newest: int, max_bytes: int, fix: str) -> Iterator[Any]:
    """The arrays of an ``.npz`` file that has a ``version``. No stored code is run.

    Raises:
        InputError: If the file is missing, too large or from a newer release, or if reading it in
            the ``with`` block shows it to be damaged. The message then ends with ``fix``.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
                raise TooLargeError(f"{path} unpacks to over {max_bytes >> 30} GiB: {fix}.")
        with np.load(path, allow_pickle=False) as arrays:
            check_version(path, arrays["version"].item(), newest)
            yield arrays
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing: {fix}.") from None
    except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}): {fix}.") from None


def check_version(path: Path, version: Any, newest: int) -> None:
    """Raise unless the version that a file states is one that this release reads."""
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has format version {version!r}: restore it or make it again.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest}: "
            "upgrade aoi-gym."
        )


def _json_ready(value: Any) -> Any:
    """The value with Python's types for NumPy's, and text for numbers that are not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value
