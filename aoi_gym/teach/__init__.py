"""What the lessons call: ``check`` and ``solution`` for exercises, and the rest for display."""

from aoi_gym.teach.algorithms import iterations
from aoi_gym.teach.checking import check, solution
from aoi_gym.teach.diagrams import diagram
from aoi_gym.teach.display import compare, plot, show_policy, show_values

__all__ = [
    "check",
    "compare",
    "diagram",
    "iterations",
    "plot",
    "show_policy",
    "show_values",
    "solution",
]
