"""A student's notebook, made ready to be run by Jupyter's or marimo's own command.

A copy is run. In it each cell first calls ``run_log.begin``, and some cells may be left out.
"""

import ast
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import Any

from aoi_gym.teach.notebooks import MARIMO_FOOTER, Cell, for_jupyter, marimo_cell

_BEGIN = "__import__('aoi_gym.teach.run_log').teach.run_log.begin({})"
# Jupyter's own exit stops the kernel a little later, when another cell would get the blame.
_PLAIN_EXIT = "from sys import exit, exit as quit"

# By a cell's place in ``codes``, the name and the text of its error.
Errors = dict[int, tuple[str, str]]


class Notebook(ABC):
    """Made from the text of its file.

    Attributes:
        modules: What must be installed to run it.
        codes: The code of each cell.
        names: What a message calls each cell.
    """

    modules: tuple[str, ...]
    codes: list[str]
    names: list[str]

    @abstractmethod
    def __init__(self, text: str) -> None: ...

    @abstractmethod
    def append(self, code: str, name: str) -> None:
        """Add a last cell."""

    @abstractmethod
    def write(self, folder: Path, left_out: Collection[int]) -> list[str]:
        """Write the copy, and return the arguments with which Python runs it in that folder."""

    @abstractmethod
    def errors(self, folder: Path) -> Errors | None:
        """Those of the run in that folder, or None if it did not finish."""


class JupyterNotebook(Notebook):
    modules = "nbclient", "ipykernel", "psutil"

    def __init__(self, text: str) -> None:
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
        self.codes = ["".join(cell["source"]) for cell in cells]
        self.names = [f"Code cell {place + 1}" for place in range(len(cells))]

    def append(self, code: str, name: str) -> None:
        self.codes.append(code)
        self.names.append(name)

    def write(self, folder: Path, left_out: Collection[int]) -> list[str]:
        # A cell's own first line may be a magic, so the call has a cell of its own before it.
        codes = [_PLAIN_EXIT]
        for place, code in enumerate(self.codes):
            codes += [_BEGIN.format(place), "" if place in left_out else code]
        text = for_jupyter([Cell(True, code) for code in codes])
        (folder / "copy.ipynb").write_text(text, "utf-8", "replace")
        command = "from nbclient.cli import main; main()"
        return ["-c", command, "copy.ipynb", "--allow-errors", "--output", "done"]

    def errors(self, folder: Path) -> Errors | None:
        path = folder / "done.ipynb"
        return _errors_in(_cells_in(path)[2::2]) if path.exists() else None


class MarimoNotebook(Notebook):
    """Its file is Python. After the line that makes the app, each statement is one cell."""

    modules = "marimo", "psutil"

    def __init__(self, text: str) -> None:
        statements = ast.parse(text).body
        first = [".App(" in ast.unparse(each) for each in statements].index(True) + 1
        self._header = [ast.unparse(each) for each in statements[:first]]
        cells = [each for each in statements[first:] if not isinstance(each, ast.If)]
        self.codes = [ast.unparse(cell) for cell in cells]
        self.names = [f"The cell at line {cell.lineno}" for cell in cells]

    def append(self, code: str, name: str) -> None:
        self.codes.append(marimo_cell(code, hide_code=False))
        self.names.append(name)

    def write(self, folder: Path, left_out: Collection[int]) -> list[str]:
        blocks = list(self._header)
        for place, code in enumerate(self.codes):
            cell: Any = ast.parse(code).body[0]
            # The other kinds of cell only define something, or have a syntax error.
            if code.startswith(("@app.cell", "with app.setup")):
                begin = ast.parse(_BEGIN.format(place)).body
                cell.body = begin if place in left_out else begin + cell.body
            blocks.append(ast.unparse(cell))
        blocks.append(MARIMO_FOOTER)
        (folder / "copy_to_mark.py").write_text("\n\n".join(blocks), "utf-8")
        return ["-m", "marimo", "export", "session", "--no-sandbox", "copy_to_mark.py"]

    def errors(self, folder: Path) -> Errors | None:
        path = folder / "__marimo__" / "session" / "copy_to_mark.py.json"
        if not path.exists():
            return None
        # These say only that another cell failed, and that one is named.
        follows = re.compile("An ancestor|expected to be defined in")
        errors = _errors_in(_cells_in(path))
        return {place: error for place, error in errors.items() if not follows.search(error[1])}


def kind_of(file: Path) -> type[Notebook]:
    return JupyterNotebook if file.suffix.lower() == ".ipynb" else MarimoNotebook


def _cells_in(path: Path) -> list[dict[str, Any]]:
    return json.loads(path.read_text("utf-8"))["cells"]


def _errors_in(cells: list[dict[str, Any]]) -> Errors:
    """Both programs write an error as an output with these two keys."""
    return {
        place: (output["ename"], output["evalue"])
        for place, cell in enumerate(cells)
        for output in cell["outputs"]
        if "ename" in output
    }
