"""Results go to standard output. Progress and warnings go to standard error."""

import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from aoi_gym.cli.spelling import as_printed
from aoi_gym.files import to_json
from aoi_gym.progress import only_bar
from aoi_gym.report.text import Table

# The exit code that shells use for Ctrl-C.
INTERRUPTED = 130
# A column with a longer cell holds words, and is aligned left.
_LONGEST_NUMBER = 24
_WIDTH_WITHOUT_TERMINAL = 120


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a file cannot steer a terminal."""
    return "".join(
        ascii(letter)[1:-1] if letter != "\n" and _is_control(letter) else letter for letter in text
    )


def _is_control(letter: str) -> bool:
    return unicodedata.category(letter) in ("Cc", "Cf", "Cs")


def say(message: str) -> None:
    """Print a line that is not part of the result."""
    print(printable(message), file=sys.stderr)


def print_json(content: dict[str, Any]) -> None:
    print(to_json(content))


def print_table(table: Table) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    def text(content: str, style: str = "") -> Text:
        """Rich would read square brackets in a plain string as markup."""
        return Text(as_printed(printable(content)), style)

    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False)
    for column, name in enumerate(table.header):
        has_words = column == 0 or any(len(row[column]) > _LONGEST_NUMBER for row in table.rows)
        grid.add_column(text(name), justify="left" if has_words else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*map(text, row))
    note = f"{table.note}\n" if table.note else ""
    width = None if sys.stdout.isatty() else _WIDTH_WITHOUT_TERMINAL
    Console(highlight=False, width=width).print(text(table.title, "bold"), grid, text(note))


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int, str], None]]:
    """A bar on a terminal, and a line for each new remark elsewhere.

    Yields:
        A function that takes how much of ``total`` is done, and a remark, which may be empty.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[remark]}", markup=False),
        console=console,
        redirect_stdout=False,
    )
    with bar, only_bar():
        task = bar.add_task(label, total=total, remark="")

        def update(done: int, remark: str) -> None:
            bar.update(task, completed=done)
            if remark:
                bar.update(task, remark=remark)
                if not console.is_terminal:
                    say(f"{min(done / total, 1):4.0%}  {remark}")

        yield update
