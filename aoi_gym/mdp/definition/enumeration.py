"""Enumerating a model: every state that it can reach, and every outcome of a step from each.

``step`` is called again and again with a chance that takes each outcome in turn. For speed, the
results are checked a chunk at a time. If one is wrong, the states are gone through again with
``CheckedModel``, which names the mistake.
"""

import gc
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import chain, count
from numbers import Integral
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.definition.checked_model import LARGEST, CheckedModel, Generators, is_immutable
from aoi_gym.mdp.definition.growth import growing_part
from aoi_gym.mdp.definition.model import Chance, Model
from aoi_gym.mdp.definition.state_types import NumbersByType, hold_ambiguous_parts, typed_key
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.mdp.draws import MAX_STEP_OUTCOMES, EndlessDrawsError, EveryPath
from aoi_gym.mdp.transition_table import TransitionTable
from aoi_gym.progress import delayed_bar

MAX_STATES = 500_000
MAX_OUTCOMES = 20_000_000
# Of a state's repr. A state that keeps its history would fill the memory long before the rest.
MAX_STATE_CHARACTERS = 10_000
# An env waits for no more than this many outcomes to be enumerated.
QUICK_OUTCOMES = 500_000
_CHUNK_OUTCOMES = 8192
_SAMPLED_STATES = 7
# With more states than this, a progress bar appears at once.
_MANY_STATES = 50_000
# In a small model, stray randomness has few states to show in, so each is asked many times.
_SMALL_MODEL_OUTCOMES = 1000
_SMALL_MODEL_REPEATS = 128

StepFunction = Callable[[Any, int, Chance], tuple[Any, float]]


class _TypesMatterError(Exception):
    """Two states may be equal in Python and still differ, so the enumeration must start again."""


