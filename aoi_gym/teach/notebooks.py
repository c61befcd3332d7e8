"""The lessons as notebooks.

A lesson is one Markdown file in ``lessons/``. Each block of Python is a cell, and so is the text
between them. The set-up and the solutions, which all lessons share, are added here.
"""

import json
import re
from pathlib import Path
from textwrap import indent
from typing import Any, NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.files import write_atomically

LESSONS = sorted((Path(__file__).parent / "lessons").glob("lesson_*.md"))

_SET_UP = """\
import numpy as np

import aoi_gym
from aoi_gym.teach import {names}"""
_HELPERS = "check", "compare", "diagram", "plot", "show_policy", "solution"
_SOLUTIONS = """
## Solutions

Set `reveal` to an exercise's number, in quotes, and run the cell. What it shows can be pasted into
that exercise's cell, in place of all that is above `check`.

```python
reveal = ""  # Such as "{first}".

solution(reveal) if reveal else None
```
"""


class Cell(NamedTuple):
    is_code: bool
    text: str


def cells_of(lesson: Path) -> list[Cell]:
    text = lesson.read_text(encoding="utf-8")
    text += _SOLUTIONS.format(first=re.findall(r'check\("(.*?)"', text)[0])
    parts = re.split(r"^```(?:python)?\n", text, flags=re.MULTILINE)
    cells = [Cell(place % 2 == 1, part.strip()) for place, part in enumerate(parts) if part.strip()]
    names = ", ".join(name for name in _HELPERS if f"{name}(" in text)
    return [cells[0], Cell(True, _SET_UP.format(names=names)), *cells[1:]]


def for_marimo(cells: list[Cell]) -> str:
    """marimo works out for itself which names each cell reads and sets."""
    blocks = ['import marimo\n\n__generated_with = "0.26.1"\napp = marimo.App(width="medium")']
    for cell in [*cells, Cell(True, "import marimo as mo")]:
        code = cell.text if cell.is_code else f'mo.md(r"""\n{cell.text}\n""")'
        hidden = "(hide_code=True)" * code.startswith(("mo.md", "import marimo"))
        blocks.append(f"@app.cell{hidden}\ndef _():\n{indent(code, '    ')}\n    return")
    return "\n\n\n".join([*blocks, 'if __name__ == "__main__":\n    app.run()\n'])


def for_jupyter(cells: list[Cell]) -> str:
    def content(place: int, cell: Cell) -> dict[str, Any]:
        common = {"id": f"cell-{place}", "metadata": {}, "source": cell.text.splitlines(True)}
        if cell.is_code:
            return {"cell_type": "code", "execution_count": None, "outputs": [], **common}
        return {"cell_type": "markdown", **common}

    notebook = {
        "cells": [content(*each) for each in enumerate(cells)],
        "metadata": {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
            "language_info": {"name": "python"},
        },
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"


def write_lessons(folder: Path, *, jupyter: bool) -> list[Path]:
    """Write the lessons for marimo or for Jupyter. A student's work is never replaced."""
    suffix, convert = (".ipynb", for_jupyter) if jupyter else (".py", for_marimo)
    targets = [folder / lesson.with_suffix(suffix).name for lesson in LESSONS]
    for target in filter(Path.exists, targets):
        raise InputError(f"{target} exists, and may hold someone's answers: give another --out.")
    for lesson, target in zip(LESSONS, targets, strict=True):
        write_atomically(target, convert(cells_of(lesson)).encode())
    return targets
