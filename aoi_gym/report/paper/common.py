"""The paper's grid of rates, and its optima."""

from functools import cache
from typing import Any

from matplotlib.figure import Figure

from aoi_gym.solution import Solution
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System

GAMMAS = 0.4, 0.7, 1.0
MUS = tuple(tenths / 10 for tenths in range(2, 11))
CAP = 50
AGE_LABEL, MU_LABEL, GAMMA_LABEL = "average age (slots)", "update rate μ", "request rate γ"

Rows = list[dict[str, Any]]
Result = tuple[Rows, Figure]


@cache
def optimum(gamma: float, mu: float, packets: int, cap: int | None = None) -> Solution:
    return optimum_of(System(gamma, mu, packets, cap)).solution


def column(rows: Rows, name: str, **where: Any) -> list[Any]:
    """One column, from the rows that match ``where``."""
    return [row[name] for row in rows if where.items() <= row.items()]
