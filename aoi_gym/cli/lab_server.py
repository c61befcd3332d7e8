"""Starting marimo, on this machine only."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

from aoi_gym.errors import check_whole, require_extra

# Importing its package would take a second, and the server imports that again.
_LAB = Path(__file__).parents[1] / "teach" / "lab.py"


def serve_lab(settings: dict[str, Any], port: int | None, *, browser: bool) -> int:
    """Serve the lab until Ctrl-C, and return marimo's exit code.

    Args:
        settings: Plain data, which ``teach.lab_settings`` reads.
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
        "AOI_GYM_LAB": pickle.dumps(settings).hex(),
        # This is marimo's setting server.skip_update_check.
        "MARIMO_SERVER_SKIP_UPDATE_CHECK": "1",
    }
    if os.name == "posix":
        # Becoming the server means that stopping this process leaves none behind.
        os.execve(sys.executable, command, environment)
    return subprocess.call(command, env=environment)
