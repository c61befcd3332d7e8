"""The figures and claims of "Status Update Control and Analysis under Two-Way Delay", computed."""

import warnings
from collections.abc import Callable
from pathlib import Path

from aoi_gym.errors import CapWarning
from aoi_gym.files import check_writable, write_atomically
from aoi_gym.report.figures import save
from aoi_gym.report.paper import beyond, findings, results, theorems
from aoi_gym.report.paper.claims import Claim, claims_table
from aoi_gym.report.text import csv_text

FIGURES = (*results.FIGURES, *beyond.FIGURES)
_FILES = (
    *(figure.__name__ + suffix for figure in FIGURES for suffix in (".csv", ".png")),
    "claims.csv",
    "claims.md",
)


def reproduce(folder: Path, on_written: Callable[[str], None] = lambda name: None) -> list[Claim]:
    """Write each figure as PNG and CSV, and the claims as Markdown and CSV.

    Args:
        folder: Where the files go.
        on_written: Called with each figure's name once it is written, and last with "claims".
    """
    check_writable(*(folder / name for name in _FILES))
    with warnings.catch_warnings():
        # The paper's cap is used on purpose, and its effect is one of the figures.
        warnings.simplefilter("ignore", CapWarning)
        for make_figure in FIGURES:
            name = make_figure.__name__
            rows, figure = make_figure()
            write_atomically(folder / f"{name}.csv", csv_text(rows))
            save(figure, folder / f"{name}.png")
            on_written(name)
        claims = [*theorems.check_theorems(), *findings.check_findings()]
    write_atomically(folder / "claims.csv", csv_text([claim._asdict() for claim in claims]))
    write_atomically(folder / "claims.md", claims_table(claims).markdown())
    on_written("claims")
    return claims
