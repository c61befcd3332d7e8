"""The distribution of the age, from a chain whose full states have forgotten it.

A state is full if K requests are active. A send that fills the system starts a stretch of full
states, which lasts until the next delivery. Meanwhile the sink's age grows by one a slot, so its
distribution follows from that of the time until that delivery.
"""

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.two_way.dynamics.slot import AGE, REQUEST_SERVED, UPDATE_SERVED, UPDATES, rules_of
from aoi_gym.two_way.dynamics.transitions import has_choice
from aoi_gym.two_way.evaluation.occupancy import delivery_probabilities
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.tails import drain_time


def age_distributions(
    system: System,
    states: Ints,
    chain: sparse.csr_array,
    shares: Floats,
    counted: Bools,
    discount: float = 1.0,
) -> tuple[Floats, Floats]:
    """The share of slots at each age, and the share of those that end in a delivery.

    Args:
        system: The system that the policy runs on.
        states: The chain's states.
        chain: Its transition matrix.
        shares: The long-run share of each state.
        counted: Which states to count. None of them is full.
        discount: The probability that a slot does not end in a jump back to the start.
    """
    known_ages = states[counted, AGE]
    known_shares = shares[counted]
    deliveries = known_shares * delivery_probabilities(system, states[counted])
    longest_stretch = drain_time(with_fields(system, packets=1)) + 1
    length = int(known_ages.max(initial=1)) + longest_stretch + 2
    ages = _sums(known_ages, known_shares, length)
    peak_ages = _sums(known_ages, deliveries, length)

    edges = chain[counted].tocoo()
    fills = ~has_choice(states, system.packets)[edges.col]
    senders = edges.row[fills]
    full_states = states[edges.col[fills]]
    flows = known_shares[senders] * edges.data[fills]
    # How far the next delivery has got: the head update's slots served, or with no update yet,
    # −1 less the head request's.
    progress = np.where(
        full_states[:, UPDATES] > 0,
        full_states[:, UPDATE_SERVED],
        -1 - full_states[:, REQUEST_SERVED],
    )
    for stage in np.unique(progress).tolist():
        at_stage = progress == stage
        starts_by_age = _sums(known_ages[senders[at_stage]] + 1, flows[at_stage])
        survival = _no_delivery(system, stage, longest_stretch + 1)
        survival = survival * discount ** np.arange(len(survival))
        slots_by_age = np.convolve(starts_by_age, survival[:-1])
        ends_by_age = np.convolve(starts_by_age, -np.diff(survival))
        ages[: len(slots_by_age)] += slots_by_age
        peak_ages[: len(ends_by_age)] += ends_by_age

    clipped = np.minimum(np.arange(length), rules_of(system).cap)
    return _sums(clipped, ages), _sums(clipped, peak_ages)


def _sums(ages: Ints, weights: Floats, length: int = 0) -> Floats:
    return np.bincount(ages, weights, length).astype(float)


def _no_delivery(system: System, stage: int, length: int) -> Floats:
    """Entry t is the probability of no delivery in t slots, from a stage of progress."""
    if stage >= 0:
        return system.update_law.survival(length, stage)
    no_sample = system.request_law.survival(length, -1 - stage)
    sample_times = -np.diff(no_sample, prepend=1)
    return no_sample + np.convolve(sample_times, system.update_law.survival(length))[:length]
