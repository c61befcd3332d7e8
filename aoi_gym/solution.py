"""What a solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aoi_gym.arrays import Floats
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_to_dict

# From observations, shape (n, d), to the probability of sending, shape (n,).
Policy = Callable[[Floats], Any]
Thresholds = dict[int, int | dict[int, int | None] | None]


class Averages(NamedTuple):
    """A policy's long run, per slot."""

    cost: float
    age: float
    request_rate: float

    @classmethod
    def of(cls, result: Any) -> "Averages":
        """From a solution or an evaluation."""
        return cls(result.average_cost, result.average_age, result.request_rate)

    def as_fields(self) -> dict[str, Any]:
        """Under the names that results give them."""
        return dict(zip(("average_cost", "average_age", "request_rate"), self, strict=True))


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The optimum of a system.

    Attributes:
        system: The system solved.
        average_cost: The least long-run cost per slot.
        average_age: The mean age under ``policy``.
        request_rate: Requests per slot under ``policy``.
        thresholds: For each number of updates in flight, with the request link idle, the least
            age of the newest sample that sends; ``None`` is never. Where that depends on the
            slots served on the update link, the entry is a dict by slots served. Under local
            information only the empty system has one.
        threshold_form: Whether the policy sends at every age past its thresholds.
        waits: For local information with K = 2, the slots to wait before a second request when
            the first has had the request link for u = 0, 1, … slots. The last entry holds for
            every larger u, and ``None`` is never.
        policy: An optimal policy. ``None`` if ``exact`` is false.
        exact: False if no optimum is known for this local system. The figures and thresholds are
            then those of full information, and ``average_cost`` is only a lower bound.
        lower_bound: No policy costs less.
        upper_bound: ``policy`` costs no more.
        method: ``"compact"``, ``"rvi"`` or ``"local"``.
        iterations: The solver's steps.
    """

    system: System
    average_cost: float
    average_age: float
    request_rate: float
    thresholds: Thresholds
    threshold_form: bool
    waits: tuple[int | None, ...] | None = None
    policy: Policy | None = field(repr=False, compare=False)
    exact: bool = True
    lower_bound: float
    upper_bound: float
    method: str
    iterations: int

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain data, without the policy."""
        content = vars(self) | {"system": system_to_dict(self.system)}
        del content["policy"]
        return content
