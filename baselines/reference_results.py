"""Bring runs/reference up to date, and copy its tables into the README and the manual.

Only missing runs are trained, so delete a folder's results/ to train it afresh.
"""

import re
import subprocess
import sys
from pathlib import Path

REFERENCE = Path("runs/reference")
TUNED = ["--agent", "ppo", "--agent", "dqn", "--agent", "tabular", "--seeds", "3"]
HELD_OUT = [f"--scenario={REFERENCE}/held-out/held-out-{k}.json" for k in ("one", "two", "three")]
BENCHMARKS = {
    "paper": [],
    "extended": ["--scenario", "general", "--scenario", "local", *TUNED],
    "held-out": [*HELD_OUT, *TUNED],
}


def table(marker: re.Match[str]) -> str:
    """The table that a marker such as <!-- paper: Score --> names."""
    tables = (REFERENCE / marker["name"] / "tables.md").read_text("utf-8")
    rows = tables.split(f"## {marker['title']}\n\n")[1].split("\n\n")[0]
    return f"{marker['marker']}\n{rows}\n"


for name, flags in BENCHMARKS.items():
    bench = [sys.executable, "-m", "aoi_gym", "bench", "--out", REFERENCE / name, *flags]
    subprocess.run(bench, check=True)
for page in Path("README.md"), Path("docs/benchmark.md"):
    pattern = r"(?P<marker><!-- (?P<name>[\w-]+): (?P<title>[\w ]+) -->)\n(\|.*\n)*"
    page.write_text(re.sub(pattern, table, page.read_text("utf-8")), "utf-8")