class Enumeration:
    """A model's states, enumerated when first asked for. An enumeration cut short goes on later.

    Attributes:
        checked: The model.
        states: Those found so far, in the order of their numbers. The starts are first.
        numbers: The number of each of those states.
    """

    states: list[Any]
    numbers: dict[Any, int]

    def __init__(self, checked: CheckedModel) -> None:
        self.checked = checked
        self._table: TransitionTable | None = None
        self._refusal: TooLargeError | None = None
        self._waiting_when_sampled = _SAMPLED_STATES // 2
        self._still_grows = True
        self._restart({}, watch_types=True)

    def table(self) -> TransitionTable:
        """The whole table. Raises ``TooLargeError`` past the limits."""
        while self._table is None and self._outcomes < _CHUNK_OUTCOMES:
            self._advance()
        if self._table is None:
            label = f"enumerating the states of {self.checked.name}"
            with delayed_bar(label, seconds=5, total=_MANY_STATES) as show:
                while self._table is None:
                    self._advance()
                    show(self._expanded, len(self.states))
        return self._table

    def table_if_quick(self, most_outcomes: int | None = None) -> TransitionTable | None:
        """The table, if it is complete already or is quick to complete."""
        try:
            while self._table is None and self._outcomes <= (most_outcomes or QUICK_OUTCOMES):
                self._advance()
        except TooLargeError:
            return None
        return self._table

    def is_small(self) -> bool:
        """Whether the model is quick to enumerate, even if that has been done already."""
        table = self.table_if_quick()
        return table is not None and len(table.targets) <= QUICK_OUTCOMES

    @cached_property
    def usages(self) -> dict[str, Floats]:
        """For each quantity that the model's ``usage`` names, the amount by state and action."""
        if type(self.checked.model).usage is Model.usage:
            return {}
        masks = self.table().masks & ~self.table().terminal[:, None]
        tables: dict[str, Floats] = defaultdict(lambda: np.zeros(masks.shape))
        for number, action in np.argwhere(masks).tolist():
            for name, amount in self.checked.usage(self.states[number], action).items():
                tables[name][number, action] = amount
        return dict(tables)

    def number_of(self, state: Any) -> int | None:
        """The number of a state that a user wrote, perhaps with plain tuples for NamedTuples.

        None means that the state cannot be reached, so the enumeration is completed first.
        """
        self.table()
        number = self.numbers.get(state)
        if number is None and isinstance(self.numbers, NumbersByType) and state in self.states:
            return self.states.index(state)
        return number

    def _restart(self, numbers: dict[Any, int], *, watch_types: bool) -> None:
        self.states = list(self.checked.starts.states)
        self.numbers = numbers
        for number, state in enumerate(self.states):
            numbers[state] = number
        self._watch_types = watch_types
        self._chunks: list[TransitionTable] = []
        self._expanded = 0
        self._outcomes = 0

    def _advance(self) -> None:
        """Enumerate one more chunk."""
        if self._refusal:
            raise self._refusal
        try:
            self._check_size()
            known_count = len(self.states)
            with _no_garbage_collection():
                chunk = self._checked_chunk()
        except TooLargeError as error:
            self._refusal = error
            self._restart({}, watch_types=False)
            raise
        except _TypesMatterError:
            self._restart(NumbersByType(), watch_types=False)
            return
        self._chunks.append(chunk._replace(firsts=chunk.firsts + self._outcomes))
        self._still_grows = len(self.states) > known_count
        self._expanded += len(chunk.masks)
        self._outcomes += len(chunk.targets)
        if self._expanded == len(self.states):
            self._finish()

    def _finish(self) -> None:
        table = TransitionTable(*map(np.concatenate, zip(*self._chunks, strict=True)))
        table = table._replace(firsts=np.append(table.firsts, self._outcomes))
        table.starts[: len(self.checked.starts.states)] = self.checked.starts.probabilities
        self._chunks = []
        if isinstance(self.numbers, NumbersByType) and self._has_only_harmless_twins(table):
            self._restart({}, watch_types=False)
        else:
            self._table = table

    def _has_only_harmless_twins(self, table: TransitionTable) -> bool:
        """Whether some states are equal but for their types, and all such states act alike.

        They do if, say, ``start`` gives a NamedTuple and ``step`` a plain tuple. They are then
        meant as one state.
        """
        first_numbers: dict[Any, int] = {}
        originals = np.array(
            [first_numbers.setdefault(state, number) for number, state in enumerate(self.states)]
        )
        twins = np.flatnonzero(originals != np.arange(len(originals)))
        return twins.size > 0 and all(
            table.act_alike(twin, originals[twin], originals) for twin in twins.tolist()
        )

    def _checked_chunk(self) -> TransitionTable:
        generators = Generators(self.checked.model)
        before = generators.snapshot()
        first = self._expanded
        known_count = len(self.states) if first else 1
        try:
            chunk = self._expand(first, self._quickest_step())
        except (TooLargeError, _TypesMatterError):
            raise
        except Exception:
            # This raises a better error, if the model makes the same mistake again.
            self._expand(0, self._checked_step, until=len(self.states))
            raise

        rows = np.arange(len(chunk.masks))
        if generators.snapshot() != before:
            self._repeat_steps(chunk, rows, generators)
        if self._outcomes + len(chunk.targets) < _SMALL_MODEL_OUTCOMES:
            repeats = _SMALL_MODEL_REPEATS
        else:
            repeats = 2 if first else 4
        reached = self._repeat_steps(chunk, np.linspace(rows[-1], 0, repeats).astype(int))
        if self._watch_types and hold_ambiguous_parts(self.states[known_count - 1 :] + reached):
            raise _TypesMatterError
        return chunk

    def _repeat_steps(
        self, chunk: TransitionTable, rows: np.ndarray, generators: Generators | None = None
    ) -> list[Any]:
        """Check that the steps from these states of the chunk repeat. Returns where they led."""
        reached: list[Any] = []
        for row in rows:
            state = self.states[self._expanded + row]
            for action in np.flatnonzero(chunk.masks[row]).tolist():
                stream = len(reached) + 1
                reached.append(self.checked.check_repeatable(state, action, stream, generators))
        return reached

    def _quickest_step(self) -> StepFunction:
        """The model's own, if it cannot change the states that are next."""
        cannot_mutate = is_immutable(self.states[self._expanded]) and is_immutable(self.states[-1])
        return self.checked.model.step if cannot_mutate else self._checked_step

    def _checked_step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        reached, cost = self.checked.step(state, action, chance)
        return reached.state, cost

    def _expand(self, first: int, step: StepFunction, until: int | None = None) -> TransitionTable:
        """The outcomes of the states from ``first`` on: up to ``until``, or else for one chunk.

        Nearly all the time of an enumeration is spent here, so this calls as little as it can.
        """
        model = self.checked.model
        states = self.states
        numbers = self.numbers
        actions = range(len(self.checked.actions))
        # With few outcomes in a state, calling the default `allowed` would be much of the work.
        fixed_mask = model.allowed(states[0]) if type(model).allowed is Model.allowed else None
        is_terminal = self.checked.is_terminal if self.checked.ends else None
        observations, firsts, probabilities, costs = [], [], [], []
        masks: list[Any] = []
        targets: list[int] = []
        terminal_rows = []
        chance = EveryPath()
        no_draws = chance.replay
        path = chance.path
        other_paths = chance.others
        attempts = range(MAX_STEP_OUTCOMES)

        for number in count(first) if until is None else range(first, until):
            if until is None and (number == len(states) or len(targets) >= _CHUNK_OUTCOMES):
                break
            state = states[number]
            observations.append(model.observe(state))
            if is_terminal and is_terminal(state):
                terminal_rows.append(number - first)
                masks.append([action == 0 for action in actions])
                firsts += [len(targets) + (action > 0) for action in actions]
                targets.append(number)
                costs.append(0.0)
                probabilities.append(1.0)
                continue
            mask = fixed_mask or model.allowed(state)
            masks.append(mask)
            for action in actions:
                firsts.append(len(targets))
                if not mask[action]:
                    continue
                path.clear()
                chance.replay = no_draws
                chance.probability = 1.0
                chance.certain = 0
                for _ in attempts:
                    try:
                        next_state, cost = step(state, action, chance)
                    except EndlessDrawsError as error:
                        raise self._too_large(state, action, str(error)) from None
                    target = numbers.get(next_state)
                    if target is None:
                        target = numbers[next_state] = len(states)
                        states.append(next_state)
                    elif type(next_state) is not type(states[target]):
                        self._compare_types(next_state, states[target])
                    targets.append(target)
                    costs.append(cost)
                    probabilities.append(chance.probability)
                    if not other_paths:
                        break
                    # Go back to the last draw with an outcome left to take, and take it.
                    depth, outcome, chance.probability = other_paths.pop()
                    del path[depth:]
                    path.append(outcome)
                    chance.replay = iter(path)
                else:
                    raise self._too_large(
                        state,
                        action,
                        f"step draws without end, or has over {MAX_STEP_OUTCOMES:,} outcomes: "
                        "make fewer draws, as one binomial in place of many flips.",
                    )

        with np.errstate(over="ignore"):
            observation_rows = _as_rows(observations, len(self.checked.start.observation), "f4")
        chunk = TransitionTable(
            # Adding 0 turns −0.0 into 0.0, since observations are looked up by their bits.
            observations=observation_rows + 0,
            masks=_as_rows(masks, len(actions), "bool"),
            starts=np.zeros(len(masks)),
            terminal=np.isin(np.arange(len(masks)), terminal_rows),
            firsts=np.fromiter(firsts, np.int32, len(firsts)),
            targets=np.fromiter(targets, np.int32, len(targets)),
            probabilities=np.fromiter(probabilities, float, len(targets)),
            costs=np.fromiter(costs, float, len(targets)),
        )
        is_finite = np.isfinite(chunk.costs).all() and np.abs(chunk.observations).max() <= LARGEST
        if not (is_finite and chunk.masks.any(axis=1).all()):
            raise _inconsistency_error()
        return chunk

    def _compare_types(self, state: Any, equal_state: Any) -> None:
        if self._watch_types and typed_key(state) != typed_key(equal_state):
            raise _TypesMatterError

    def _too_large(self, state: Any, action: int, cause: str) -> TooLargeError:
        if cause.startswith(self.checked.name):
            return TooLargeError(cause)
        return TooLargeError(f"{self.checked.where(state, action)}: {cause}")

    def _check_size(self) -> None:
        if len(self.states) > MAX_STATES:
            limit = f"{MAX_STATES:,} states"
        elif len(repr(self.states[-1])) > MAX_STATE_CHARACTERS:
            limit = f"{MAX_STATE_CHARACTERS:,} characters in a state"
        elif self._outcomes > MAX_OUTCOMES and self._still_grows:
            limit = f"{MAX_OUTCOMES:,} outcomes"
        elif self._outcomes > MAX_OUTCOMES or self._will_have_too_many_outcomes():
            raise TooLargeError(
                f"{self.checked.name}: a step has too many outcomes. There are "
                f"{len(self.states):,} states or more, with about "
                f"{self._outcomes // self._expanded:,} outcomes each so far, which passes the "
                f"limit of {MAX_OUTCOMES:,} in all. Each draw multiplies them, so make fewer: add "
                "up the probability of each next state yourself, draw that with one chance.pick, "
                "and return the step's expected cost."
            )
        else:
            return
        raise TooLargeError(
            f"{self._where_it_grew()}: the enumeration passes the limit of {limit}, and "
            f"{growing_part(self.states)} still grows: clip it, as min(value, cap) does, or lower "
            "the caps."
        )

    def _will_have_too_many_outcomes(self) -> bool:
        """Whether the states that are waiting would pass the limit, as a sample of them shows.

        They would if half of them have twice their share of it. A sample is taken once the latest
        states are on course for a tenth of the limit, and again whenever twice as many wait.
        """
        waiting = len(self.states) - self._expanded
        if waiting <= 2 * self._waiting_when_sampled or not self._chunks:
            return False
        latest = self._chunks[-1]
        if 10 * waiting * len(latest.targets) < MAX_OUTCOMES * len(latest.masks):
            return False
        self._waiting_when_sampled = waiting
        numbers = np.linspace(self._expanded, len(self.states) - 1, _SAMPLED_STATES).astype(int)
        most = 2 * MAX_OUTCOMES // waiting
        has_more = [self._has_more_outcomes(self.states[number], most) for number in numbers]
        return 2 * sum(has_more) > len(has_more)

    def _has_more_outcomes(self, state: Any, most: int) -> bool:
        step = self._quickest_step()
        calls = count()

        def counted_step(state: Any, action: int, chance: Chance) -> tuple[Any, float]:
            if next(calls) == most:
                raise TooLargeError
            return step(state, action, chance)

        scratch = Enumeration(self.checked)
        scratch.states[0] = state
        # The enumeration itself will meet any mistake, and name it.
        with suppress(Exception):
            scratch._expand(0, counted_step, until=1)
        return next(calls) > most

    def _where_it_grew(self) -> str:
        """The step of the last chunk that led to the newest state."""
        if not self._chunks:
            return self.checked.name
        chunk = self._chunks[-1]
        outcome = self._outcomes - len(chunk.targets) + chunk.targets.argmax()
        pair = int(np.searchsorted(chunk.firsts, outcome, "right")) - 1
        row, action = divmod(pair, len(self.checked.actions))
        return self.checked.where(self.states[self._expanded - len(chunk.masks) + row], action)


class GivenStates(Enumeration):
    """The states of a ``TableModel``, which need not be found."""

    def __init__(self, checked: CheckedModel, table: TransitionTable) -> None:
        self.checked = checked
        self._table = table
        self.states = self.numbers = range(len(table.masks))  # type: ignore[assignment]

    def number_of(self, state: Any) -> int | None:
        is_number = isinstance(state, Integral) and 0 <= int(state) < len(self.states)
        return int(state) if is_number else None


def enumeration_of(model: Model) -> Enumeration:
    checked = CheckedModel(model)
    if isinstance(model, TableModel):
        return GivenStates(checked, model.table)
    return Enumeration(checked)


def _as_rows(rows: list[Any], width: int, dtype: str) -> np.ndarray:
    if set(map(len, rows)) != {width}:
        raise _inconsistency_error()
    return np.fromiter(chain.from_iterable(rows), dtype, len(rows) * width).reshape(-1, width)


def _inconsistency_error() -> InputError:
    """A user sees this only if the mistake is not made again when ``CheckedModel`` looks for it."""
    return InputError("The model answers differently when asked again: let it keep no memory.")


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Python would search the new states for cycles again and again, for a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
