"""Compute the paper's figures, and copy the ones that the manual shows into docs/images."""

import shutil
import subprocess
import sys
from pathlib import Path

command = [sys.executable, "-m", "aoi_gym"]
images = Path("docs/images")
images.mkdir(parents=True, exist_ok=True)

subprocess.run([*command, "paper", "--out", "runs/paper"], check=True)
for name in "zero_wait_region", "more_requests", "local_information":
    shutil.copy(f"runs/paper/{name}.png", images)
subprocess.run([*command, "animate", "--seed", "10", "--out", images / "optimum.gif"], check=True)
