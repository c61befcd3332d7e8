"""Counting the slots that a task's envs play, and the regret of the actions taken in them.

The task's own counter counts in memory, and deep copies of an env share it. Forking or pickling an
env, as a vector env with subprocesses does, makes a copy of the counter. A copy appends to two
files in the original's temporary folder, which are named after its process:

- ``copies/PID.slots`` grows by a byte for each slot, so that its size is the count.
- ``copies/PID.actions`` has a float32 row for each action: the action, the steps that its episode
  has had if there is a horizon, and then its observation.
"""

import math
import os
import shutil
import tempfile
import threading
import time
import warnings
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import AoIWarning, ConvergenceError, InputError
from aoi_gym.exact.scorer import Scorer
from aoi_gym.exact.solving import regret
from aoi_gym.mdp.playing.batch import StepCallback
from aoi_gym.views.base import View

# Regret is computed for about this many actions at once, since each call has a fixed cost.
_CHUNK = 16_384
# Once a file of actions is larger than this, the regret is given up.
_MAX_ACTION_BYTES = 64_000_000
_REGRET_UNKNOWN = "regret-unknown"


class StepCounter:
    """The count of one task. ``seconds`` is the time that it has spent on regret."""

    def __init__(self, scorer: Scorer) -> None:
        self.seconds = 0.0
        self.objective = scorer.objective
        self.horizon = scorer.objective.horizon
        self.limited = tuple(scorer.objective.limits)
        self._scorer = scorer
        self._view = scorer.view
        self._slots = 0
        # NaN once it cannot be known.
        self._regret = 0.0
        # The observations, actions and steps before them, whose regret is not in that sum yet.
        self._pending: list[tuple[Floats, Ints, Ints]] = []
        self._num_pending = 0
        self._lock = threading.Lock()
        self._owner_pid = os.getpid()
        self._folder = Path(tempfile.mkdtemp(prefix="aoi-gym-"))
        # The first copy that counts makes this. Until then, reading the count is quick.
        self._copies = self._folder / "copies"
        weakref.finalize(self, _remove_folder, self._folder, self._owner_pid)

    def callback_for(self, view: View) -> StepCallback:
        """What an env calls at each step. Actions in another problem have no regret in this one."""
        return self._count if view is self._view else self._count_without_regret

    @property
    def slots(self) -> int:
        """The slots played so far. A copy does not see those that the original counted later."""
        if not os.access(self._copies, os.F_OK):
            return self._slots
        return self._slots + sum(path.stat().st_size for path in self._copies.glob("*.slots"))

    def regret(self) -> float | None:
        """The sum over all actions so far, or None if it is not known exactly."""
        if (self._folder / _REGRET_UNKNOWN).exists():
            return None
        total = self._regret + self._pending_regret()
        row_width = 2 + len(self._view.columns)
        for path in self._copies.glob("*.actions"):
            entries = np.fromfile(path, np.float32)
            if len(entries) % row_width:
                # The process was killed as it wrote.
                return None
            rows = entries.reshape(-1, row_width)
            for chunk in np.array_split(rows, len(rows) // _CHUNK + 1):
                total += self._regret_of(chunk[:, 2:].copy(), *chunk[:, :2].T.astype(int))
        return None if math.isnan(total) else float(total)

    def next_number(self, name: str) -> int:
        """0 at the first call with this name, in any process, then 1, and so on."""
        return max(self._append(name, bytes(1)) - 1, 0)

    def close(self) -> None:
        """Remove the folder, and with it what the copies counted."""
        _remove_folder(self._folder, self._owner_pid)

    def __deepcopy__(self, memo: Any) -> "StepCounter":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """What is unpickled is a copy, even in this process."""
        return vars(self) | {"_owner_pid": None, "_lock": None, "_pending": []}

    def _count(self, observations: Floats, actions: Ints, slots: int, elapsed: Any = None) -> None:
        if self.horizon and (elapsed is None or np.max(elapsed) >= self.horizon):
            # The env does not keep to the task's episodes.
            self._give_up_regret()
        elapsed = np.full(len(actions), 0 if elapsed is None else elapsed)
        if os.getpid() != self._owner_pid:
            self._count_in_files(observations, actions, slots, elapsed)
            return
        with self._lock:
            self._slots += slots
            if math.isnan(self._regret):
                return
            self._num_pending += len(actions)
            if self._num_pending <= _CHUNK:
                # The agent may hold these observations too, and change them.
                self._pending.append((observations.copy(), actions, elapsed))
            else:
                self._regret += self._pending_regret() + self._regret_of(
                    observations, actions, elapsed
                )
                self._pending.clear()
                self._num_pending = 0

    def _count_in_files(
        self, observations: Floats, actions: Ints, slots: int, elapsed: Ints
    ) -> None:
        with suppress(FileExistsError, FileNotFoundError):
            self._copies.mkdir()
        self._append(f"copies/{os.getpid()}.slots", bytes(slots))
        if not math.isnan(self._regret):
            rows = np.column_stack([actions, elapsed, observations]).astype(np.float32)
            size = self._append(f"copies/{os.getpid()}.actions", rows.tobytes())
            if size > _MAX_ACTION_BYTES:
                self._give_up_regret()

    def _count_without_regret(self, *step: Any) -> None:
        self._give_up_regret()
        self._count(*step)

    def _give_up_regret(self) -> None:
        if not math.isnan(self._regret):
            self._regret = math.nan
            self._append(_REGRET_UNKNOWN, b"")

    def _append(self, name: str, content: bytes) -> int:
        """Add to a file at once, since a worker may be killed at any step, and return its size."""
        try:
            with (self._folder / name).open("ab", buffering=0) as file:
                if file.write(content) < len(content):
                    raise OSError(f"The steps cannot be counted, as {self._folder} is full.")
                return file.tell()
        except FileNotFoundError:
            note = "This env's task has ended, or is on another machine: its steps are not counted."
            warnings.warn(note, AoIWarning, stacklevel=1)
            return 0

    def _pending_regret(self) -> float:
        if not self._pending:
            return 0.0
        return self._regret_of(*map(np.concatenate, zip(*self._pending, strict=True)))

    def _regret_of(self, observations: Floats, actions: Ints, elapsed: Ints) -> float:
        """Their sum, or NaN if the problem has no exact regret."""
        started = time.perf_counter()
        try:
            steps_left = self.horizon and self.horizon - elapsed
            return regret(self._scorer, observations, actions, steps_left=steps_left).sum()
        except (InputError, ConvergenceError):
            return math.nan
        finally:
            self.seconds += time.perf_counter() - started


def _remove_folder(folder: Path, owner_pid: int) -> None:
    # A forked process inherits the finalizer that calls this.
    if os.getpid() == owner_pid:
        shutil.rmtree(folder, ignore_errors=True)
