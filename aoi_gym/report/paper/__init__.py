"""The figures and claims of "Status Update Control and Analysis under Two-Way Delay", computed."""

import warnings
from collections.abc import Callable
from pathlib import Path

from aoi_gym.errors import CapWarning
from aoi_gym.files import write_atomically
from aoi_gym.report.figures import save
from aoi_gym.report.paper import beyond, results
from aoi_gym.report.paper.claims import Claim, check_claims, claims_table
from aoi_gym.report.text import csv_text

FIGURES = (*results.FIGURES, *beyond.FIGURES)


def reproduce(folder: Path, done: Callable[[str], None] = lambda name: None) -> list[Claim]:
    """Write each figure as PNG and CSV, and the claims as Markdown and CSV."""
    with warnings.catch_warnings():
        # The paper's cap is used on purpose, and its effect is one of the figures.
        warnings.simplefilter("ignore", CapWarning)
        for make in FIGURES:
            rows, figure = make()
            write_atomically(folder / f"{make.__name__}.csv", csv_text(rows))
            save(figure, folder / f"{make.__name__}.png")
            done(make.__name__)
        claims = check_claims()
    write_atomically(folder / "claims.csv", csv_text([claim._asdict() for claim in claims]))
    write_atomically(folder / "claims.md", claims_table(claims).markdown())
    done("claims")
    return claims
