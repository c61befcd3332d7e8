"""Reading thresholds off a table of decisions."""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.solution import Thresholds


def optimal_sends(advantage: Floats, empty: Bools) -> Bools:
    """Where to send, given Q(send) − Q(idle). On a tie, only an empty system sends."""
    return (advantage < 0) | (empty & (advantage == 0))


def read_thresholds(
    updates: Ints, served: Ints, ages: Ints, sends: Bools
) -> tuple[Thresholds, bool]:
    """The thresholds of a deterministic policy, and whether it is of threshold form.

    Each array has one entry for each state in which the request link is idle and a send is allowed.

    Args:
        updates: The updates in flight.
        served: The slots that the head of the update link has been served.
        ages: The age of the newest sample.
        sends: Whether the policy sends.
    """
    thresholds: Thresholds = {}
    threshold_form = True
    for count in np.unique(updates).tolist():
        rows = updates == count
        thresholds[count], fits = first_send(ages[rows], sends[rows])
        if not fits and np.ptp(served[rows]) > 0:
            thresholds[count], fits = _by_slots_served(served[rows], ages[rows], sends[rows])
        threshold_form &= fits
    return thresholds, threshold_form


def first_send(ages: Ints, sends: Bools) -> tuple[int | None, bool]:
    """The least age that sends, and whether every age from there on does."""
    if not sends.any():
        return None, True
    least = int(ages[sends].min())
    return least, bool(sends[ages >= least].all())


def nearest_threshold(ages: Ints, shares: Floats, sends: Floats) -> tuple[int | None, float]:
    """The age by which a policy has sent half the time, and the share of slots that stray from it.

    The policy is at ``ages`` for ``shares`` of its slots, and sends with probability ``sends``.
    """
    distinct_ages, inverse = np.unique(ages, return_inverse=True)
    sent = np.bincount(inverse, shares * sends)
    idled = np.bincount(inverse, shares * (1 - sends))
    still_waiting = np.cumprod(idled / (sent + idled))
    median = int((still_waiting > 0.5).sum())
    straying = float(sent[:median].sum() + idled[median:].sum())
    if median == len(distinct_ages):
        return None, straying
    return int(distinct_ages[median]), straying


def _by_slots_served(served: Ints, ages: Ints, sends: Bools) -> tuple[dict[int, int | None], bool]:
    """``first_send`` for each number of slots served, and whether all have threshold form."""
    thresholds: dict[int, int | None] = {}
    threshold_form = True
    for slots in np.unique(served).tolist():
        rows = served == slots
        thresholds[slots], fits = first_send(ages[rows], sends[rows])
        threshold_form &= fits
    return thresholds, threshold_form
