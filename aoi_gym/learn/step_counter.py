"""Counting the slots that a task's envs play, and the regret of the actions taken in them.

An env may be copied, or moved to another process, and its meter goes with it. A copy in the same
process shares the one tally. Any other process keeps its tally in a file, which the first reads.
"""

import math
import os
import shutil
import tempfile
import threading
import time
import uuid
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError, InputError
from aoi_gym.exact.problems import Problem
from aoi_gym.exact.regrets import regret

# Actions wait to be priced until there are this many, since each call has a fixed cost.
_CHUNK = 16_384
# A tally is these three numbers, and then a row for each action that waits and its observation.
_SLOTS, _REGRET, _WAITING, _ROWS = range(4)

_METERS: "weakref.WeakValueDictionary[str, StepCounter]" = weakref.WeakValueDictionary()


class StepCounter:
    """An env's ``on_step``. ``seconds`` is the time that it has spent on regret."""

    _rows: Floats | None

    def __init__(self, problem: Problem, key: str | None = None) -> None:
        self.problem, self.seconds = problem, 0.0
        self._key = key or str(Path(tempfile.gettempdir(), f"aoi-gym-{uuid.uuid4().hex}"))
        self._guest, self._shared = key is not None, False
        self._begin()
        _METERS[self._key] = self

    def __call__(self, observations: Floats, actions: Ints, slots: int) -> None:
        with self._lock:
            if self._rows is None:
                self._rows = self._open(observations.shape[1])
            head, rows = self._head, self._rows
            head[_SLOTS] += slots
            first = int(head[_WAITING])
            last = first + len(actions)
            if last <= _CHUNK:
                rows[first:last, 0], rows[first:last, 1:] = actions, observations
                head[_WAITING] = last
            elif not math.isnan(head[_REGRET]):
                waiting = self._price(rows[:first, 1:], rows[:first, 0])
                head[_WAITING] = 0
                head[_REGRET] += waiting + self._price(observations, actions)

    @property
    def slots(self) -> int:
        return int(sum(tally[_SLOTS] for tally in self._tallies()))

    def regret(self) -> float | None:
        """The sum over all actions so far, or None if the problem has no exact regret."""
        total = 0.0
        for tally in self._tallies():
            rows = tally[_ROWS:].reshape(_CHUNK, -1)[: int(tally[_WAITING])]
            total += tally[_REGRET] + (self._price(rows[:, 1:], rows[:, 0]) if len(rows) else 0)
        return None if math.isnan(total) else float(total)

    def give_up_regret(self) -> None:
        self._head[_REGRET] = math.nan

    def __reduce__(self) -> tuple[Any, ...]:
        self._share()
        return _meter_of, (self.problem, self._key)

    def __deepcopy__(self, memo: Any) -> "StepCounter":
        return self

    def _begin(self) -> None:
        self._lock = threading.Lock()
        self._rows = None
        self._tally = np.zeros(_ROWS)
        # Single entries are quicker through a memoryview.
        self._head: Any = self._tally.data

    def _open(self, width: int) -> Floats:
        size, folder = _ROWS + _CHUNK * (1 + width), Path(self._key)
        tally = np.zeros(size)
        if self._guest and folder.is_dir():
            draft = folder / uuid.uuid4().hex
            tally = np.asarray(np.memmap(draft, float, "w+", shape=size))
            draft.rename(draft.with_suffix(".tally"))
        tally[:_ROWS] = self._tally
        self._tally, self._head = tally, tally.data
        return tally[_ROWS:].reshape(_CHUNK, -1)

    def _tallies(self) -> list[Floats]:
        files = Path(self._key).glob("*.tally") if self._shared else ()
        return [self._tally, *(np.memmap(path, float, "r") for path in files)]

    def _price(self, observations: Floats, actions: Floats | Ints) -> float:
        if not len(actions):
            return 0.0
        started = time.perf_counter()
        try:
            return regret(self.problem, observations.astype(np.float32), actions.astype(int)).sum()
        except (InputError, ConvergenceError):
            return math.nan
        finally:
            self.seconds += time.perf_counter() - started

    def _share(self) -> None:
        if not (self._shared or self._guest):
            Path(self._key).mkdir(mode=0o700)
            weakref.finalize(self, _remove, self._key, os.getpid())
            self._shared = True


def _meter_of(problem: Problem, key: str) -> StepCounter:
    return _METERS.get(key) or StepCounter(problem, key)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _before_fork() -> None:
    for meter in list(_METERS.values()):
        meter._share()


def _after_fork() -> None:
    for meter in list(_METERS.values()):
        meter._guest, meter._shared = True, False
        meter._begin()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
