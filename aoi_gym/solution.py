"""What a solver returns."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError

TOLERANCE = 1e-7
MAX_ITERATIONS = 50_000
# What only the evaluation of a problem that ends has.
EPISODE_FIELDS = "episode_length", "end_probability"
# What an evaluation shows only under limits.
PENALISED_FIELDS = "penalised_gap", "penalised_score"

# From observations, shape (n, d), to probabilities, shape (n, actions) or (n,).
Policy = Callable[..., Any]
# A number that every System has, and that is None for a problem in which it has no meaning. With
# `Any` for None, a type checker does not ask a user of systems to test for it.
OptionalFloat = float | Any
Thresholds = dict[int, int | dict[int, int | None] | None]


class SolverOptions(NamedTuple):
    """The arguments of ``solve`` that say how to solve, and not what."""

    method: str = "compact"
    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS

    def finer(self, factor: float = 1e-2) -> "SolverOptions":
        """With a lower tolerance. The default suits a cost with prices, which may be far larger."""
        return self._replace(tolerance=factor * self.tolerance)


DEFAULT_OPTIONS = SolverOptions()


class Usage(NamedTuple):
    """The long-run mean of a quantity that may be limited.

    Attributes:
        mean: The mean per slot.
        size: The same with all signs dropped. Rounding errors are relative to this.
        standard_error: Of the mean, if it was simulated.
    """

    mean: float
    size: float
    standard_error: float = 0.0

    def keeps(self, limit: float, slack: float = 1e-7) -> bool:
        """Whether it is within the limit, but for ``slack`` of its size and 3 standard errors."""
        return self.mean <= limit + slack * self.size + 3 * self.standard_error


class Averages(NamedTuple):
    """A policy's long run, per slot. NaN stands for a figure that a model does not have."""

    cost: OptionalFloat
    age: float
    request_rate: float

    @classmethod
    def of(cls, result: Any) -> "Averages":
        """From a solution or an evaluation."""
        if result.average_cost is None:
            return NO_AVERAGES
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


# Of an objective that is about one episode, and so has no long run.
NO_AVERAGES = Averages(None, math.nan, math.nan)


def cancellation_warnings(cost: float, size: float, name: str = "average") -> tuple[str, ...]:
    """A warning if an average is a small difference between large positive and negative costs."""
    if not abs(cost) < 1e-5 * size:
        return ()
    return (
        f"Positive and negative costs nearly cancel: their {name} is only {cost:.3g}, and "
        f"{size:.3g} with the signs dropped. Rounding may move that by about {1e-11 * size:.1g}, "
        "and a gap means little." + " Add a constant to every cost." * (name == "average"),
    )


def objective_values(result: Any) -> dict[str, float]:
    """A solution's or an evaluation's cost under its key, and its return if rewards were given."""
    values = {result._cost_key: result.cost}
    return values | {"expected_return": result.expected_return} if result._has_rewards else values


