"""Systems as small JSON files."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.files import read_document, write_document
from aoi_gym.two_way.system import System, check_system

FORMAT = "aoi-gym-system"
VERSION = 1


def save_system(system: System, path: str | Path, *, notes: dict[str, Any] | None = None) -> None:
    """Write a system to a JSON file, for ``load_system`` or the flag ``--system``.

    Args:
        system: The system to save. A penalty function is saved as its values up to the cap.
        path: The file to write. One that exists is replaced.
        notes: Any JSON data for people who read the file. Loading ignores it.

    Raises:
        InputError: It is a ``Model``, or its penalty is a function and it has no ``age_cap``.

    Example:
        >>> from aoi_gym import System, load_system, save_system
        >>> system = System(gamma=0.4, mu=0.2, packets=2)
        >>> save_system(system, "link.json", notes={"slot_ms": 5})
        >>> load_system("link.json") == system
        True
    """
    check_system(system)
    content = system_to_dict(system)
    if notes:
        content["notes"] = notes
    write_document(Path(path), FORMAT, VERSION, content)


def load_system(path: str | Path) -> System:
    """Read a system from a file written by ``save_system`` or ``aoi-gym fit``.

    Args:
        path: The JSON file.

    Returns:
        The system that the file describes.

    Raises:
        InputError: The file is missing, is damaged, is from a newer release, or has a bad field.

    Example:
        >>> from aoi_gym import System, load_system, save_system
        >>> save_system(System(gamma=0.4, mu=0.2), "link.json")
        >>> print(load_system("link.json"))
        K = 1, γ = 0.4, μ = 0.2, no cap
    """
    content = read_document(Path(path), FORMAT, VERSION)
    content.pop("notes", None)
    try:
        return system_from_dict(content)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def system_to_dict(system: System) -> dict[str, Any]:
    """The system's fields as plain data, which JSON can hold."""
    return system._as_data()


def system_from_dict(content: Any) -> System:
    """The inverse of ``system_to_dict``, for data that may have been edited."""
    if not isinstance(content, dict):
        raise InputError(f"The system is {content!r:.60}: give an object with its fields.")
    names = [field.name for field in fields(System)]
    unknown = content.keys() - set(names)
    if unknown:
        raise InputError(f"{min(unknown)!r} is not a field of a system: use {', '.join(names)}.")
    return System(**content)
