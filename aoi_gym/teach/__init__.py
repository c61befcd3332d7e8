"""The lab and the lessons. ``check`` marks an exercise, and ``solution`` shows its answer."""

from aoi_gym.teach.exercises import check, solution

__all__ = ["check", "solution"]
