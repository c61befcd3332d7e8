"""``aoi-gym paper``, ``animate`` and ``speed``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from aoi_gym.cli.options import Json, SystemFlags, with_system_flags
from aoi_gym.cli.printing import print_json, print_table, progress
from aoi_gym.errors import check_whole
from aoi_gym.two_way.system import System


def paper(
    out: Annotated[Path, Option(help="The folder for figures and data.")] = Path("runs/paper"),
    json: Json = False,
) -> None:
    """Compute every figure of the paper, and check its claims."""
    from aoi_gym.report import paper as source

    written: list[str] = []
    with progress("paper", len(source.FIGURES) + 1) as show:

        def done(name: str) -> None:
            written.append(name)
            show(len(written), name)

        claims = source.reproduce(out, done)
    if json:
        print_json({"claims": [claim._asdict() for claim in claims], "out": str(out)})
    else:
        print_table(source.claims_table(claims))
        print(f"{len(source.FIGURES)} figures, each with its CSV file, are in {out}")


@with_system_flags
def animate(
    flags: SystemFlags,
    out: Annotated[Path, Option(help="The GIF to write.")] = Path("runs/optimum.gif"),
    slots: Annotated[int, Option(help="How many frames.")] = 60,
    seed: Annotated[int, Option(help="Decides the link randomness.")] = 0,
) -> None:
    """Draw the optimal policy at work. By default K = 2, γ = 0.4 and μ = 0.3."""
    from aoi_gym.report.animation import animate_optimum

    animate_optimum(flags.system(default=System(0.4, 0.3, 2)), out, slots, seed)
    print(f"The animation is {out}")


def speed(
    repeats: Annotated[int, Option(help="Times to repeat each measurement.")] = 7,
    json: Json = False,
) -> None:
    """Time the solvers and envs beside their peers."""
    from aoi_gym.speed.tables import measure_speed

    found = {}
    for table in measure_speed(check_whole("--repeats", repeats, 1)):
        found[table.title] = [dict(zip(table.header, row, strict=True)) for row in table.rows]
        if not json:
            print_table(table)
    if json:
        print_json(found)