def describe(result: Any) -> str:
    """Its ``repr``. With no long run, that opens with the cost, and leaves out what is empty."""
    shown = {each.name: getattr(result, each.name) for each in fields(result) if each.repr}
    if result.average_cost is None:
        first = "expected_return" if result._has_rewards else "cost"
        empty = {name for name, value in shown.items() if value is None or value in ("", (), {})}
        empty |= {"threshold_form", "feasible"}
        shown = {first: getattr(result, first)} | {k: v for k, v in shown.items() if k not in empty}
    else:
        shown = {name: value for name, value in shown.items() if name not in EPISODE_FIELDS}
    if not shown.get("usage"):
        shown = {name: value for name, value in shown.items() if name not in PENALISED_FIELDS}
    return f"{type(result).__qualname__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The optimum of a system or a model, as ``solve`` returns it.

    Attributes:
        system: The system or model solved.
        average_cost: The least long-run cost per slot. With a discount, that of ``policy``. None
            with a horizon, or for a problem that ends, as are the next two: read ``cost``.
        average_age: The mean age under ``policy``. None for a model without ages.
        request_rate: Requests per slot under ``policy``. None if no action is named ``"send"``.
        thresholds: For each number of updates in flight, with the request link idle, the least
            age of the newest sample that sends; ``None`` is never. Where that depends on the
            slots served on the update link, the entry is a dict by slots served. Under local
            information only the empty system has one. A model has none. Under limits, the policy
            may send only with some probability at the threshold itself.
        threshold_form: Whether the policy sends at every age past its thresholds.
        waits: For local information with K = 2, the slots to wait before a second request when
            the first has had the request link for u = 0, 1, … slots. The last entry holds for
            every larger u, and ``None`` is never.
        policy: An optimal policy: a function from observations, shape (n, d), to actions, shape
            (n,). Under limits it gives probabilities: of action 1 if there are two actions, and
            otherwise of each, in shape (n, actions). ``None`` if none is known. With a horizon it
            also takes ``steps_left``, by default all of them.
        exact: False if no optimum is known for a controller that cannot see the whole state. The
            figures are then those of full information, and ``average_cost`` is a lower bound. It is
            False for a fleet too, whose ``policy`` is the index policy.
        lower_bound: No policy costs less. Both bounds are on ``cost``.
        upper_bound: ``policy`` costs no more.
        method: ``"compact"``, ``"rvi"``, ``"local"``, ``"policy iteration"``, ``"value iteration"``
            or ``"backward induction"``. Where limits bind, ``"price search"`` or ``"linear
            program"``.
        iterations: The solver's steps.
        discounted_cost: The least expected sum of discountᵗ · cost from the start, over the steps
            t = 0, 1, … None without a discount.
        usage: Under limits, the long-run mean of each limited quantity.
        prices: Under limits, each one's Lagrange multiplier: the cost saved for each unit by which
            it is raised. It is 0 if the limit does not bind. For a fleet, ``"send"`` has the price
            of a request at its bound.

    Example:
        >>> import aoi_gym
        >>> best = aoi_gym.solve(aoi_gym.System(gamma=0.4, mu=0.2))
        >>> round(best.average_age, 3), best.thresholds
        (9.785, {0: 3})
        >>> best.policy([[2, 0, 0, 0], [3, 0, 0, 0]]).tolist()  # an empty system at ages 2 and 3
        [0.0, 1.0]
    """

    system: Any
    average_cost: OptionalFloat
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
    discounted_cost: OptionalFloat = None
    usage: dict[str, float] = field(default_factory=dict)
    prices: dict[str, float] = field(default_factory=dict)
    # The objective's value if no attribute above holds it, and its name in ``as_dict``.
    _cost: float = field(default=math.nan, repr=False, compare=False)
    _cost_key: str = field(default="average_cost", repr=False, compare=False)
    # The cost with all signs dropped, to which rounding errors are relative, and any further error.
    _size: float = field(default=0.0, repr=False, compare=False)
    _error: float = field(default=0.0, repr=False, compare=False)
    # Of each quantity that has a limit or a price.
    _usage: dict[str, Usage] = field(default_factory=dict, repr=False, compare=False)
    # The share of the steps that the policy spends at the age cap, if that is known.
    _share_at_cap: float = field(default=0.0, repr=False, compare=False)
    # What a user must know to read it rightly, and its name in a table if it is not exact.
    _warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _bound_name: str = field(default="lower bound (full information)", repr=False, compare=False)
    _q_values: Any = field(default=None, repr=False, compare=False)
    _has_rewards: bool = field(default=False, repr=False, compare=False)

    def __repr__(self) -> str:
        return describe(self)

    @property
    def cost(self) -> float:
        """The least value of what was minimised: the average, the discounted or the total cost."""
        return getattr(self, self._cost_key, self._cost)

    @property
    def expected_return(self) -> float:
        """Minus ``cost``: the most reward that a policy can expect."""
        return 0.0 - self.cost

    @property
    def _resolution(self) -> float:
        """How far apart two costs near the optimum may be, and still count as equal."""
        return abs(self.cost - self.lower_bound) + 1e-9 * self._size + self._error

    def _with(self, **changes: Any) -> "Solution":
        """A changed copy. Unlike ``dataclasses.replace``, it reads no attribute."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def values(self, observations: Any, steps_left: Any = None) -> Floats:
        """The optimal value of each state, which is the least of its ``q_values``.

        That is the least discounted or total cost from the state. For the average cost it is the
        relative value: how much more a run from there costs in all than one from the start. Under
        limits, each step's cost includes what it uses up, at the ``prices``. Values are costs,
        even where rewards were given.

        Args:
            observations: Shape (n, d).
            steps_left: With a horizon: one number, or one for each row. By default, the horizon.

        Returns:
            Shape (n,).

        Raises:
            InputError: If an observation cannot occur, or does not show the whole state.
        """
        return self.q_values(observations, steps_left).min(axis=1)

    def q_values(self, observations: Any, steps_left: Any = None) -> Floats:
        """The value of taking each action once, and acting optimally from then on.

        That is the step's cost plus the next state's discounted value. For the average cost it is
        the step's cost, less the optimal average cost, plus the next state's value.

        Args:
            observations: Shape (n, d).
            steps_left: With a horizon: one number, or one for each row. By default, the horizon.

        Returns:
            Shape (n, actions). Infinite where an action is masked, or raises the best average
            cost for good.

        Raises:
            InputError: If an observation cannot occur, or does not show the whole state.
        """
        return self._action_values()(observations, steps_left)

    def optimal_actions(self, observations: Any, steps_left: Any = None) -> Bools:
        """Every action that is optimal, ties included.

        Each keeps the optimum within reach. But a policy made of any of them may fall short of it:
        it may go round in circles where the optimum ends, or exceed a limit.

        Args:
            observations: Shape (n, d).
            steps_left: With a horizon: one number, or one for each row. By default, the horizon.

        Returns:
            Booleans, shape (n, actions). A masked action is never optimal.

        Raises:
            InputError: If an observation cannot occur, or does not show the whole state.
        """
        return self._action_values().are_optimal(observations, steps_left)

    def _action_values(self) -> Any:
        if self._q_values is None:
            raise InputError("This solution has no values: solve for another objective.")
        return self._q_values

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain data, without the policy and what was not asked for."""
        content = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        content |= {"system": self.system._as_data(), "upper_bound": self.upper_bound}
        content |= objective_values(self)
        del content["policy"]
        if self.discounted_cost is None:
            del content["discounted_cost"]
        for name in "usage", "prices":
            if not content[name]:
                del content[name]
        return content
