"""How far the ages must be followed before the rest is too rare to count."""

import math

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.two_way.system import System

# Sums of penalties above this could overflow.
MAX_PENALTY = 1e280
_LOG_NEGLIGIBLE = math.log(1e-13)
# About the logarithm of the smallest float.
_LOG_UNDERFLOW = -700


class TooFastError(InputError):
    """The penalty grows so fast that the average cost is infinite, or too large to compute."""


def drain_time(system: System, *, weighted: bool = True) -> int:
    """Slots within which both links serve K packets each, but for a probability of 1e-13.

    If ``weighted``, that probability is first multiplied by the growth of the penalty.

    Raises:
        TooFastError: With no cap, the penalty grows faster than the probability falls.
    """
    # A link with a longest service time adds a fixed number of slots. The others have tails.
    fixed_slots = 0
    rates = []
    for delay in system.request_law, system.update_law:
        if delay.rate is None or delay.rate == 1:
            fixed_slots += system.packets * len(delay.hazards())
        else:
            rates.append(delay.rate)
    if not rates:
        return fixed_slots

    slots, log_tail = _chernoff_bound(np.array(rates), system.packets)
    if weighted:
        first_penalty = system.penalty_at([1])[0]
        penalties = system.penalty_at(slots + fixed_slots)
        # An overflow of the penalty is no loss where no float could hold the probability either.
        possible = log_tail > _LOG_UNDERFLOW
        # A penalty that starts late, such as a far deadline, is made of the tail alone. So the
        # tail is counted from where the penalty first rises.
        risen = slots[possible & (penalties > first_penalty)]
        if risen.size:
            fixed_slots += int(risen[0]) - 1
        growth = np.abs(penalties) / _first_size(first_penalty, penalties)
        log_tail = (log_tail + np.log1p(growth))[possible]
        slots = slots[possible]

    significant = np.flatnonzero(log_tail > _LOG_NEGLIGIBLE)
    first_negligible = significant[-1] + 1 if significant.size else 0
    if first_negligible < len(slots):
        return fixed_slots + int(slots[first_negligible])
    if system.age_cap:
        return fixed_slots + system.age_cap + int(slots[-1])
    raise too_fast_error(system)


def too_fast_error(system: System) -> TooFastError:
    """The error for a penalty that outgrows the links' tails."""
    name = repr(system.penalty) if isinstance(system.penalty, str) else "function"
    message = (
        f"The penalty {name} grows too fast for a finite average that can be computed: "
        "use a slower one, or set age_cap."
    )
    rates = [rate for rate in (system.gamma, system.mu) if rate and rate < 1]
    if rates and isinstance(system.penalty, str) and system.penalty.startswith("exp"):
        decay = -math.log1p(-min(rates))
        message += f" It is infinite from exp:{decay:.4g}, and overflows close to that."
    return TooFastError(message)


def overflow_error(system: System, age: int) -> InputError:
    """The error for regret at an age at which the penalty is about to overflow."""
    return InputError(
        f"Regret cannot be computed at ages near {age:,} ({system}), as the penalty overflows "
        "soon after: use a slower penalty, or set a lower age_cap."
    )


def _chernoff_bound(rates: Floats, packets: int) -> tuple[Floats, Floats]:
    """A grid of n, and at each a bound on log P(S > n).

    S is the sum of ``packets`` geometric service times at each of the rates. Chernoff's bound is
    P(S > n) ≤ E[e^(θS)] e^(−θn), for any θ below the slowest link's rate of decay.
    """
    decay = -math.log1p(-rates.min())
    thetas = decay * (1 - 0.7 ** np.arange(1, 24))[:, None]
    # For one geometric time X, E[e^(θX)] = rate·e^θ / (1 − (1 − rate)·e^θ).
    log_denominators = np.log(-np.expm1(thetas + np.log1p(-rates)))
    log_moments = (np.log(rates) + thetas - log_denominators).sum(axis=1, keepdims=True)
    # Far enough for the probability to underflow.
    farthest = 40 * packets * len(rates) - _LOG_UNDERFLOW / decay + 20 * packets / rates.min()
    slots = np.ceil(farthest ** np.linspace(0, 1, 150))
    return slots, (packets * log_moments - thetas * slots).min(axis=0)


def _first_size(first_penalty: float, later_penalties: Floats) -> float:
    """The size of the first penalty that is not 0, against which growth is measured."""
    if first_penalty != 0:
        return abs(first_penalty)
    nonzero = later_penalties[later_penalties != 0]
    return abs(nonzero[0]) if nonzero.size else 1.0
