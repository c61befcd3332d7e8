"""A policy's occupancy in a system: from its shares of the slots, computed or counted."""

import math

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.playing.choice_counter import ChoiceCounter
from aoi_gym.occupancy import Occupancy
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


def system_occupancy(
    system: System,
    states: Ints,
    shares: Floats,
    sends: Floats,
    *,
    ages: Floats,
    peak_ages: Floats,
    stall_probability: float = 0.0,
) -> Occupancy:
    """Put together a policy's long run.

    Args:
        system: The system that it runs on.
        states: The states visited in which it has a choice.
        shares: The share of all slots spent in each.
        sends: Its probability of sending in each.
        ages: Entry d is the share of slots with age d.
        peak_ages: Entry d is the share of slots with age d that end in a delivery.
        stall_probability: With no cap, the probability of never sending again.
    """
    request_rate = float(shares @ sends)
    ages_met = np.flatnonzero(ages)
    penalties = system.penalty_at(ages_met)
    other_costs = system.request_cost * request_rate
    if stall_probability:
        other_costs += stall_probability * _penalty_in_the_limit(system)
    delivery_rate = peak_ages.sum()
    total_peak_age = peak_ages @ np.arange(len(peak_ages))
    return Occupancy(
        observations=observe(system, states),
        masks=np.ones((len(states), 2), bool),
        shares=shares,
        probabilities=np.column_stack([1 - sends, sends]),
        states=states,
        system=system,
        cost=float(ages[ages_met] @ penalties + other_costs),
        mean_absolute_cost=float(ages[ages_met] @ np.abs(penalties) + abs(other_costs)),
        ages=ages,
        action_shares=np.array([1 - request_rate, request_rate]),
        request_rate=request_rate,
        mean_peak_age=float(total_peak_age / delivery_rate) if delivery_rate else None,
        stall_probability=stall_probability,
    )


def _penalty_in_the_limit(system: System) -> float:
    """As the age grows without end. That is finite for a penalty such as a deadline."""
    late, last = system.penalty_at([AGE_CEILING // 2, AGE_CEILING])
    return last if math.isclose(late, last, rel_tol=1e-8) else math.inf


def delivery_probabilities(system: System, states: Ints) -> Floats:
    """The probability that an update arrives in the next slot, from each state."""
    return system.update_law.hazards()[states[:, UPDATE_SERVED]] * (states[:, UPDATES] > 0)


class SystemVisitCounter:
    """Counts a simulation's slots by age, and by state where there is a choice."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._choices = ChoiceCounter(start_states(rules_of(system), 1).shape[1], 2)
        self._ages: Floats = np.zeros(2)
        self._peak_ages: Floats = np.zeros(2)

    def add(self, states: Ints, probabilities: Floats, weights: Floats) -> None:
        self._choices.add(states, probabilities, weights * has_choice(states, self._system.packets))
        ages = states[:, AGE]
        oldest = int(ages.max(initial=0))
        if oldest >= len(self._ages):
            self._ages = np.pad(self._ages, (0, oldest + 1))
            self._peak_ages = np.pad(self._peak_ages, (0, oldest + 1))
        np.add.at(self._ages, ages, weights)
        np.add.at(self._peak_ages, ages, weights * delivery_probabilities(self._system, states))

    def occupancy(self) -> Occupancy:
        states, shares, probabilities = self._choices.totals()
        ages = np.trim_zeros(self._ages, "b")
        peak_ages = self._peak_ages[: len(ages)]
        return system_occupancy(
            self._system, states, shares, probabilities[:, 1], ages=ages, peak_ages=peak_ages
        )
