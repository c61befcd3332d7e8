"""A system as plain data."""

from dataclasses import fields
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.two_way.system import System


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
