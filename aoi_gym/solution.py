"""What a solver returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

TOLERANCE = 1e-7
MAX_ITERATIONS = 50_000

# From observations, shape (n, d), to probabilities, shape (n, actions) or (n,).
Policy = Callable[..., Any]
# A number that every System has, and that is None for a problem in which it has no meaning. With
# `Any` for None, a type checker does not ask a user of systems to test for it.
OptionalFloat = float | Any
Thresholds = dict[int, int | dict[int, int | None] | None]


class Averages(NamedTuple):
    """A policy's long run, per slot. NaN stands for a figure that a model does not have."""

    cost: float
    age: float
    request_rate: float

    @classmethod
    def of(cls, result: Any) -> "Averages":
        """From a solution or an evaluation."""
        age = math.nan if result.average_age is None else result.average_age
        request_rate = math.nan if result.request_rate is None else result.request_rate
        return cls(result.average_cost, age, request_rate)

    def as_fields(self) -> dict[str, Any]:
        """Under the names that results give them."""
        return {
            "average_cost": self.cost,
            "average_age": None if math.isnan(self.age) else self.age,
            "request_rate": None if math.isnan(self.request_rate) else self.request_rate,
        }


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The optimum of a system or a model, as ``solve`` returns it.

    Attributes:
        system: The system or model solved.
        average_cost: The least long-run cost per slot.
        average_age: The mean age under ``policy``. None for a model without ages.
        request_rate: Requests per slot under ``policy``. None if no action is named ``"send"``.
        thresholds: For each number of updates in flight, with the request link idle, the least
            age of the newest sample that sends; ``None`` is never. Where that depends on the
            slots served on the update link, the entry is a dict by slots served. Under local
            information only the empty system has one. A model has none.
        threshold_form: Whether the policy sends at every age past its thresholds.
        waits: For local information with K = 2, the slots to wait before a second request when
            the first has had the request link for u = 0, 1, … slots. The last entry holds for
            every larger u, and ``None`` is never.
        policy: An optimal policy: a function from observations, shape (n, d), to actions, shape
            (n,). ``None`` if ``exact`` is false.
        exact: False if no optimum is known for a controller that cannot see the whole state. The
            figures are then those of full information, and ``average_cost`` is a lower bound.
        lower_bound: No policy costs less.
        upper_bound: ``policy`` costs no more.
        method: ``"compact"``, ``"rvi"``, ``"local"`` or ``"policy iteration"``.
        iterations: The solver's steps.

    Example:
        >>> import aoi_gym
        >>> best = aoi_gym.solve(aoi_gym.System(gamma=0.4, mu=0.2))
        >>> round(best.average_age, 3), best.thresholds
        (9.785, {0: 3})
        >>> best.policy([[2, 0, 0, 0], [3, 0, 0, 0]]).tolist()  # an empty system at ages 2 and 3
        [0.0, 1.0]
    """

    system: Any
    average_cost: float
    average_age: OptionalFloat
    request_rate: OptionalFloat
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
        content = vars(self) | {"system": self.system._as_data()}
        del content["policy"]
        return content
