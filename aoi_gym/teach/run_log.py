"""How a notebook that is being marked tells ``aoi-gym mark`` what happens in it.

An environment variable names a folder. In it, one file has the number of the cell that is running,
and another has a line for each call of ``check``. Without that variable nothing is written.
"""

import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

VARIABLE = "AOI_GYM_MARKING"
_CELL, _CHECKS = "cell", "checks.jsonl"


class Checked(NamedTuple):
    """One call of ``check``. ``is_named`` says whether it was given the lesson's own variable."""

    exercise: str
    is_named: bool
    right: bool
    message: str


def begin(cell: int) -> None:
    """In the notebook, at the start of a cell."""
    Path(os.environ[VARIABLE], _CELL).write_text(str(cell))
    # What an endless loop prints would fill the memory.
    sys.stdout = sys.stderr = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115


def record(checked: Checked) -> None:
    """In the notebook, at each call of ``check``."""
    if folder := os.environ.get(VARIABLE):
        with Path(folder, _CHECKS).open("a") as file:
            print(json.dumps(checked), file=file)


def running_cell(folder: Path) -> int | None:
    """The cell that began last, if any."""
    path = folder / _CELL
    text = path.read_text() if path.exists() else ""
    return int(text) if text else None


def checks(folder: Path) -> list[Checked]:
    """All the calls of ``check``, in order. A line that was cut short is left out."""
    path = folder / _CHECKS
    *lines, _ = (path.read_text() if path.exists() else "").split("\n")
    return [Checked(*json.loads(line)) for line in lines]
