"""The lessons as notebooks.

A lesson is one Markdown file in ``lessons/``. Each block of Python is a cell, and so is the text
between them. The set-up and the solutions, which all lessons share, are added here.
"""

import json
import re
from itertools import cycle
from pathlib import Path
from textwrap import indent
from typing import Any, NamedTuple

from aoi_gym import teach
from aoi_gym.errors import InputError
from aoi_gym.files import write_atomically

LESSONS = sorted((Path(__file__).parent / "lessons").glob("lesson_*.md"))

_SET_UP = """\
import numpy as np

import aoi_gym
from aoi_gym.teach import {names}"""
_SOLUTIONS = """
## Solutions

Set `reveal` to an exercise's number, in quotes, and run the cell. What it shows can be pasted into
that exercise's cell, in place of all that is above `check`.

```python
reveal = ""  # Such as "{first}".

solution(reveal) if reveal else None
```
"""

_MARIMO_HEADER = """\
import marimo

__generated_with = "0.26.1"
app = marimo.App(width="medium")"""
MARIMO_FOOTER = """\
if __name__ == "__main__":
    app.run()
"""


class Cell(NamedTuple):
    """One cell of a notebook: Python code, or else Markdown."""

    is_code: bool
    text: str


def cells_of(lesson: Path) -> list[Cell]:
    """A lesson's cells, with the imports after the introduction and the solutions at the end."""
    text = lesson.read_text(encoding="utf-8")
    first_exercise = re.findall(r'check\("(.*?)"', text)[0]
    text += _SOLUTIONS.format(first=first_exercise)

    # Between the fences, Markdown and code take turns.
    parts = re.split(r"^```(?:python)?\n", text, flags=re.MULTILINE)
    introduction, *other_cells = [
        Cell(is_code, part.strip())
        for is_code, part in zip(cycle((False, True)), parts)
        if part.strip()
    ]
    used_names = [name for name in teach.__all__ if f"{name}(" in text]
    set_up = Cell(is_code=True, text=_SET_UP.format(names=", ".join(used_names)))
    return [introduction, set_up, *other_cells]


def for_marimo(cells: list[Cell]) -> str:
    """The text of a marimo notebook. marimo works out which names each cell reads and sets."""
    blocks = [_MARIMO_HEADER]
    for cell in cells:
        if cell.is_code:
            blocks.append(marimo_cell(cell.text, hide_code=False))
        else:
            blocks.append(marimo_cell(f'mo.md(r"""\n{cell.text}\n""")', hide_code=True))
    blocks.append(marimo_cell("import marimo as mo", hide_code=True))
    blocks.append(MARIMO_FOOTER)
    return "\n\n\n".join(blocks)


def marimo_cell(code: str, *, hide_code: bool) -> str:
    decorator = "@app.cell(hide_code=True)" if hide_code else "@app.cell"
    return f"{decorator}\ndef _():\n{indent(code, '    ')}\n    return"


def for_jupyter(cells: list[Cell]) -> str:
    """The text of an .ipynb file."""
    notebook = {
        "cells": [_jupyter_cell(number, cell) for number, cell in enumerate(cells)],
        "metadata": {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
            "language_info": {"name": "python"},
        },
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"


def _jupyter_cell(number: int, cell: Cell) -> dict[str, Any]:
    common = {"id": f"cell-{number}", "metadata": {}, "source": cell.text.splitlines(keepends=True)}
    if cell.is_code:
        return {"cell_type": "code", "execution_count": None, "outputs": [], **common}
    return {"cell_type": "markdown", **common}


def write_lessons(folder: Path, *, jupyter: bool) -> list[Path]:
    """Write the lessons for marimo or for Jupyter. A student's work is never replaced."""
    suffix = ".ipynb" if jupyter else ".py"
    paths = [folder / (lesson.stem + suffix) for lesson in LESSONS]
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists, and may hold someone's answers: give another --out.")

    convert = for_jupyter if jupyter else for_marimo
    for lesson, path in zip(LESSONS, paths, strict=True):
        write_atomically(path, convert(cells_of(lesson)).encode())
    return paths
