"""Telling the user how a listing grows."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


def growing_part(states: list[Any]) -> str:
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
def progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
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
