"""Telling the user how an enumeration grows."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# The progress bar appears after so many states, or so many seconds.
_MANY_STATES = 50_000
_LONG_WAIT = 5


def growing_part(states: list[Any]) -> str:
    """The part that takes the most values in the newer states that it never took in the older."""
    middle = len(states) // 2
    older = _sample_of_parts(states[:middle])
    newer = _sample_of_parts(states[middle:])

    def new_value_count(name: str) -> int:
        return len({parts.get(name) for parts in newer} - {parts.get(name) for parts in older})

    latest = newer[-1]
    name = max(latest, key=new_value_count)
    return f"{name} (now {latest[name]!r:.40})"


def _sample_of_parts(states: list[Any]) -> list[dict[str, Any]]:
    stride = len(states) // 5000 + 1
    return [_named_parts(state) for state in states[::stride]]


def _named_parts(state: Any) -> dict[str, Any]:
    if hasattr(state, "_asdict"):
        return state._asdict()
    if dataclasses.is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    if isinstance(state, tuple) and 0 < len(state) <= 12:
        return {f"state[{index}]": part for index, part in enumerate(state)}
    return {"the state": state}


@contextmanager
def progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
    """A function to call with the states expanded and found. A long wait makes it show a bar."""
    started = time.monotonic()
    bar = None

    def show(expanded: int, found: int) -> None:
        nonlocal bar
        is_long = found > _MANY_STATES or time.monotonic() - started > _LONG_WAIT
        if bar is None and expanded < found and is_long:
            bar = stack.enter_context(_new_bar(name))
        if bar is not None:
            bar.update(bar.task_ids[0], completed=expanded, total=found)

    with ExitStack() as stack:
        yield show


def _new_bar(name: str) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn(f"enumerating the states of {name}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    bar.add_task("")
    return bar
