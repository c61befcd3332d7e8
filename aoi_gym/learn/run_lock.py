"""Who may write in a run's folder.

A run holds a lock that the system drops when its process ends, however it ends. A folder with no
lock and no final result was left by a run that was stopped, and the same settings may start again
there. What that run learned moves to ``earlier/``, as a run folder of its own.
"""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.problems import view_of
from aoi_gym.files import read_document, to_json, write_document
from aoi_gym.learn import trust
from aoi_gym.learn.loop import Settings
from aoi_gym.learn.runs import PROGRESS, VERSION, is_finished, settings_to_dict, versions

_LOCK = ".lock"
_OUTPUT = "policy.npz", PROGRESS, "results.json", "figure.png", "tensorboard"


def check_free(folder: Path, settings: Settings) -> None:
    """Raise unless the folder is new, empty, or holds an unfinished run with these settings."""
    if not folder.exists():
        return
    if folder.is_dir() and all(_is_scrap(path) for path in folder.iterdir()):
        return
    reason = "already exists"
    with suppress(InputError):
        found = read_document(folder / "settings.json", "aoi-gym-run", VERSION)
        if not is_finished(folder):
            wanted = json.loads(to_json(settings_to_dict(settings)))
            changed = [name for name, value in wanted.items() if found.get(name) != value]
            learned = (folder / "policy.npz").exists() or (folder / "earlier").exists()
            if not (changed and learned):
                return
            reason = f"holds an unfinished run that differs in its {' and '.join(changed)}"
    raise InputError(f"{folder} {reason}, and a run is never overwritten: name a new one.")


@contextmanager
def claim(folder: Path, settings: Settings) -> Iterator[None]:
    """Hold the folder. If nothing is learned in it, it is left as it was found."""
    view = view_of(settings.system)
    content = settings_to_dict(settings) | {"columns": view.columns, "actions": view.actions}
    content["versions"] = versions()
    check_free(folder, settings)
    if not trust.remember(settings.system):
        warnings.warn(
            "Your model's file could not be recorded in your state folder, so aoi-gym evaluate "
            "will need --model: set XDG_STATE_HOME to a folder that you can write.",
            AoIWarning,
            stacklevel=2,
        )
    new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by a run that is still going: wait for it, or name a new one."
        ) from None
    try:
        # Another run may have come and gone since the first look.
        check_free(folder, settings)
        earlier = _set_aside(folder)
        write_document(folder / "settings.json", "aoi-gym-run", VERSION, content)
        try:
            yield
        finally:
            if not _has_learned(folder):
                _give_back(folder, earlier)
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        if new:
            with suppress(OSError):
                folder.rmdir()


def _is_scrap(path: Path) -> bool:
    return path.name == _LOCK or path.match(".*.tmp")


def _has_learned(folder: Path) -> bool:
    return (folder / "policy.npz").exists() or (folder / "results.json").exists()


def _set_aside(folder: Path) -> Path | None:
    if not _has_learned(folder):
        shutil.rmtree(folder / "tensorboard", ignore_errors=True)
        return None
    earlier = next(p for n in count(1) if not (p := folder / "earlier" / f"{n:03}").exists())
    earlier.mkdir(parents=True)
    shutil.copy(folder / "settings.json", earlier)
    _move(_OUTPUT, folder, earlier)
    return earlier


def _give_back(folder: Path, earlier: Path | None) -> None:
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    if earlier:
        _move((*_OUTPUT, "settings.json"), earlier, folder)
        with suppress(OSError):
            earlier.rmdir()
            earlier.parent.rmdir()
    elif not (folder / "earlier").exists():
        (folder / "settings.json").unlink()


def _move(names: tuple[str, ...], source: Path, target: Path) -> None:
    for name in names:
        with suppress(FileNotFoundError):
            (source / name).replace(target / name)
