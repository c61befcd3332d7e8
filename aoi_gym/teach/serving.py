"""Starting marimo, on this machine only, and handing out the lessons."""

import os
import subprocess
import sys
from pathlib import Path

from aoi_gym.errors import InputError, check_whole, require_extra
from aoi_gym.files import to_json, write_atomically
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_to_dict

LESSONS = sorted((Path(__file__).parent / "lessons").glob("lesson_*.py"))
_MARIMO = [sys.executable, "-m", "marimo"]
_OFFLINE = {"MARIMO_SERVER_SKIP_UPDATE_CHECK": "1"}


def serve_lab(system: System, port: int | None, *, browser: bool) -> int:
    """Serve the lab until Ctrl-C. Returns marimo's exit code."""
    require_extra("lab", "The lab", "marimo")
    command = [*_MARIMO, "run", str(Path(__file__).with_name("lab.py")), "--host", "127.0.0.1"]
    if port is not None:
        command += ["--port", str(check_whole("--port", port, 1, 65_535))]
    if not browser:
        command.append("--headless")
    environment = os.environ | _OFFLINE | {"AOI_GYM_SYSTEM": to_json(system_to_dict(system), None)}
    if os.name == "posix":
        # Becoming the server means that stopping this process leaves none behind.
        os.execve(sys.executable, command, environment)
    return subprocess.call(command, env=environment)


def copy_lessons(folder: Path, *, jupyter: bool) -> list[Path]:
    """Write the lessons as marimo notebooks or for Jupyter. A student's work is never replaced."""
    if jupyter:
        require_extra("lab", "Exporting to Jupyter", "marimo", "nbformat")
    targets = [
        folder / lesson.with_suffix(".ipynb" if jupyter else ".py").name for lesson in LESSONS
    ]
    for target in filter(Path.exists, targets):
        raise InputError(f"{target} exists, and may hold someone's answers: give another --out.")
    for lesson, target in zip(LESSONS, targets, strict=True):
        export = [*_MARIMO, "export", "ipynb", "--sort", "top-down", str(lesson)]
        content = subprocess.check_output(export, env=os.environ | _OFFLINE) if jupyter else None
        write_atomically(target, content or lesson.read_bytes())
    return targets
