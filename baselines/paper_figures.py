"""Compute the paper's figures, and copy the ones that the manual shows into docs/images."""

import shutil
import sys
from pathlib import Path

from aoi_gym import cli
from aoi_gym.report import paper

FIGURES = Path("runs/paper")
IMAGES = Path("docs/images")

IMAGES.mkdir(parents=True, exist_ok=True)
paper.reproduce(FIGURES, on_written=print)
for name in "zero_wait_region", "more_requests", "local_information":
    shutil.copy(FIGURES / f"{name}.png", IMAGES)
if cli.main(["animate", "--seed", "10", "--out", str(IMAGES / "optimum.gif")]) != 0:
    sys.exit(1)
