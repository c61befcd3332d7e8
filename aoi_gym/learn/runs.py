"""A run's folder."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

from aoi_gym import __version__
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.adapters.policy import as_policy
from aoi_gym.exact.problems import problem_to_dict, view_of
from aoi_gym.files import read_document, write_document
from aoi_gym.learn.loop import CurvePoint, Run, Settings
from aoi_gym.learn.policies.storage import read_policy, storable, write_policy
from aoi_gym.solution import Policy

VERSION = 2
PROGRESS = "unfinished.json"
_PACKAGES = "numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3", "sb3-contrib"


def load_policy(run: str | Path) -> Policy:
    """The policy in a run folder, or in a ``policy.npz``. It needs NumPy alone, and no pickle."""
    if Path(run).is_file():
        return read_policy(Path(run))
    load_settings(run)
    path = Path(run) / "policy.npz"
    if not path.exists() and (kept := sorted(Path(run).glob("earlier/*/policy.npz"))):
        raise InputError(f"{path} is missing, as the run began again: give {kept[-1].parent}.")
    policy = read_policy(path)
    if not is_finished(Path(run)):
        note = f"The run in {run} is unfinished: this is the policy that it saved last."
        warnings.warn(note, AoIWarning, stacklevel=2)
    return policy


def is_finished(folder: Path) -> bool:
    """Whether the agent returned, rather than being stopped, killed, or still at work."""
    path = folder / "results.json"
    if not path.exists():
        return False
    try:
        return not read_document(path, "aoi-gym-results", VERSION).get("interrupted")
    except InputError:
        # The policy does not depend on this file, and a run in doubt must not be replaced.
        return True


def load_settings(run: str | Path) -> dict[str, Any]:
    """A run's settings as plain data, so that no code is imported for them."""
    path = Path(run) / "settings.json"
    if not path.is_file():
        raise InputError(
            f"{run} is not a run folder, as it has no settings.json: "
            "give the folder that aoi-gym train wrote."
        )
    content = read_document(path, "aoi-gym-run", VERSION)
    problem = content.get("system")
    if not isinstance(problem, dict):
        raise InputError(f"{path} is damaged, as it describes no system: restore it.")
    _check_types(path, content, {"columns": list, "actions": list})
    _check_types(path, problem, {"model": str, "fields": dict, "attributes": dict})
    return content


def _check_types(path: Path, content: dict[str, Any], types: dict[str, type]) -> None:
    for key, expected_type in types.items():
        if key in content and not isinstance(content[key], expected_type):
            raise InputError(f"{path} is damaged, as {key} is {content[key]!r:.60}: restore it.")


def load_results(folder: Path) -> dict[str, Any] | None:
    """A run's results as plain data, or None if it has none yet."""
    path = folder / "results.json"
    return read_document(path, "aoi-gym-results", VERSION) if path.exists() else None


def versions() -> dict[str, str]:
    found = {"aoi-gym": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def settings_to_dict(settings: Settings) -> dict[str, Any]:
    return {
        "system": problem_to_dict(settings.system),
        "agent": settings.agent,
        "seed": settings.seed,
        "steps": settings.steps,
    }


def run_to_dict(run: Run) -> dict[str, Any]:
    curve = [point._asdict() for point in run.curve]
    done = {"steps_done": run.curve[-1].steps, "interrupted": run.interrupted}
    done |= {
        name: getattr(run, name)
        for name in ("steps_used", "over_budget", "learning_regret", "fallback_share")
    }
    return run.result.as_dict() | done | {"seconds": run.seconds, "curve": curve}


def unused_folder(settings: Settings, parent: Path) -> Path:
    """A new name for a run, from its agent and the time."""
    agent = "".join(letter if letter.isalnum() else "-" for letter in settings.agent)
    stem = f"{agent}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (parent / (stem if number == 1 else f"{stem}-{number}") for number in count(1))
    return next(name for name in names if not name.exists())


def save_progress(folder: Path, settings: Settings, steps: int, policy: Any) -> bool:
    """Keep the policy so far, if it can be stored. The run reads as unfinished until its end."""
    if stored := storable(settings.system, as_policy(view_of(settings.system), policy)):
        write_policy(folder / "policy.npz", stored)
        write_document(folder / PROGRESS, "aoi-gym-progress", VERSION, {"steps_done": steps})
    return stored is not None


def finish_run(folder: Path, run: Run, extra: dict[str, Any]) -> None:
    policy = storable(run.settings.system, run.policy)
    if policy is None:
        warnings.warn(
            "The policy has memory, samples its actions, or has too many states for a table, "
            "so the run has no policy.npz.",
            AoIWarning,
            stacklevel=2,
        )
        (folder / "policy.npz").unlink(missing_ok=True)
    else:
        write_policy(folder / "policy.npz", policy)
    write_document(folder / "results.json", "aoi-gym-results", VERSION, run_to_dict(run) | extra)
    (folder / PROGRESS).unlink(missing_ok=True)


@contextmanager
def tensorboard_log(folder: Path | None) -> Iterator[Callable[[CurvePoint], None]]:
    """A function that logs each point of the curve."""
    if folder is None or find_spec("tensorboard") is None:
        if folder:
            note = "The run has no TensorBoard log: that needs the extra 'train'."
            warnings.warn(note, AoIWarning, stacklevel=3)
        yield lambda point: None
        return
    from tensorboard.compat.proto import event_pb2, summary_pb2
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    writer = EventFileWriter(str(folder / "tensorboard"))

    def log(point: CurvePoint) -> None:
        summary = summary_pb2.Summary()
        for name, value in point._asdict().items():
            if name != "steps" and value is not None:
                summary.value.add(tag=f"exact/{name}", simple_value=value)
        writer.add_event(event_pb2.Event(wall_time=time.time(), step=point.steps, summary=summary))
        writer.flush()

    try:
        yield log
    finally:
        writer.close()
