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
trade_off = "solve --gamma 0.4 --mu 0.4 --vary limit.send=0.1:0.32:23 --vary packets=1,2"
if cli.main([*trade_off.split(), "--out", "runs/trade-off"]) != 0:
    sys.exit(1)
shutil.copy("runs/trade-off/sweep.png", IMAGES / "trade_off.png")
if cli.main(["animate", "--seed", "10", "--out", str(IMAGES / "optimum.gif")]) != 0:
    sys.exit(1)
