"""Reading and writing the files in a run's folder. ``docs/files.md`` describes them."""

import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aoi_gym import __version__
from aoi_gym.adapters.policy import as_policy
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.problems import keywords_of
from aoi_gym.files import read_document, write_document
from aoi_gym.learn.loop import CurvePoint, Run, Settings
from aoi_gym.learn.policies.storage import read_policy, storable, write_policy
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.solution import Policy
from aoi_gym.stored_problems import problem_to_dict

VERSION = 3
SETTINGS = "settings.json"
RESULTS = "results.json"
PROGRESS = "unfinished.json"
POLICY = "policy.npz"
PROBLEM = "problem.npz"
FIGURE = "figure.png"
TENSORBOARD = "tensorboard"
EARLIER = "earlier"

_PACKAGES = ("numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3", "sb3-contrib")


def load_policy(run: str | Path) -> Policy:
    """Load the policy that a run learned.

    It needs neither torch nor the run's model, and runs no stored code.

    Args:
        run: A folder written by ``train``, or a ``policy.npz`` file.

    Returns:
        A policy, which ``evaluate`` takes. Call it on observations of shape (n, d). If the run is
        unfinished, it is the policy that was saved last, and there is an ``AoIWarning``.

    Raises:
        InputError: If the run has no policy, is damaged, or is from a newer release.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=0.8, mu=0.8, age_cap=20)
        >>> run = aoi_gym.train(system, "tabular", steps=2000, out="runs/example")
        >>> policy = aoi_gym.load_policy("runs/example")
        >>> cost = aoi_gym.evaluate(system, policy).average_cost
        >>> abs(cost - run.result.average_cost) < 1e-9
        True
    """
    folder = Path(run)
    if folder.is_file():
        return read_policy(folder)
    # This names the mistake if the folder is no run's.
    settings = load_settings(folder)
    path = folder / POLICY
    earlier_policies = sorted(folder.glob(f"{EARLIER}/*/{POLICY}"))
    if earlier_policies and not path.exists():
        latest = earlier_policies[-1].parent
        raise InputError(f"{path} is missing, as the run began again: give {latest}.")
    policy = read_policy(path)
    if isinstance(policy, LookupPolicy):
        # In version 1, this agent's policy was such a table.
        policy.is_whole = settings.get("agent") == "tabular"
    if not is_finished(folder):
        note = f"The run in {run} is unfinished: this is the policy that it saved last."
        warnings.warn(note, AoIWarning, stacklevel=2)
    return policy


def load_settings(run: str | Path) -> dict[str, Any]:
    """A run's settings as plain data, so that no code is imported for them."""
    path = Path(run) / SETTINGS
    if not path.is_file():
        raise InputError(
            f"{run} is not a run folder, as it has no {SETTINGS}: "
            "give the folder that aoi-gym train wrote."
        )
    content = read_document(path, "aoi-gym-run", VERSION)
    problem = content.get("system")
    if not isinstance(problem, dict):
        raise InputError(f"{path} is damaged, as it describes no system: restore it.")
    _check_types(path, content, {"columns": list, "actions": list, "objective": dict})
    _check_types(path, problem, {"model": str, "fields": dict, "attributes": dict})
    # Before version 3, a run had its problem's own objective.
    objective = content.setdefault("objective", {})
    _check_types(path, objective, {"limits": dict})
    for name in objective.keys() - {"discount", "horizon", "limits"}:
        raise InputError(f"{path} is damaged, as its objective has {name!r:.60}: restore it.")
    return content


def stored_objective(settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords in a run's settings. JSON holds infinity as text."""

    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: restored(each) for name, each in value.items()}
        return math.inf if value == "inf" else value

    return restored(settings["objective"])


def _check_types(path: Path, content: dict[str, Any], types: dict[str, type]) -> None:
    for key, expected_type in types.items():
        if key in content and not isinstance(content[key], expected_type):
            raise InputError(f"{path} is damaged, as {key} is {content[key]!r:.60}: restore it.")


def load_results(folder: Path) -> dict[str, Any] | None:
    """A run's results as plain data, or None if it has none yet."""
    path = folder / RESULTS
    return read_document(path, "aoi-gym-results", VERSION) if path.exists() else None


