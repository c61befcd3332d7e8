"""Where a policy spends its slots in the long run."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.solution import Averages
from aoi_gym.two_way.slot import AGE_CEILING
from aoi_gym.two_way.system import System


@dataclass(frozen=True, eq=False)
class Occupancy:
    """Long-run shares of slots, computed or counted.

    Attributes:
        states: The states visited in which the policy has a choice.
        shares: The share of all slots spent in each.
        sends: The probability of sending in each.
        ages: Entry d is the share of slots with age d.
        peaks: Entry d is the share of slots with age d that end in a delivery.
        silent: With no cap, the probability of never sending again, which ``ages`` leaves out.
        why_simulated: What stood in the way of computing it.
    """

    system: System
    states: Ints
    shares: Floats
    sends: Floats
    ages: Floats
    peaks: Floats
    silent: float = 0.0
    why_simulated: str = ""

    def averages(self) -> Averages:
        ages = np.flatnonzero(self.ages)
        rate = float(self.shares @ self.sends)
        cost = self.ages[ages] @ self.system.penalty_at(ages) + self.system.request_cost * rate
        if not self.silent:
            return Averages(float(cost), float(self.ages[ages] @ ages), rate)
        late, last = self.system.penalty_at([AGE_CEILING // 2, AGE_CEILING])
        limit = last if math.isclose(late, last, rel_tol=1e-8) else math.inf
        return Averages(float(cost + self.silent * limit), math.inf, rate)

    def mean_peak_age(self) -> float | None:
        """The mean age in the slot before a delivery, or None if nothing is delivered."""
        deliveries = self.peaks.sum()
        return float(self.peaks @ np.arange(len(self.peaks)) / deliveries) if deliveries else None
