"""Marking the notebooks that students hand in, for ``aoi-gym mark``.

A notebook's cells run in a process of their own, in an empty folder, so that one student's endless
loop or stray file costs no one else a mark. That is no sandbox: the code has the teacher's rights.
"""

import ast
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.teach.exercises import EXERCISES, check, variable_of


class Marks(NamedTuple):
    """One notebook's marks.

    Attributes:
        right: Whether the answer is right, for each exercise of the notebook's lesson.
        messages: What ``check`` says of each.
        problems: Each cell that failed, or else why the notebook could not be marked.
    """

    right: dict[str, bool]
    messages: dict[str, str]
    problems: list[str]


def notebooks_in(paths: Sequence[Path]) -> list[Path]:
    """The files given, and the lessons in the folders given, without hidden copies."""
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist: give a notebook, or a folder of them.")
        if path.is_file():
            found.append(path)
        for file in sorted(path.rglob("*")):
            is_hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
            if file.is_file() and not is_hidden and _may_be_lesson(file):
                found.append(file)
    if not found:
        raise InputError(f"There is no lesson in {paths[0]}: give .ipynb files, or marimo's .py.")
    return list(dict.fromkeys(found))


def _may_be_lesson(file: Path) -> bool:
    """A damaged notebook must be reported, and a script that is no lesson left alone."""
    if file.suffix.lower() != ".py":
        return file.suffix.lower() == ".ipynb"
    text = file.read_text("utf-8", "replace")
    return "marimo.App(" in text and bool(_exercises_in(text))


def mark(notebook: Path, seconds: float) -> Marks:
    """Run a notebook for so many seconds at most, and check its answers."""
    try:
        cells = _code_cells(notebook)
    except (ValueError, SyntaxError, LookupError, TypeError) as error:
        return Marks({}, {}, [f"It cannot be read as a notebook ({error})."])
    exercises = _exercises_in("\n".join(cells))
    if not exercises:
        return Marks({}, {}, ["It has no answer to any exercise, such as answer_1_1."])

    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "marks.json")
        exchange.write_text(json.dumps(cells))
        command = [sys.executable, "-P", "-m", __name__, str(exchange)]
        quiet: Any = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        problem = "It ended Python before it could be marked."
        try:
            subprocess.run(command, cwd=folder, timeout=seconds, check=False, **quiet)
        except subprocess.TimeoutExpired:
            problem = f"It was stopped after {seconds:g} s: raise --timeout, or mark it yourself."
        result = json.loads(exchange.read_text())
    if isinstance(result, dict):
        return Marks(**result)
    return Marks(
        dict.fromkeys(exercises, False), dict.fromkeys(exercises, "Not marked."), [problem]
    )


def _exercises_in(code: str) -> list[str]:
    """All the exercises of each lesson to which the code has an answer."""
    lessons = set(re.findall(r"\banswer_(\d+)_\d+\b", code))
    return [name for name in EXERCISES if name.partition(".")[0] in lessons]


def _code_cells(notebook: Path) -> list[str]:
    text = notebook.read_text("utf-8-sig")
    if notebook.suffix.lower() != ".ipynb":
        return [code for statement in ast.parse(text).body if (code := _marimo_code(statement))]
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    return ["".join(cell["source"]) for cell in cells]


def _marimo_code(statement: ast.stmt) -> str:
    """The cell that a statement of a marimo file holds, if any."""
    match statement:
        case ast.With(body=body):
            return "\n".join(map(ast.unparse, body))
        case ast.FunctionDef(decorator_list=[first, *_]) if "app.cell" in ast.unparse(first):
            lines = [line for line in statement.body if not isinstance(line, ast.Return)]
            code = "\n".join(map(ast.unparse, lines))
            # The lesson's text is left out, so that marking needs no marimo.
            is_text = len(lines) == 1 and code.startswith(("mo.md(", "import marimo"))
            return "" if is_text else code
        case ast.FunctionDef() | ast.ClassDef():
            # marimo puts its own decorator above a cell that only defines something.
            del statement.decorator_list[:1]
            return ast.unparse(statement)
        case ast.Expr(value=ast.Call(args=[ast.Constant(value=str(code)), *_])):
            # marimo keeps a cell with a syntax error as text.
            return code
    return ""


def _run(cells: list[str]) -> Marks:
    """In the notebook's own process. A cell that fails costs only the answers that need it."""
    names: dict[str, Any] = {"__name__": "__main__"}
    waiting = dict(enumerate(cells, start=1))
    errors: dict[int, BaseException] = {}
    # A cell may need a name from a later one, so those run again while any cell gets further.
    while waiting:
        for number, code in waiting.items():
            errors.pop(number, None)
            try:
                exec(_compiled(code), names)
            except (Exception, SystemExit) as error:
                errors[number] = error
        stuck = {n: waiting[n] for n in waiting if isinstance(errors.get(n), NameError)}
        waiting = stuck if len(stuck) < len(waiting) else {}

    verdicts = {
        name: check(name, names.get(variable_of(name))) for name in _exercises_in("\n".join(cells))
    }
    return Marks(
        {name: verdict.right for name, verdict in verdicts.items()},
        {name: verdict.message for name, verdict in verdicts.items()},
        [f"Code cell {n} raised {type(error).__name__} ({error})." for n, error in errors.items()],
    )


def _compiled(code: str) -> Any:
    """Jupyter's own lines start with % or !. They are left out, but for what %time would run."""
    try:
        return compile(code, "<cell>", "exec")
    except SyntaxError:
        code = re.sub(r"^([ \t]*)%time +", r"\1", code, flags=re.MULTILINE)
        return compile(re.sub(r"(?m)^([ \t]*)[%!].*", r"\1pass", code), "<cell>", "exec")


if __name__ == "__main__":
    file = Path(sys.argv[1])
    file.write_text(json.dumps(_run(json.loads(file.read_text()))._asdict()))