def is_finished(folder: Path) -> bool:
    """Whether the agent returned, rather than being stopped, killed, or still at work."""
    try:
        results = load_results(folder)
    except InputError:
        # The policy does not depend on this file, and a run that may have finished must be kept.
        return True
    return results is not None and not results.get("interrupted")


def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages on which a result depends."""
    installed = {"aoi-gym": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            installed[package] = metadata.version(package)
    return installed


def settings_to_dict(settings: Settings) -> dict[str, Any]:
    return {
        "system": problem_to_dict(settings.system),
        "objective": keywords_of(settings.scorer),
        "agent": settings.agent,
        "seed": settings.seed,
        "steps": settings.steps,
    }


def run_to_dict(run: Run) -> dict[str, Any]:
    """The final evaluation, and how the training went."""
    return run.result.as_dict() | {
        "steps_done": run.curve[-1].steps,
        "interrupted": run.interrupted,
        "steps_used": run.steps_used,
        "over_budget": run.over_budget,
        "learning_regret": run.learning_regret,
        "fallback_share": run.fallback_share,
        "seconds": run.seconds,
        "curve": [point.as_dict(run.result._cost_key) for point in run.curve],
    }


def unused_folder(settings: Settings, parent: Path) -> Path:
    """A new name for a run, from its agent and the time."""
    agent = "".join(letter if letter.isalnum() else "-" for letter in settings.agent)
    stem = f"{agent}-{time.strftime('%Y%m%d-%H%M%S')}"
    folder = parent / stem
    number = 1
    while folder.exists():
        number += 1
        folder = parent / f"{stem}-{number}"
    return folder


def write_settings(folder: Path, settings: Settings) -> None:
    content = settings_to_dict(settings) | {
        "columns": settings.view.columns,
        "actions": settings.view.actions,
        "versions": versions(),
    }
    if isinstance(settings.system, TableModel):
        # This import loads the readers of envs, which no other run needs.
        from aoi_gym.imported.storage import write_table

        write_table(folder / PROBLEM, settings.system)
    write_document(folder / SETTINGS, "aoi-gym-run", VERSION, content)


def save_progress(folder: Path, settings: Settings, steps: int, policy: Any) -> bool:
    """Save the policy so far, and return whether it could be stored."""
    stored_policy = storable(settings.scorer, as_policy(settings.view, policy))
    if stored_policy is None:
        return False
    write_policy(folder / POLICY, stored_policy)
    write_document(folder / PROGRESS, "aoi-gym-progress", VERSION, {"steps_done": steps})
    return True


def finish_run(folder: Path, run: Run, extra: dict[str, Any]) -> None:
    """Save the final policy and the results, with the keys of ``extra`` added."""
    stored_policy = storable(run.settings.scorer, run.policy)
    if stored_policy is None:
        warnings.warn(
            "The policy has memory, samples its actions, or has too many states for a table, "
            f"so the run has no {POLICY}.",
            AoIWarning,
            stacklevel=2,
        )
        (folder / POLICY).unlink(missing_ok=True)
    else:
        write_policy(folder / POLICY, stored_policy)
    write_document(folder / RESULTS, "aoi-gym-results", VERSION, run_to_dict(run) | extra)
    (folder / PROGRESS).unlink(missing_ok=True)


@contextmanager
def tensorboard_log(
    folder: Path | None, cost_key: str = "average_cost"
) -> Iterator[Callable[[CurvePoint], None]]:
    """Yields a function that logs a point of the curve. With no folder, it does nothing."""
    if folder is None or find_spec("tensorboard") is None:
        if folder:
            note = "The run has no TensorBoard log: that needs the extra 'train'."
            warnings.warn(note, AoIWarning, stacklevel=3)
        yield lambda point: None
        return
    # torch's SummaryWriter would import torch, which takes seconds, for agents that do not use it.
    from tensorboard.compat.proto import event_pb2, summary_pb2
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    writer = EventFileWriter(str(folder / TENSORBOARD))

    def log(point: CurvePoint) -> None:
        summary = summary_pb2.Summary()
        for name, value in point.as_dict(cost_key).items():
            if name != "steps" and value is not None:
                summary.value.add(tag=f"exact/{name}", simple_value=value)
        writer.add_event(event_pb2.Event(wall_time=time.time(), step=point.steps, summary=summary))
        writer.flush()

    try:
        yield log
    finally:
        writer.close()
