"""Signs of life on standard error: a bar for a long wait, and a line while Numba compiles."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

_is_bar_shown = ContextVar("is_bar_shown", default=False)
_announces_compiling = False


def announce_compiling() -> None:
    """Have the next call of ``on_compiling`` print a line. The command line asks for that."""
    global _announces_compiling
    _announces_compiling = True


def on_compiling(*, is_kept: bool) -> None:
    """Called when a kernel starts to compile. ``is_kept`` is whether it will be cached on disk."""
    global _announces_compiling
    if _announces_compiling:
        _announces_compiling = False
        later = "It is kept for later runs." if is_kept else "Set NUMBA_CACHE_DIR to keep it."
        print(f"Compiling to machine code, which takes some seconds. {later}", file=sys.stderr)


@contextmanager
def only_bar() -> Iterator[None]:
    """No delayed bar appears meanwhile, as two bars would draw over each other."""
    token = _is_bar_shown.set(True)
    try:
        yield
    finally:
        _is_bar_shown.reset(token)


@contextmanager
def delayed_bar(
    label: str, *, seconds: float, total: float = float("inf")
) -> Iterator[Callable[[int, int], None]]:
    """A function to call with how much is done, and how much there is to do in all.

    The bar appears after so many ``seconds``, or once there is more than ``total`` to do.
    """
    started = time.monotonic()
    bar = None

    def show(done: int, to_do: int) -> None:
        nonlocal bar
        is_long = to_do > total or time.monotonic() - started > seconds
        if bar is None and done < to_do and is_long and not _is_bar_shown.get():
            stack.enter_context(only_bar())
            bar = stack.enter_context(_new_bar(label))
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, total=to_do)

    with ExitStack() as stack:
        yield show


def _new_bar(label: str) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    bar.add_task(label)
    return bar
