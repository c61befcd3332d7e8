"""The long run of the policies that a system's optimum is compared with."""

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.solution import Averages
from aoi_gym.two_way import cache, policies
from aoi_gym.two_way.solvers.compact import (
    first_horizon,
    optimise,
    threshold_averages,
    zero_wait_averages,
)
from aoi_gym.two_way.solvers.compact_model import NEVER, CompactModel
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System, with_fields

# A random wait is followed up to so many times its mean.
_WAITS = 40


@cache.cached
def zero_waits(system: System) -> dict[str, Averages]:
    """The policies that keep 1, 2, … K requests active, by name."""
    by_name = {}
    for packets in range(1, system.packets + 1):
        # The fewer requests a system allows, the smaller its model is.
        smaller = with_fields(system, information="full", packets=packets)
        horizon, _ = first_horizon(smaller)
        by_name[f"Zero-Wait-{packets}"] = zero_wait_averages(
            CompactModel(smaller, horizon), packets
        )
    return by_name


def optimum_and_zero_waits(system: System) -> tuple[Averages, dict[str, Averages]]:
    """For a fully observed system, from one model and without reading any thresholds.

    With few requests, building the models and reading the thresholds take most of the time.
    """
    optimum = optimise(system, far_thresholds=False)
    return optimum.averages, {
        f"Zero-Wait-{packets}": zero_wait_averages(optimum.model, packets)
        for packets in range(1, system.packets + 1)
    }


def thinned_zero_wait(system: System, rate: float) -> Averages | None:
    """Zero-Wait-1, sending with the one probability in each idle slot that gives this rate.

    None if zero-wait itself sends no more than that, or if the waits are too long to follow.
    """
    # This import loads SciPy's sparse algebra.
    from aoi_gym.mdp.solvers.markov import pair_shares_of
    from aoi_gym.two_way.solvers.compact_form import CompactForm

    one_packet = with_fields(system, information="full", packets=1)
    reply_time = one_packet.request_law.mean + one_packet.update_law.mean
    if not 0 < rate < 1 / reply_time:
        return None
    # With a probability p, the mean wait between a reply and the next request is (1 − p) / p.
    probability = 1 / (1 + 1 / rate - reply_time)
    try:
        form = CompactForm(one_packet, first_horizon(one_packet)[0] + int(_WAITS / probability))
    except InputError:
        return None
    sends = probability * form.mdp.masks[:, 1]
    pair_shares = pair_shares_of(form.mdp, np.column_stack([1 - sends, sends]))
    averages = form.averages(pair_shares)
    # A penalty may grow faster than long waits become rare.
    past_the_form = (pair_shares * np.abs(form.mdp.costs))[~form.reliable()].sum()
    return averages if past_the_form <= 1e-9 * abs(averages.cost) else None


def best_zero_wait(system: System) -> tuple[int, Averages]:
    """How many requests the best zero-wait policy keeps active, and its long run."""
    by_packets = dict(enumerate(zero_waits(system).values(), start=1))
    packets = min(by_packets, key=lambda packets: by_packets[packets].cost)
    return packets, by_packets[packets]


@cache.cached
def references(system: System) -> dict[str, Averages]:
    """The baselines and other simple policies by name, all under the system's own cap."""
    optimum = optimum_of(system)
    solution = optimum.solution
    by_name = {}

    if system.information == "local" and system.packets > 1 and solution.exact:
        by_name["optimum with full information"] = optimum.full.averages

    uses_slots_served = any(isinstance(entry, dict) for entry in solution.thresholds.values())
    if uses_slots_served and system.information == "full":
        thresholds = policies.best_threshold(system).thresholds.values()
        shown = ", ".join("never" if age is None else str(age) for age in thresholds)
        ages = [NEVER if age is None else age for age in thresholds]
        by_name[f"best thresholds ({shown})"] = threshold_averages(optimum.full.model, ages)

    by_name |= zero_waits(system)

    # The optimum with one request is Wait-1 with the best β.
    one_packet = optimum_of(with_fields(system, packets=1, information="full"))
    beta = one_packet.solution.thresholds[0]
    if beta is not None:
        by_name[f"Wait-1 (β = {beta})"] = one_packet.full.averages
    return by_name
