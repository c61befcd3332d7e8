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
from pathlib import Path

from filelock import FileLock, Timeout

from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.files import to_json
from aoi_gym.learn import runs, trust
from aoi_gym.learn.loop import Settings

_LOCK = ".lock"
_SETTINGS = runs.SETTINGS, runs.PROBLEM
_OUTPUT = (runs.POLICY, runs.PROGRESS, runs.RESULTS, "figure.png", runs.TENSORBOARD)


def check_free(folder: Path, settings: Settings) -> None:
    """Raise unless the folder is new, empty, or holds an unfinished run with these settings."""
    fault = _fault(folder, settings)
    if fault:
        raise InputError(f"{folder} {fault}, and a run is never overwritten: name a new one.")


def _fault(folder: Path, settings: Settings) -> str | None:
    """Why a run with these settings may not use the folder, if it may not."""
    if not folder.exists():
        return None
    if folder.is_dir() and all(_is_temporary(path) for path in folder.iterdir()):
        return None
    try:
        stored = runs.load_settings(folder)
    except InputError:
        return "already exists"
    if runs.is_finished(folder):
        return "already exists"

    # Through JSON, tuples become lists, as they did in the stored settings.
    wanted = json.loads(to_json(runs.settings_to_dict(settings)))
    changed = [name for name, value in wanted.items() if stored.get(name) != value]
    has_policy = (folder / runs.POLICY).exists() or (folder / runs.EARLIER).exists()
    if changed and has_policy:
        return f"holds an unfinished run that differs in its {' and '.join(changed)}"
    return None


@contextmanager
def claim(folder: Path, settings: Settings) -> Iterator[None]:
    """Hold the folder for a run. If nothing is learned in it, it is left as it was found."""
    check_free(folder, settings)
    _remember_model(settings)
    with _locked(folder):
        # Another run may have come and gone since the first look.
        check_free(folder, settings)
        earlier = _set_aside(folder)
        runs.write_settings(folder, settings)
        try:
            yield
        finally:
            if not _has_learned(folder):
                _restore(folder, earlier)


def _remember_model(settings: Settings) -> None:
    if not trust.remember(settings.system):
        warnings.warn(
            "Your model's file could not be recorded in your state folder, so aoi-gym evaluate "
            "will need --model: set XDG_STATE_HOME to a folder that you can write.",
            AoIWarning,
            stacklevel=2,
        )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. A folder that is made for this is removed if it stays empty."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by a run that is still going: wait for it, or name a new one."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def _is_temporary(path: Path) -> bool:
    """Whether this is the lock, or the draft of a file whose writer was killed."""
    return path.name == _LOCK or path.match(".*.tmp")


def _has_learned(folder: Path) -> bool:
    return (folder / runs.POLICY).exists() or (folder / runs.RESULTS).exists()


def _set_aside(folder: Path) -> Path | None:
    """Move what an unfinished run learned to a new folder in ``earlier/``, and return that."""
    if not _has_learned(folder):
        shutil.rmtree(folder / runs.TENSORBOARD, ignore_errors=True)
        return None
    number = 1
    while (folder / runs.EARLIER / f"{number:03}").exists():
        number += 1
    earlier = folder / runs.EARLIER / f"{number:03}"
    earlier.mkdir(parents=True)
    for name in _SETTINGS:
        with suppress(FileNotFoundError):
            shutil.copy(folder / name, earlier)
    _move(_OUTPUT, folder, earlier)
    return earlier


def _restore(folder: Path, earlier: Path | None) -> None:
    """Undo ``_set_aside`` and the new settings, after a run that learned nothing."""
    shutil.rmtree(folder / runs.TENSORBOARD, ignore_errors=True)
    if earlier:
        _move((*_OUTPUT, *_SETTINGS), earlier, folder)
        with suppress(OSError):
            earlier.rmdir()
            earlier.parent.rmdir()
    elif not (folder / runs.EARLIER).exists():
        for name in _SETTINGS:
            (folder / name).unlink(missing_ok=True)


def _move(names: tuple[str, ...], source: Path, target: Path) -> None:
    """Move those of the named files that exist."""
    for name in names:
        with suppress(FileNotFoundError):
            (source / name).replace(target / name)
