"""Starting marimo, on this machine only."""

import os
import subprocess
import sys
from pathlib import Path

from aoi_gym.errors import check_whole, require_extra
from aoi_gym.files import to_json
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_to_dict

# Importing its package would take a second, and the server imports that again.
_LAB = Path(__file__).parents[1] / "teach" / "lab.py"


def serve_lab(system: System, port: int | None, *, browser: bool) -> int:
    """Serve the lab until Ctrl-C, and return marimo's exit code.

    Args:
        system: Where the lab's sliders start.
        port: The port on 127.0.0.1, or None for a free one.
        browser: Whether to open the page.
    """
    require_extra("lab", "The lab", "marimo")
    command = [sys.executable, "-m", "marimo", "run", str(_LAB), "--host", "127.0.0.1"]
    if port is not None:
        command += ["--port", str(check_whole("--port", port, 1, 65_535))]
    if not browser:
        command.append("--headless")
    environment = os.environ | {
        "AOI_GYM_SYSTEM": to_json(system_to_dict(system), None),
        # This is marimo's setting server.skip_update_check.
        "MARIMO_SERVER_SKIP_UPDATE_CHECK": "1",
    }
    if os.name == "posix":
        # Becoming the server means that stopping this process leaves none behind.
        os.execve(sys.executable, command, environment)
    return subprocess.call(command, env=environment)
