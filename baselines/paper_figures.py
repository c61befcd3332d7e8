"""Compute the paper's figures, and copy the ones that the manual shows into docs/images."""

import shutil
from pathlib import Path

from aoi_gym import System
from aoi_gym.report import paper
from aoi_gym.report.animation import animate_optimum

FIGURES = Path("runs/paper")
IMAGES = Path("docs/images")

IMAGES.mkdir(parents=True, exist_ok=True)
paper.reproduce(FIGURES, on_written=print)
for name in "zero_wait_region", "more_requests", "local_information":
    shutil.copy(FIGURES / f"{name}.png", IMAGES)
animate_optimum(System(gamma=0.4, mu=0.3, packets=2), IMAGES / "optimum.gif", slots=60, seed=10)
