"""Problems as plain data, and as small JSON files."""

from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.files import read_document, write_document
from aoi_gym.fleet.definition import MAX_MEMBERS, Fleet
from aoi_gym.mdp.definition.model_data import model_from_data
from aoi_gym.two_way.system import System, check_system
from aoi_gym.two_way.system_file import system_from_dict

FORMAT = "aoi-gym-system"
FLEET_FORMAT = "aoi-gym-fleet"
VERSION = 1
# Version 2 adds the channels. A fleet with one is still written as version 1.
FLEET_VERSION = 2


def save_system(
    system: System | Fleet, path: str | Path, *, notes: dict[str, Any] | None = None
) -> None:
    """Write a system or a fleet to a JSON file, for ``load_system`` or the flag ``--system``.

    Args:
        system: What to save. A penalty function is saved as its values up to the cap.
        path: The file to write. One that exists is replaced.
        notes: Any JSON data for people who read the file. Loading ignores it.

    Raises:
        InputError: It is a ``Model``, or a fleet with a model of your own, since a file holds no
            code. Or a penalty is a function, and there is no ``age_cap``.

    Example:
        >>> from aoi_gym import System, load_system, save_system
        >>> system = System(gamma=0.4, mu=0.2, packets=2)
        >>> save_system(system, "link.json", notes={"slot_ms": 5})
        >>> load_system("link.json") == system
        True
    """
    if not isinstance(system, Fleet):
        check_system(system)
    content = problem_to_dict(system)
    _refuse_users_models(content)
    if notes:
        content["notes"] = notes
    version = FLEET_VERSION if "channels" in content else VERSION
    write_document(Path(path), FLEET_FORMAT if "members" in content else FORMAT, version, content)


def load_system(path: str | Path) -> Any:
    """Read a system or a fleet from a file written by ``save_system`` or ``aoi-gym fit``.

    Args:
        path: The JSON file.

    Returns:
        The ``System`` or ``Fleet`` that the file describes.

    Raises:
        InputError: The file is missing, is damaged, is from a newer release, or has a bad field.

    Example:
        >>> from aoi_gym import System, load_system, save_system
        >>> save_system(System(gamma=0.4, mu=0.2), "link.json")
        >>> print(load_system("link.json"))
        K = 1, γ = 0.4, μ = 0.2, no cap
    """
    content = read_document(Path(path), FORMAT, VERSION, also={FLEET_FORMAT: FLEET_VERSION})
    content.pop("notes", None)
    try:
        if "members" not in content:
            return system_from_dict(content)
        _refuse_users_models(content)
        return problem_from_dict(content)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def problem_to_dict(problem: Any) -> dict[str, Any]:
    """A system's fields, a model's stored form, or a fleet's ``members`` and other fields."""
    return problem._as_data()


def problem_from_dict(content: Any, table_file: Path | None = None) -> Any:
    """The reverse. For a user's model, this imports the file or module that the data names.

    An imported problem is read from its ``table_file``, and no code is imported for it.
    """
    if isinstance(content, dict) and "table" in content and table_file:
        from aoi_gym.imported.storage import read_model

        return read_model(table_file, content)
    if isinstance(content, dict) and "members" in content:
        return _fleet_from_dict(content)
    if not (isinstance(content, dict) and "model" in content):
        return system_from_dict(content)
    name, fields = content["model"], content.get("fields", {})
    if not (isinstance(name, str) and isinstance(fields, dict)):
        raise InputError(f"The model is {content!r:.80}: give its name, and its fields by name.")
    return model_from_data(content)


def users_models_in(content: dict[str, Any]) -> list[str]:
    """The names of the users' models that making this problem would import."""
    members = content.get("members")
    parts = [content, *members] if isinstance(members, list) else [content]
    names = (str(part.get("model", "")) for part in parts if isinstance(part, dict))
    return list(dict.fromkeys(name for name in names if ":" in name))


def _refuse_users_models(content: dict[str, Any]) -> None:
    for name in users_models_in(content):
        raise InputError(
            f"The member {name!r:.80} is a user's own model, and a fleet's file runs no code: use "
            "systems and built-in models, or make the fleet in Python."
        )


def _fleet_from_dict(content: dict[str, Any]) -> Fleet:
    for name in content.keys() - {"members", "weights", "channels"}:
        raise InputError(f"{name!r} is not a field of a fleet: use members, weights, channels.")
    stored = content["members"]
    if not isinstance(stored, list | tuple):
        raise InputError(f"members is {stored!r:.60}: give a list of systems or models.")
    if len(stored) > MAX_MEMBERS:
        raise TooLargeError(f"The fleet has {len(stored):,} members: give at most {MAX_MEMBERS:,}.")
    members: dict[str, Any] = {}
    for number, member in enumerate(stored):
        try:
            if isinstance(member, dict) and "members" in member:
                raise InputError("It is a fleet: give a system or a model.")
            members[repr(member)] = members.get(repr(member)) or problem_from_dict(member)
        except InputError as error:
            raise type(error)(f"Member {number}: {error}") from None
    listed = [members[repr(member)] for member in stored]
    return Fleet(listed, content.get("weights"), content.get("channels", 1))
