"""Print pip constraints that hold each dependency to the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

root = Path(__file__).parents[1]
project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
optional = project["optional-dependencies"]
extras = [each for name, each in optional.items() if name not in ("dev", "examples")]
pinned = dict(re.findall(r"^(\S+)==([\w.]+)", (root / "constraints.txt").read_text(), re.MULTILINE))

for requirements in project["dependencies"], *extras:
    for requirement in requirements:
        name, lowest = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()
        # PyTorch stays at its pinned version: a second build is a download of several GB.
        print(f"{name}=={pinned[name] if name == 'torch' else lowest}")
