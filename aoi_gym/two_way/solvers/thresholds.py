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

    Each entry of the arrays is one state in which the request link is idle and a send is allowed.
    """
    thresholds: Thresholds = {}
    regular = True
    for count in np.unique(updates).tolist():
        here = updates == count
        least, fits = first_send(ages[here], sends[here])
        thresholds[count] = least
        if not fits and np.ptp(served[here]) > 0:
            parts = {
                slots: first_send(ages[rows], sends[rows])
                for slots in np.unique(served[here]).tolist()
                for rows in [here & (served == slots)]
            }
            thresholds[count] = {slots: least for slots, (least, _) in parts.items()}
            fits = all(fits for _, fits in parts.values())
        regular &= fits
    return thresholds, regular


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
    seen, place = np.unique(ages, return_inverse=True)
    sent, idled = np.bincount(place, shares * sends), np.bincount(place, shares * (1 - sends))
    best = int((np.cumprod(idled / (sent + idled)) > 0.5).sum())
    stray = float(sent[:best].sum() + idled[best:].sum())
    return (int(seen[best]) if best < len(seen) else None), stray
