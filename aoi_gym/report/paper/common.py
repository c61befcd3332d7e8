"""The paper's grid of rates, and its optima."""

from functools import cache
from typing import Any

from matplotlib.figure import Figure

from aoi_gym.report.sweep import whole_sweep
from aoi_gym.solution import Solution
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System

# The rates and the cap of the paper's figures.
GAMMAS = 0.4, 0.7, 1.0
MUS = tuple(tenths / 10 for tenths in range(2, 11))
CAP = 50
# Closed forms are cheap, so they are tried at many more rates.
FINE_RATES = tuple(step / 200 for step in range(1, 201))
# Pairs of γ and μ, for the checks that each need an explicit MDP or a Markov chain.
SAMPLE_RATE_PAIRS = (0.4, 0.2), (0.7, 0.5), (1.0, 0.3), (0.3, 1.0)

AGE_LABEL = "average age (slots)"
MU_LABEL = "update rate μ"
GAMMA_LABEL = "request rate γ"

Rows = list[dict[str, Any]]
DataAndFigure = tuple[Rows, Figure]


@cache
def optimum(gamma: float, mu: float, packets: int, cap: int | None = None) -> Solution:
    return optimum_of(System(gamma, mu, packets, cap)).solution


def optimal_age(gamma: float, mu: float, packets: int, cap: int | None = None) -> float:
    return optimum(gamma, mu, packets, cap).average_age


def optima(**grid: Any) -> Rows:
    """A row for each combination of these values of a system's fields, with its ``optimum``."""
    rows = whole_sweep(System(gamma=1, mu=1), grid)
    return [{key: row[key] for key in (*grid, "optimum")} for row in rows]


def column(rows: Rows, name: str, **where: Any) -> list[Any]:
    """One column, from the rows that have the values given in ``where``."""
    return [row[name] for row in rows if all(row[key] == where[key] for key in where)]
