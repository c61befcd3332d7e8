"""The files of models that this user has named with ``--model``, or trained on from Python.

A run's folder may come from anyone, and nothing inside it can prove that it is the user's own. So
the record is kept outside, in the user's state folder, with one small entry for each file. A run's
model is imported unasked only if all the files that the import starts with are on record.
"""

import hashlib
import os
from pathlib import Path
from typing import Any

from aoi_gym.files import write_atomically
from aoi_gym.fleet.definition import members_of
from aoi_gym.loading import file_of, files_run_by, target_of
from aoi_gym.mdp.definition.model import Model, is_built_in
from aoi_gym.mdp.definition.table_model import TableModel


def is_trusted(model_name: str) -> bool:
    """Whether a stored model may be loaded. Nothing is imported to find out."""
    if ":" not in model_name:
        # Such a name is only ever looked up among the built-in models.
        return True
    files = files_run_by(model_name)
    try:
        return bool(files) and all(_entry(file).is_file() for file in files)
    except (OSError, RuntimeError):
        return False


def remember(problem: Any) -> bool:
    """Record the files of a user's models. Return False if the record cannot be written."""
    one_of_each_class = {type(member): member for member in members_of(problem)}
    recorded = [_remember_one(member) for member in one_of_each_class.values()]
    return all(recorded)


def _remember_one(problem: object) -> bool:
    model_class = type(problem)
    if (
        not isinstance(problem, Model)
        or is_built_in(model_class)
        or isinstance(problem, TableModel)
    ):
        return True
    own_file = file_of(model_class)
    files = files_run_by(target_of(model_class))
    # The name of a class may not lead back to it, as when it was defined in a notebook.
    if not (own_file and files and files[-1].resolve() == own_file.resolve()):
        return True
    try:
        for file in files:
            if not _entry(file).is_file():
                write_atomically(_entry(file), bytes(file) + b"\n")
    except (OSError, RuntimeError):
        return False
    return True


def _entry(file: Path) -> Path:
    """Where a file is recorded. Raises ``RuntimeError`` if the user has no home folder."""
    state = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not state.is_absolute():
        state = Path.home() / ".local" / "state"
    if not state.is_absolute():
        # A record under the current folder might have come with the run.
        raise RuntimeError("The home folder is not an absolute path.")
    return state / "aoi-gym" / "models" / hashlib.sha256(bytes(file)).hexdigest()
