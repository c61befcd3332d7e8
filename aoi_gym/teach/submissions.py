"""Marking the notebooks that students hand in, for ``aoi-gym mark``.

Jupyter or marimo runs each from the top, in an empty folder, and the marks are what ``check`` says
there. If a cell does not end, or ends Python, the notebook is run again without it. That is no
sandbox: the code has the teacher's rights.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from aoi_gym.errors import InputError, require_extra
from aoi_gym.teach import run_log
from aoi_gym.teach.checking import variable_of
from aoi_gym.teach.engines import Notebook, kind_of
from aoi_gym.teach.exercises import EXERCISES

# Starting Jupyter or marimo may take this long, whatever a cell may.
_SECONDS_TO_START = 120
_LONGEST_ERROR = 200
_EXPORTS = ".html", ".pdf", ".docx", ".zip"
# With these settings no window opens, and nothing is looked up or reported online.
_SETTINGS = {
    "MPLBACKEND": "agg",
    "SDL_VIDEODRIVER": "dummy",
    "QT_QPA_PLATFORM": "offscreen",
    "MARIMO_SERVER_SKIP_UPDATE_CHECK": "1",
    "JUPYTER_PREFER_ENV_PATH": "1",
}
_DROPPED_SETTINGS = "DISPLAY", "WAYLAND_DISPLAY", "JUPYTER_PATH", "PYTHONPYCACHEPREFIX"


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
            if (
                file.is_file()
                and not is_hidden
                and (_may_be_lesson(file) or _is_export(file, path))
            ):
                found.append(file)
    if not found:
        raise InputError(f"There is no lesson in {paths[0]}: give .ipynb files, or marimo's .py.")
    for file in found:
        if file.suffix.lower() not in _EXPORTS:
            require_extra("lab", f"Marking {file.name}", *kind_of(file).modules)
    return list(dict.fromkeys(found))


def _may_be_lesson(file: Path) -> bool:
    """A damaged notebook must be reported, and a script that is no lesson left alone."""
    if file.suffix.lower() != ".py":
        return file.suffix.lower() == ".ipynb"
    text = file.read_text("utf-8", "replace")
    return "marimo.App(" in text and bool(_exercises_in(text))


def _is_export(file: Path, top: Path) -> bool:
    """Whether it may have been handed in instead of a notebook, and so must be reported."""
    if file.suffix.lower() not in _EXPORTS:
        return False
    beside = [each for each in file.parent.iterdir() if each.is_file() and _may_be_lesson(each)]
    return not any(file.parent != top or each.stem == file.stem for each in beside)


def mark(file: Path, seconds: float) -> Marks:
    """Run a notebook, with so many seconds at most for each cell, and collect its marks."""
    if file.suffix.lower() in _EXPORTS:
        return Marks({}, {}, ["It cannot be run: ask for the notebook itself, as .ipynb or .py."])
    try:
        notebook = kind_of(file)(file.read_text("utf-8-sig"))
    except (OSError, ValueError, SyntaxError, LookupError, TypeError, RecursionError) as error:
        return Marks({}, {}, [f"It cannot be read as a notebook ({error})."])
    code = "\n".join(notebook.codes)
    exercises = _exercises_in(code)
    if not exercises:
        return Marks({}, {}, ["It has no answer to any exercise, such as answer_1_1."])
    for name in exercises:
        # A student may have deleted the check, and kept the answer.
        if variable_of(name) in code and name not in _checked_in(code):
            call = f"__import__('aoi_gym.teach').teach.check({name!r}, {variable_of(name)})"
            notebook.append(call, "A cell that was added")

    checks, problems = _run(notebook, seconds)
    # The last call counts, of those on the lesson's own variable if there are any.
    last = {each.exercise: each for each in sorted(checks, key=lambda each: each.is_named)}
    return Marks(
        {name: name in last and last[name].right for name in exercises},
        {name: last[name].message if name in last else "No check ran." for name in exercises},
        problems,
    )


def _checked_in(code: str) -> list[str]:
    """The exercises that the code checks, outside comments."""
    return re.findall(r"""^[^#\n]*\bcheck\(\s*["'](\d+\.\d+)""", code, re.MULTILINE)


def _exercises_in(code: str) -> list[str]:
    """All the exercises of each lesson to which the code has an answer."""
    lessons = set(re.findall(r"\banswer_(\d+)_\d+\b", code))
    lessons |= {name.partition(".")[0] for name in _checked_in(code)}
    return [name for name in EXERCISES if name.partition(".")[0] in lessons]


def _run(notebook: Notebook, seconds: float) -> tuple[list[run_log.Checked], list[str]]:
    """The calls of ``check``, and a sentence on each cell that failed."""
    checks = []
    left_out: dict[int, str] = {}
    while True:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
            folder = Path(name)
            was_stopped = _run_python(notebook.write(folder, left_out), folder, seconds)
            # A cell that is left out later may have checked its answer before it got stuck.
            checks += run_log.checks(folder)
            errors, cell = notebook.errors(folder), run_log.running_cell(folder)
        if errors is not None or cell is None or cell in left_out:
            break
        stopped = f"was stopped after {seconds:g} s. If it is only slow, raise --timeout."
        left_out[cell] = stopped if was_stopped else "ended Python."

    failures = left_out | {
        cell: f"raised {kind} ({' '.join(text.split()):.{_LONGEST_ERROR}})."
        for cell, (kind, text) in (errors or {}).items()
    }
    problems = []
    for cell in sorted(failures):
        exercises = ", ".join(dict.fromkeys(_checked_in(notebook.codes[cell])))
        remark = f", which checks {exercises}," if exercises else ""
        problems.append(f"{notebook.names[cell]}{remark} {failures[cell]}")
    if errors is None:
        problems.append("It could not be run to its end: open it, and mark it yourself.")
    return checks, problems


def _run_python(arguments: list[str], folder: Path, seconds: float) -> bool:
    """Run it to its end, or stop it when a cell takes too long. Returns whether it was stopped."""
    import psutil

    environment = {key: value for key, value in os.environ.items() if key not in _DROPPED_SETTINGS}
    # The teacher's own kernels and start-up files are not the student's.
    environment |= dict.fromkeys([run_log.VARIABLE, "IPYTHONDIR", "JUPYTER_DATA_DIR"], str(folder))
    quiet: Any = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    process = psutil.Popen(
        [sys.executable, "-P", *arguments], cwd=folder, env=environment | _SETTINGS, **quiet
    )
    cell, deadline = None, time.monotonic() + _SECONDS_TO_START
    try:
        while process.poll() is None:
            running = run_log.running_cell(folder)
            if running not in (None, cell):
                cell, deadline = running, time.monotonic() + seconds
            if time.monotonic() > deadline:
                return True
            time.sleep(0.05)
        return False
    finally:
        # The kernel is a process of its own, in another process group.
        with suppress(psutil.NoSuchProcess):
            for each in process, *process.children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()
