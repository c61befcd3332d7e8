"""``aoi-gym lab`` and ``aoi-gym lessons``."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from aoi_gym.cli.options import SystemFlags, with_system_flags
from aoi_gym.two_way.system import System


@with_system_flags
def lab(
    flags: SystemFlags,
    port: Annotated[
        int | None, Option(help="The port on 127.0.0.1.  [default: a free one]")
    ] = None,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
) -> None:
    """Open the interactive lab. The system flags set where its sliders start."""
    from aoi_gym.teach.serving import serve_lab

    raise Exit(serve_lab(flags.system(default=System(0.2, 0.2, 2, 80)), port, browser=browser))


def lessons(
    out: Annotated[Path, Option(help="The folder to write them to.")] = Path("lessons"),
    jupyter: Annotated[bool, Option("--jupyter", help="Write .ipynb files.")] = False,
) -> None:
    """Write the lessons, as marimo or Jupyter notebooks."""
    from aoi_gym.teach.notebooks import write_lessons

    written = write_lessons(out, jupyter=jupyter)
    print(*written, sep="\n")
    print(f"Start with: {'jupyter lab' if jupyter else 'marimo edit'} {written[0]}")
