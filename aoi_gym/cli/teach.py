"""``aoi-gym lab`` and ``aoi-gym lessons``."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from aoi_gym.cli.lab_server import serve_lab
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
    system = flags.system(default=System(gamma=0.2, mu=0.2, packets=2, age_cap=80))
    exit_code = serve_lab(system, port, browser=browser)
    raise Exit(exit_code)


def lessons(
    out: Annotated[Path, Option(help="The folder to write them to.")] = Path("lessons"),
    jupyter: Annotated[bool, Option("--jupyter", help="Write .ipynb files.")] = False,
) -> None:
    """Write the lessons, as marimo or Jupyter notebooks."""
    from aoi_gym.teach.notebooks import write_lessons

    paths = write_lessons(out, jupyter=jupyter)
    print(*paths, sep="\n")
    editor = "jupyter lab" if jupyter else "marimo edit"
    print(f"Start with: {editor} {paths[0]}")
