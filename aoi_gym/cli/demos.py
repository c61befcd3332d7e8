"""``aoi-gym paper``, ``animate`` and ``speed``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from aoi_gym.cli.options import Json, SystemFlags, with_system_flags
from aoi_gym.cli.printing import print_json, print_table, progress
from aoi_gym.errors import check_whole
from aoi_gym.files import check_writable
from aoi_gym.two_way.system import System


def paper(
    out: Annotated[Path, Option(help="The folder for figures and data.")] = Path("runs/paper"),
    json: Json = False,
) -> None:
    """Compute every figure of the paper, and check its claims."""
    from aoi_gym.report import paper as paper_report

    figure_count = len(paper_report.FIGURES)
    written: list[str] = []
    # The claims are one more step, after the figures.
    with progress("paper", figure_count + 1) as show_progress:

        def on_written(name: str) -> None:
            written.append(name)
            show_progress(len(written), name)

        claims = paper_report.reproduce(out, on_written)
    if json:
        print_json({"claims": [claim._asdict() for claim in claims], "out": str(out)})
    else:
        print_table(paper_report.claims_table(claims))
        print(f"{figure_count} figures, each with its CSV file, are in {out}")


@with_system_flags
def animate(
    flags: SystemFlags,
    out: Annotated[Path, Option(help="The GIF to write.")] = Path("runs/optimum.gif"),
    slots: Annotated[int, Option(help="How many frames.")] = 60,
    seed: Annotated[int, Option(help="Decides the link randomness.")] = 0,
) -> None:
    """Draw the optimal policy at work. By default K = 2, γ = 0.4 and μ = 0.3."""
    from aoi_gym.report.animation import animate_optimum

    system = flags.system(default=System(gamma=0.4, mu=0.3, packets=2))
    check_writable(out)
    animate_optimum(system, out, slots, seed)
    print(f"The animation is {out}")


def speed(
    repeats: Annotated[int, Option(help="Times to repeat each measurement.")] = 7,
    json: Json = False,
) -> None:
    """Time the solvers and envs beside their peers."""
    from aoi_gym.speed.tables import measure_speed

    tables = measure_speed(check_whole("--repeats", repeats, 1))
    if json:
        print_json({table.title: table.records() for table in tables})
    else:
        for table in tables:
            print_table(table)
