"""The description of one status-update system."""

import copy
import math
import textwrap
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, UnknownFieldError, check_rate, check_whole, is_number
from aoi_gym.two_way.delay import Delay, as_delay
from aoi_gym.two_way.penalty import Penalty, apply_penalty, as_penalty

MAX_PACKETS = 64
MAX_CAP = 1_000_000
# The two fields in which each link can be given: as a geometric rate, or as any delay.
_LINK_FIELDS = (("gamma", "request_delay"), ("mu", "update_delay"))


@dataclass(frozen=True)
class System:
    """A controller that asks a sensor for samples over two links with random delays.

    Time runs in slots, and in each the controller idles or sends a request. The request crosses
    the request link, the sensor takes a sample, and that crosses the update link to the sink. Each
    link serves one packet at a time, first come, first served. The *age* δ is the number of slots
    since the sink's newest sample was taken, and the aim is a low average cost per slot.

    Give each link in one way: ``gamma`` or ``request_delay``, and ``mu`` or ``update_delay``.
    A system is frozen and hashable.

    Attributes:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.
        packets: K, the most requests that may be active: sent, with no update received yet.
        age_cap: Every age clips here. ``None`` is the true age.
        request_delay: The request link's service time, in place of ``gamma``: a ``Delay``, a list
            in which entry i is the probability of i + 1 slots, a text such as ``"uniform:1-4"``,
            or a frozen SciPy distribution. A geometric one is stored as ``gamma``.
        update_delay: The same for the update link, in place of ``mu``.
        penalty: A slot's cost at age δ: ``"linear"`` (δ), ``"quadratic"`` (δ²), ``"exp:RATE"``
            (e^(RATE·δ)), ``"deadline:SLOTS"`` (1 where δ > SLOTS), a list for ages 1, 2, … whose
            last entry holds from there on, or a non-decreasing function of an array of ages.
        request_cost: The price of each request sent.
        information: ``"full"`` sees both links. ``"local"`` sees sends and deliveries only.

    Raises:
        InputError: A field is out of range, or a link is given in neither way or in both.
        TooLargeError: K is over 64, the cap over 1,000,000, or a delay over 10,000 slots.

    Example:
        >>> from aoi_gym import System, solve
        >>> system = System(gamma=0.4, mu=0.2, packets=2)
        >>> round(solve(system).average_age, 3)
        9.73
        >>> print(System(gamma=0.9, update_delay=[0.5, 0, 0.5], penalty="deadline:8"))
        K = 1, γ = 0.9, updates take 1–3 slots (mean 2), no cap, deadline:8 penalty
    """

    gamma: float | None = None
    mu: float | None = None
    packets: int = 1
    age_cap: int | None = None
    request_delay: Any = None
    update_delay: Any = None
    penalty: Penalty = "linear"
    request_cost: float = 0.0
    information: Literal["full", "local"] = "full"

    def __post_init__(self) -> None:
        for rate_name, delay_name in _LINK_FIELDS:
            self._check_link(rate_name, delay_name)
        self._set("packets", check_whole("packets", self.packets, 1, MAX_PACKETS))
        if self.age_cap is not None:
            self._set("age_cap", check_whole("age_cap", self.age_cap, 1, MAX_CAP))
        self._set("penalty", as_penalty(self.penalty, self.age_cap))
        if self.age_cap and not np.isfinite(self.penalty_at([self.age_cap])[0]):
            raise InputError(
                f"penalty grows too fast: it overflows at age_cap={self.age_cap}. Lower either."
            )
        if not (is_number(self.request_cost) and 0 <= self.request_cost < math.inf):
            raise InputError(f"request_cost is {self.request_cost!r}: give a price of 0 or more.")
        self._set("request_cost", float(self.request_cost))
        if self.information not in ("full", "local"):
            raise InputError(f"information is {self.information!r}: give 'full' or 'local'.")

    @property
    def request_law(self) -> Delay:
        """The request link's service time as a ``Delay``, however it was given."""
        return self.request_delay or Delay(rate=self.gamma)

    @property
    def update_law(self) -> Delay:
        """The update link's service time as a ``Delay``, however it was given."""
        return self.update_delay or Delay(rate=self.mu)

    def penalty_at(self, ages: Any) -> Floats:
        """What a slot costs at each age, apart from the price of a request.

        Args:
            ages: An array or a list of ages. Each is clipped to lie from 1 to the cap.

        Returns:
            The penalties, in an array of the same shape. One that overflows is infinite.
        """
        return apply_penalty(self.penalty, np.clip(ages, 1, self.age_cap))

    def __str__(self) -> str:
        parts = [
            f"K = {self.packets}",
            f"γ = {self.gamma:g}" if self.gamma else f"requests take {self.request_delay}",
            f"μ = {self.mu:g}" if self.mu else f"updates take {self.update_delay}",
            f"cap {self.age_cap}" if self.age_cap else "no cap",
        ]
        if self.penalty != "linear":
            name = self.penalty if isinstance(self.penalty, str) else "custom"
            parts.append(f"{name} penalty")
        if self.request_cost:
            parts.append(f"{self.request_cost:g} per request")
        if self.information == "local":
            parts.append("local information")
        return ", ".join(parts)

    def _as_data(self) -> dict[str, Any]:
        """The fields as plain data. A penalty function becomes its values up to the cap."""
        content = dict(vars(self))
        for _, delay_name in _LINK_FIELDS:
            if content[delay_name] is not None:
                content[delay_name] = list(content[delay_name].probabilities)
        if callable(self.penalty):
            if self.age_cap is None:
                raise InputError(
                    "A penalty function cannot be saved with no cap, since files hold no code: "
                    "set age_cap, or give the penalty as a name or a list."
                )
            content["penalty"] = self.penalty_at(np.arange(1, self.age_cap + 1)).tolist()
        elif not isinstance(self.penalty, str):
            content["penalty"] = list(self.penalty)
        return content

    def _set(self, name: str, value: Any) -> None:
        """Assign to a field, which a frozen dataclass allows only in this way."""
        object.__setattr__(self, name, value)

    def _check_link(self, rate_name: str, delay_name: str) -> None:
        """Store a geometric link as its rate and any other as a ``Delay``, with the other None."""
        rate = getattr(self, rate_name)
        delay = getattr(self, delay_name)
        if rate is None and delay is None:
            raise InputError(f"{rate_name} is missing: give {rate_name} or {delay_name}.")
        if rate is not None and delay is not None:
            raise InputError(f"{rate_name}={rate!r} and {delay_name} are both given: give one.")
        if delay is None:
            self._set(rate_name, check_rate(rate_name, rate))
        else:
            delay = as_delay(delay_name, delay)
            self._set(rate_name, delay.rate)
            self._set(delay_name, None if delay.rate else delay)


