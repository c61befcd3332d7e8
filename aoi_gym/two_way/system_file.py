"""Systems as small JSON files."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.files import read_document, write_document
from aoi_gym.two_way.system import System

FORMAT, VERSION = "aoi-gym-system", 1


def save_system(system: System, path: str | Path, *, notes: dict[str, Any] | None = None) -> None:
    """Write a system file. ``notes`` are for its readers, and loading ignores them."""
    content = system_to_dict(system) | ({"notes": notes} if notes else {})
    write_document(Path(path), FORMAT, VERSION, content)


def load_system(path: str | Path) -> System:
    """Read a file written by ``save_system`` or ``aoi-gym fit``."""
    content = read_document(Path(path), FORMAT, VERSION)
    content.pop("notes", None)
    try:
        return system_from_dict(content)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


system_to_dict = System._as_data


def system_from_dict(content: Any) -> System:
    names = [field.name for field in fields(System)]
    if not isinstance(content, dict):
        raise InputError(f"The system is {content!r:.60}: give an object with its fields.")
    unknown = content.keys() - set(names)
    if unknown:
        raise InputError(f"{min(unknown)!r} is not a field of a system: use {', '.join(names)}.")
    return System(**content)
