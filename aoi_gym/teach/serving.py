"""Starting marimo, on this machine only."""

import os
import subprocess
import sys
from pathlib import Path

from aoi_gym.errors import check_whole, require_extra
from aoi_gym.files import to_json
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_to_dict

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
