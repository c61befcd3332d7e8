"""Every state that a model can reach, with every way in which a step from it can end.

``step`` is called again and again with a chance that takes each outcome in turn. For speed the
results are checked a chunk at a time. If one is wrong, the states are gone through again with
``CheckedModel``, which names the mistake.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.chance import Chance, EndlessDrawsError, EveryPath
from aoi_gym.mdp.checked_model import LARGEST, CheckedModel, is_immutable
from aoi_gym.mdp.growth import growing_part, progress_bar
from aoi_gym.mdp.model import Model
from aoi_gym.mdp.repeatable import Repeats

MAX_STATES = 500_000
MAX_OUTCOMES, MAX_STEP_OUTCOMES = 20_000_000, 100_000
# Of a state written out. A state that keeps its history would fill the memory long before the rest.
MAX_STATE_LETTERS = 10_000
# An env waits for no more than this many outcomes to be listed.
QUICK_OUTCOMES = 500_000
_CHUNK = 8192
# In a small model, stray randomness has few states to show in, so each is asked many times.
_SMALL_OUTCOMES, _SMALL_REPEATS = 1000, 128


class TransitionTable(NamedTuple):
    """The outcomes of state s and action a are those from ``firsts[s·A + a]`` to the next first.

    State 0 is the start. A masked action has no outcomes.
    """

    observations: Floats
    masks: Bools
    firsts: Ints
    targets: Ints
    probabilities: Floats
    costs: Floats


class Enumeration:
    """A model's table, listed when first asked for. A listing that was cut short goes on."""

    def __init__(self, checked: CheckedModel) -> None:
        self.checked = checked
        self.states = [checked.start.state]
        self.numbers = {checked.start.state: 0}
        self._table: TransitionTable | None = None
        self._chunks: list[TransitionTable] = []
        self._done = self._outcomes = 0
        self._refusal: TooLargeError | None = None

    def table(self) -> TransitionTable:
        """The whole table. Raises ``TooLargeError`` past the limits."""
        with progress_bar(self.checked.name) as show:
            while self._table is None:
                self._advance()
                show(self._done, len(self.states))
        return self._table

    def table_if_quick(self) -> TransitionTable | None:
        """The table if it is listed already, or is quick to list."""
        try:
            while self._table is None and self._outcomes <= QUICK_OUTCOMES:
                self._advance()
        except TooLargeError:
            return None
        return self._table

    def _advance(self) -> None:
        if self._refusal:
            raise self._refusal
        try:
            self._check_size()
            with _no_collection():
                chunk = self._checked_chunk()
        except TooLargeError as error:
            self._refusal, self._chunks, self.states, self.numbers = error, [], [], {}
            raise
        self._chunks.append(chunk._replace(firsts=chunk.firsts + self._outcomes))
        self._done += len(chunk.masks)
        self._outcomes += len(chunk.targets)
        if self._done == len(self.states):
            whole = TransitionTable(*map(np.concatenate, zip(*self._chunks, strict=True)))
            self._table = whole._replace(firsts=np.append(whole.firsts, self._outcomes))
            self._chunks = []

    def _checked_chunk(self) -> TransitionTable:
        checked, repeats = self.checked, Repeats(self.checked)
        marks = repeats.marks()
        plain = is_immutable(self.states[self._done]) and is_immutable(self.states[-1])
        try:
            chunk = self._expand(self._done, checked.model.step if plain else self._careful_step)
        except TooLargeError:
            raise
        except Exception:
            self._expand(0, self._careful_step, until=len(self.states))
            raise
        states, drew = self.states[self._done : self._done + len(chunk.masks)], repeats.marks()
        if drew != marks:
            for state, mask in zip(states, chunk.masks, strict=True):
                repeats.check(state, mask, watch=True)
        small = self._outcomes + len(chunk.targets) < _SMALL_OUTCOMES
        count = _SMALL_REPEATS if small else 2 if self._done else 4
        for place in np.linspace(len(states) - 1, 0, count).astype(int):
            repeats.check(states[place], chunk.masks[place])
        return chunk

    def _careful_step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        place, cost = self.checked.step(state, action, chance)
        return place.state, cost

    def _expand(
        self, at: int, step: Callable[..., tuple[Any, float]], until: int = 0
    ) -> TransitionTable:
        """List the states from ``at`` on: up to ``until``, or else for one chunk."""
        model, states, numbers = self.checked.model, self.states, self.numbers
        allowed, observe, actions = model.allowed, model.observe, range(len(self.checked.actions))
        seen, masks, firsts, probabilities, costs = [], [], [], [], []
        targets: list[int] = []
        chance, outcomes = EveryPath(), range(MAX_STEP_OUTCOMES)
        no_draws = chance.replay
        # With few outcomes in a state, calling the default would be much of the work.
        every = allowed(states[0]) if type(model).allowed is Model.allowed else None
        others, path = chance.others, chance.path
        while at < until if until else at < len(states) and len(targets) < _CHUNK:
            state, at = states[at], at + 1
            mask = every or allowed(state)
            masks.append(mask)
            seen.append(observe(state))
            for action in actions:
                firsts.append(len(targets))
                if not mask[action]:
                    continue
                path.clear()
                chance.replay, chance.probability, chance.certain = no_draws, 1.0, 0
                for _ in outcomes:
                    try:
                        after, cost = step(state, action, chance)
                    except EndlessDrawsError as error:
                        raise self._too_large(state, action, str(error)) from None
                    number = numbers.get(after)
                    if number is None:
                        number = numbers[after] = len(states)
                        states.append(after)
                    targets.append(number)
                    costs.append(cost)
                    probabilities.append(chance.probability)
                    if not others:
                        break
                    depth, outcome, chance.probability = others.pop()
                    del path[depth:]
                    path.append(outcome)
                    chance.replay = iter(path)
                else:
                    raise self._too_large(
                        state,
                        action,
                        f"step draws without end, or has over {MAX_STEP_OUTCOMES:,} outcomes: "
                        "make fewer draws, as one choose in place of many flips.",
                    )
        with np.errstate(over="ignore"):
            # Adding 0 turns −0.0 into 0.0, since observations are looked up by their bits.
            observations = _rows(seen, len(self.checked.start.observation), np.float32) + 0
        chunk = TransitionTable(
            observations,
            _rows(masks, len(actions), bool),
            np.fromiter(firsts, np.int32, len(firsts)),
            np.fromiter(targets, np.int32, len(targets)),
            np.fromiter(probabilities, float, len(targets)),
            np.fromiter(costs, float, len(targets)),
        )
        finite = np.isfinite(chunk.costs).all() and np.abs(observations).max() <= LARGEST
        if not (finite and chunk.masks.any(axis=1).all()):
            raise _unchecked()
        return chunk

    def _too_large(self, state: Any, action: int, cause: str) -> TooLargeError:
        named = cause.startswith(self.checked.name)
        return TooLargeError(cause if named else f"{self.checked.where(state, action)}: {cause}")

    def _check_size(self) -> None:
        if len(self.states) > MAX_STATES:
            limit = f"{MAX_STATES:,} states"
        elif self._outcomes > MAX_OUTCOMES:
            limit = f"{MAX_OUTCOMES:,} outcomes"
        elif len(repr(self.states[-1])) > MAX_STATE_LETTERS:
            limit = f"{MAX_STATE_LETTERS:,} characters in a state"
        else:
            return
        # The last chunk may have been where the newest state was found.
        chunk, actions = self._chunks[-1:], len(self.checked.actions)
        where = self.checked.name
        if chunk:
            outcome = self._outcomes - len(chunk[0].targets) + chunk[0].targets.argmax()
            pair = int(np.searchsorted(chunk[0].firsts, outcome, "right")) - 1
            state = self.states[self._done - len(chunk[0].masks) + pair // actions]
            where = self.checked.where(state, pair % actions)
        raise TooLargeError(
            f"{where}: the listing passes the limit of {limit}, and {growing_part(self.states)} "
            "still grows: clip it, as min(value, cap) does, or lower the caps."
        )


def _rows(rows: list[Any], width: int, kind: Any) -> np.ndarray:
    if set(map(len, rows)) != {width}:
        raise _unchecked()
    return np.fromiter(chain.from_iterable(rows), kind, len(rows) * width).reshape(-1, width)


def _unchecked() -> InputError:
    """This is seen only if the mistake is not made again when ``CheckedModel`` looks for it."""
    return InputError("The model answers differently when asked again: let it keep no memory.")


@contextmanager
def _no_collection() -> Iterator[None]:
    """Python would search the new states for cycles again and again, for a tenth of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
