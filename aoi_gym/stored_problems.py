"""Problems as plain data, and as small JSON files."""

from pathlib import Path
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.files import read_document, write_document
from aoi_gym.mdp.model_data import model_from_data
from aoi_gym.two_way.system import System, check_system
from aoi_gym.two_way.system_file import system_from_dict, system_to_dict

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


def problem_to_dict(problem: Any) -> dict[str, Any]:
    """A system's fields, or a model's ``model``, ``fields`` and perhaps ``source``."""
    return problem._as_data()


def problem_from_dict(content: Any) -> Any:
    """The reverse. For a user's model, this imports the file or module that the data names."""
    if not (isinstance(content, dict) and "model" in content):
        return system_from_dict(content)
    name, fields = content["model"], content.get("fields", {})
    if not (isinstance(name, str) and isinstance(fields, dict)):
        raise InputError(f"The model is {content!r:.80}: give its name, and its fields by name.")
    return model_from_data(content)
