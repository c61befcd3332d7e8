"""Results go to standard output. Progress and warnings go to standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from aoi_gym.files import to_json
from aoi_gym.report.text import Table


def say(message: str) -> None:
    print(message, file=sys.stderr)


def print_json(content: dict[str, Any]) -> None:
    print(to_json(content))


def print_table(table: Table) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False)
    for column, name in enumerate(table.header):
        prose = column == 0 or any(len(row[column]) > 24 for row in table.rows)
        grid.add_column(Text(name), justify="left" if prose else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*map(Text, row))
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 120)
    console.print(Text(table.title, "bold"), grid, Text(table.note + "\n" * bool(table.note)))


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int, str], None]]:
    """A bar on a terminal, and a line for each new remark elsewhere."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    remarks = bars.TextColumn("{task.fields[remark]}", markup=False)
    name = bars.TextColumn("{task.description}", markup=False)
    columns = name, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn(), remarks
    with bars.Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total, remark="")

        def update(done: int, remark: str) -> None:
            bar.update(task, completed=done, **({"remark": remark} if remark else {}))  # type: ignore[arg-type]
            if remark and not console.is_terminal:
                say(f"{min(done / total, 1):4.0%}  {remark}")

        yield update