def with_fields(system: System, **changes: Any) -> System:
    """Like ``dataclasses.replace``, but a link given either way replaces the old link."""
    fields = dict(vars(system))
    unknown = changes.keys() - fields.keys()
    if unknown:
        raise UnknownFieldError.of("System", min(unknown), fields)
    for rate_name, delay_name in _LINK_FIELDS:
        if changes.get(rate_name) is not None or changes.get(delay_name) is not None:
            fields[rate_name] = fields[delay_name] = None
    fields.update(changes)
    return System(**fields)


def with_price(system: System, price: float) -> System:
    """The system with this added to the cost of a request. For a solver, the sum may be below 0."""
    priced = copy.copy(system)
    priced._set("request_cost", system.request_cost + price)
    return priced


def fully_observed(system: System) -> System:
    """The same system under full information."""
    if system.information == "full":
        return system
    full = copy.copy(system)
    full._set("information", "full")
    return full


def cost_is_age(system: System) -> bool:
    """Whether a slot costs just its age, as in the paper."""
    return system.penalty == "linear" and not system.request_cost


def check_system(system: Any) -> None:
    """Raise ``InputError`` unless this is a ``System``."""
    if not isinstance(system, System):
        raise InputError(
            f"system is {textwrap.shorten(repr(system), 60)}: give an aoi_gym.System, such as "
            "env.unwrapped.system. A Model or a Fleet will not do here."
        )
