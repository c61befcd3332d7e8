"""A policy's occupancy: the long-run share of the time that it spends in each state."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.solution import Averages


@dataclass(frozen=True, eq=False, kw_only=True)
class Occupancy:
    """A policy's long run on any problem, computed exactly or counted in a simulation.

    The first five attributes have a row for each state that is visited and offers a choice.

    Attributes:
        observations: What the policy sees there.
        masks: The actions allowed there.
        shares: The share of all slots spent there.
        probabilities: The policy's probability of each action there.
        states: Those states in the problem's own form: a system's rows, or a model's state
            numbers. None for a simulated model.
        system: The system or model.
        cost: The average cost. NaN for a simulated model, whose simulation has it.
        mean_absolute_cost: The same with all signs dropped. Rounding errors are relative to this.
        ages: Entry d is the share of slots with age d. Empty for a model without ages.
        action_shares: The share of slots in which each action is taken.
        request_rate: That share for sending. NaN for a model with no action named ``"send"``.
        mean_peak_age: The mean age in the slot before a delivery, if deliveries are known.
        stall_probability: With no age cap, the probability of never sending again. ``ages`` leaves
            those runs out.
        pair_shares: For a model's exact long run, the share of slots in each of its states with
            each action, whether or not there is a choice.
    """

    observations: Floats
    masks: Bools
    shares: Floats
    probabilities: Floats
    states: Ints | None = None
    system: Any
    cost: float = math.nan
    mean_absolute_cost: float = math.nan
    ages: Floats
    action_shares: Floats
    request_rate: float
    mean_peak_age: float | None = None
    stall_probability: float = 0.0
    pair_shares: Floats | None = None

    @classmethod
    def of_pairs(
        cls, system: Any, observations: Floats, masks: Bools, visits: Floats
    ) -> "Occupancy":
        """An episode's, from its visits to each of these states with each action."""
        pair_shares = visits / (visits.sum() or 1)
        shares = pair_shares.sum(axis=1)
        rows = np.flatnonzero((shares > 0) & (masks.sum(axis=1) > 1))
        return cls(
            observations=observations[rows],
            masks=masks[rows],
            shares=shares[rows],
            probabilities=pair_shares[rows] / shares[rows, None],
            states=rows,
            system=system,
            ages=np.zeros(0),
            action_shares=pair_shares.sum(axis=0),
            request_rate=math.nan,
            pair_shares=pair_shares,
        )

    def averages(self) -> Averages:
        if self.stall_probability:
            age = math.inf
        elif len(self.ages):
            age = float(self.ages @ np.arange(len(self.ages)))
        else:
            age = math.nan
        return Averages(self.cost, age, self.request_rate)
