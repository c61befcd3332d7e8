"""Where a policy spends its slots in the long run."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.solution import Averages
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.slot import (
    AGE,
    AGE_CEILING,
    UPDATE_SERVED,
    UPDATES,
    rules_of,
    start_states,
)
from aoi_gym.two_way.dynamics.transitions import has_choice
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
    """

    system: System
    states: Ints
    shares: Floats
    sends: Floats
    ages: Floats
    peaks: Floats
    silent: float = 0.0

    @property
    def observations(self) -> Floats:
        return observe(self.system, self.states)

    @property
    def masks(self) -> Bools:
        return np.ones((len(self.states), 2), bool)

    @property
    def probabilities(self) -> Floats:
        return np.column_stack([1 - self.sends, self.sends])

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


class Tally:
    """Counts a simulation's slots by age, and by state where there is a choice."""

    def __init__(self, system: System) -> None:
        self.system, self.hazards = system, system.update_law.hazards()
        self.index = RowIndex(start_states(rules_of(system), 1).shape[1])
        self.counts = {name: np.zeros(2) for name in ("visits", "sends", "ages", "peaks")}

    def add(self, states: Ints, probabilities: Floats, weights: Floats) -> None:
        choice = has_choice(states, self.system.packets) & (weights > 0)
        numbers = self.index.add(states[choice])
        delivers = self.hazards[states[:, UPDATE_SERVED]] * (states[:, UPDATES] > 0)
        self._count("visits", numbers, weights[choice])
        self._count("sends", numbers, (weights * probabilities[:, 1])[choice])
        self._count("ages", states[:, AGE], weights)
        self._count("peaks", states[:, AGE], weights * delivers)

    def occupancy(self) -> Occupancy:
        visits, sends = (self.counts[name][: self.index.count] for name in ("visits", "sends"))
        ages = np.trim_zeros(self.counts["ages"], "b")
        peaks = self.counts["peaks"][: len(ages)]
        return Occupancy(self.system, self.index.rows, visits, sends / visits, ages, peaks)

    def _count(self, name: str, places: Ints, amounts: Floats) -> None:
        top = int(places.max(initial=0))
        if top >= len(self.counts[name]):
            self.counts[name] = np.pad(self.counts[name], (0, top + 1))
        np.add.at(self.counts[name], places, amounts)
