"""Every state that a model can reach, with every way in which a step from it can end.

``step`` is called again and again with a chance that takes each outcome in turn. For speed the
results are checked a chunk at a time. If one is wrong, the states are gone through again with
``Checked``, which names the mistake.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.chance import Chance, EndlessDrawsError, EveryPath
from aoi_gym.mdp.checked import Checked, is_immutable
from aoi_gym.mdp.repeatable import Repeats

MAX_STATES = 500_000
MAX_OUTCOMES, MAX_STEP_OUTCOMES = 20_000_000, 100_000
# Of a state written out. A state that keeps its history would fill the memory long before the rest.
MAX_STATE_LETTERS = 10_000
# An env waits for no more than this many outcomes to be listed.
QUICK_OUTCOMES = 500_000
_CHUNK = 8192
_FIRST_REPEATS, _LATER_REPEATS = 128, 2


class Table(NamedTuple):
    """The outcomes of state s and action a are those from ``firsts[s·A + a]`` to the next first.

    State 0 is the start. A masked action has no outcomes.
    """

    observations: Floats
    masks: Bools
    firsts: Ints
    targets: Ints
    probabilities: Floats
    costs: Floats


class Listing:
    """A model's table, listed when first asked for. A listing that was cut short goes on."""

    def __init__(self, checked: Checked) -> None:
        self.checked = checked
        self.states = [checked.start.state]
        self.numbers = {checked.start.state: 0}
        self._table: Table | None = None
        self._chunks: list[Table] = []
        self._done = self._outcomes = 0
        self._refusal: TooLargeError | None = None

    def table(self) -> Table:
        """The whole table. Raises ``TooLargeError`` past the limits."""
        with _progress(self.checked.name) as show:
            while self._table is None:
                self._advance()
                show(self._done, len(self.states))
        return self._table

    def table_so_far(self) -> Table | None:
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
            chunk = self._checked_chunk()
        except TooLargeError as error:
            self._refusal, self._chunks, self.states, self.numbers = error, [], [], {}
            raise
        self._chunks.append(chunk._replace(firsts=chunk.firsts + self._outcomes))
        self._done += len(chunk.masks)
        self._outcomes += len(chunk.targets)
        if self._done == len(self.states):
            whole = Table(*map(np.concatenate, zip(*self._chunks, strict=True)))
            self._table = whole._replace(firsts=np.append(whole.firsts, self._outcomes))
            self._chunks = []

    def _checked_chunk(self) -> Table:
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
        count = _LATER_REPEATS if self._done else _FIRST_REPEATS
        for place in np.linspace(len(states) - 1, 0, count).astype(int):
            repeats.check(states[place], chunk.masks[place])
        return chunk

    def _careful_step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        place, cost = self.checked.step(state, action, chance)
        return place.state, cost

    def _expand(self, at: int, step: Callable[..., tuple[Any, float]], until: int = 0) -> Table:
        """List the states from ``at`` on: up to ``until``, or else for one chunk."""
        model, states, numbers = self.checked.model, self.states, self.numbers
        allowed, observe, actions = model.allowed, model.observe, range(len(self.checked.actions))
        seen, masks, firsts, probabilities, costs = [], [], [], [], []
        targets: list[int] = []
        chance, outcomes = EveryPath(), range(MAX_STEP_OUTCOMES)
        others = chance.others
        while at < until if until else at < len(states) and len(targets) < _CHUNK:
            state, at = states[at], at + 1
            mask = allowed(state)
            masks.append(mask)
            seen += (observe(state),)
            for action in actions:
                firsts.append(len(targets))
                if not mask[action]:
                    continue
                chance.path, chance.probability, chance.certain = (), 1.0, 0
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
                    chance.path, chance.probability = others.pop()
                    chance.replay = iter(chance.path)
                else:
                    raise self._too_large(
                        state,
                        action,
                        f"step draws without end, or has over {MAX_STEP_OUTCOMES:,} outcomes: "
                        "make fewer draws, as one choose in place of many flips.",
                    )
        with np.errstate(over="ignore"):
            # Adding 0 turns −0.0 into 0.0, since observations are looked up by their bits.
            observations = np.array(seen, np.float32) + np.float32(0)
        chunk = Table(
            observations,
            np.array(masks, bool),
            np.array(firsts, np.int32),
            np.array(targets, np.int32),
            np.array(probabilities, float),
            np.array(costs, float),
        )
        shapes = chunk.observations.shape[1:], chunk.masks.shape[1:], chunk.costs.shape[1:]
        finite = np.isfinite(chunk.costs).all() and np.isfinite(observations).all()
        fits = shapes == ((self.checked.width,), (len(actions),), ())
        if not (finite and fits and chunk.masks.any(axis=1).all()):
            raise InputError(f"{self.checked.name} gives different answers when asked again.")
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
            f"{where}: the listing passes the limit of {limit}, and {_growing_part(self.states)} "
            "still grows: clip it, as min(value, cap) does, or lower the caps."
        )


def _growing_part(states: list[Any]) -> str:
    """The part that takes the most values in the newer states that it never took in the older."""
    older, newer = (
        [_parts(state) for state in half[:: len(half) // 5000 + 1]]
        for half in (states[: len(states) // 2], states[len(states) // 2 :])
    )
    fresh = {
        name: len({parts.get(name) for parts in newer} - {parts.get(name) for parts in older})
        for name in newer[-1]
    }
    name = max(fresh, key=lambda name: fresh[name])
    return f"{name} (now {newer[-1][name]!r:.40})"


def _parts(state: Any) -> dict[str, Any]:
    if hasattr(state, "_asdict"):
        return state._asdict()
    if dataclasses.is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    if isinstance(state, tuple) and 0 < len(state) <= 12:
        return {f"state[{place}]": part for place, part in enumerate(state)}
    return {"the state": state}


@contextmanager
def _progress(name: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, which appears only once the listing proves long."""
    started = time.monotonic()
    bars: list[Any] = []

    def show(done: int, found: int) -> None:
        if not bars and done < found and (found > 50_000 or time.monotonic() - started > 5):
            from rich import progress
            from rich.console import Console

            label = progress.TextColumn(f"listing the states of {name}", markup=False)
            columns = label, progress.BarColumn(), progress.MofNCompleteColumn()
            bar = progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
            bars.extend([stack.enter_context(bar), bar.add_task("")])
        if bars:
            bars[0].update(bars[1], completed=done, total=found)

    with ExitStack() as stack:
        yield show
