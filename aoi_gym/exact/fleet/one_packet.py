"""Members that are the paper's 1-Packet system with no cap, all solved at once in closed form.

The optimum is Wait-1: send once nothing is active and the age is at least β. With request and
update times X and Y, two samples are then I = X + max(Y, β) slots apart, so

    request rate = 1 / E I        mean age = (E I² / E I − 1) / 2 + E Y.

A reply takes m = E X + E Y slots. At age δ, putting a send off by one slot adds δ + m to the total
cost, and saves one slot's average cost g. So β is the least age with δ + m ≥ g.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.exact.fleet.members import Optima, Savings
from aoi_gym.solution import SolverOptions
from aoi_gym.two_way.system import System


def has_closed_form(member: Any) -> bool:
    return (
        isinstance(member, System)
        and (member.packets, member.age_cap, member.penalty) == (1, None, "linear")
        and None not in (member.gamma, member.mu)
    )


class OnePacketMembers:
    def __init__(self, systems: Sequence[Any], shares: Floats) -> None:
        fields = [(system.gamma, system.mu, system.request_cost) for system in systems]
        self._gammas, self._mus, self._request_costs = np.array(fields).T
        self._reply_times = 1 / self._gammas + 1 / self._mus
        self._shares = shares

    def optima(self, price: float, options: SolverOptions) -> Optima:
        thresholds, gains = self._optimum(price)
        ages, rates = self._wait_1(thresholds)
        return Optima(ages + self._request_costs * rates, rates, gains * (1 - 1e-12))

    def savings(self, price: float) -> Savings:
        thresholds, gains = self._optimum(price)
        return _Savings(thresholds, self._reply_times - gains)

    def _optimum(self, price: float) -> tuple[Floats, Floats]:
        """Each member's threshold, and its average cost with the price, by policy iteration."""
        prices = self._request_costs + price / self._shares
        thresholds = np.ceil(np.sqrt(2 * prices + 1))
        ages, rates = self._wait_1(thresholds)
        gains = ages + prices * rates
        while True:
            thresholds = np.maximum(np.ceil(gains - self._reply_times), 1)
            ages, rates = self._wait_1(thresholds)
            new_gains = ages + prices * rates
            if not (new_gains < gains).any():
                return thresholds, new_gains
            gains = np.minimum(gains, new_gains)

    def _wait_1(self, thresholds: Floats) -> tuple[Floats, Floats]:
        """The mean age and the request rate."""
        gammas, mus = self._gammas, self._mus
        # With this probability the update takes longer than β, by another geometric time.
        late = (1 - mus) ** thresholds
        wait = thresholds + late / mus
        wait_squared = thresholds**2 + late * (2 * thresholds / mus + (2 - mus) / mus**2)
        interval = wait + 1 / gammas
        interval_squared = wait_squared + 2 * wait / gammas + (2 - gammas) / gammas**2
        return (interval_squared / interval - 1) / 2 + 1 / mus, 1 / interval


@dataclass(frozen=True, eq=False)
class _Savings:
    """By member: β, and m − g."""

    thresholds: Floats
    offsets: Floats

    def __call__(self, rows: Floats, may_send: Bools | None) -> Floats:
        # Idling puts the send off until age β, or else by one slot, and each age k adds k + m − g.
        ages = rows[:, :, 0].astype(float)
        slots = np.maximum(self.thresholds - ages, 1)
        savings = slots * (ages + (slots - 1) / 2 + self.offsets)
        # Under either kind of information, these two columns are 0 only if nothing is active.
        is_free = rows[:, :, 1] + rows[:, :, 2] == 0 if may_send is None else may_send
        return np.where(is_free, savings, -np.inf)
