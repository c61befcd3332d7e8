"""How far the ages must be followed before the rest is too rare to count."""

import math

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.two_way.system import System

# Sums of penalties above this could overflow.
MAX_PENALTY = 1e280
_NEGLIGIBLE = math.log(1e-13)


class TooFastError(InputError):
    """The penalty grows so fast that the average cost is infinite, or too large to compute."""


def drain_time(system: System, *, weighted: bool = True) -> int:
    """Slots within which both links serve K packets each, but for a probability of 1e-13.

    If ``weighted``, that probability is first multiplied by the growth of the penalty.
    """
    laws = system.request_law, system.update_law
    rates = np.array([law.rate for law in laws if law.rate and law.rate < 1])
    certain = system.packets * sum(len(law.hazards()) for law in laws if (law.rate or 1) == 1)
    if rates.size == 0:
        return certain
    # Chernoff: P(S > n) ≤ E[e^(θS)] e^(−θn), for any θ below the slowest link's rate of decay.
    decay = -math.log1p(-rates.min())
    theta = decay * (1 - 0.7 ** np.arange(1, 24))[:, None]
    log_mgf = (np.log(rates) + theta - np.log(-np.expm1(theta + np.log1p(-rates)))).sum(axis=1)
    reach = 40 * system.packets * len(rates) + 700 / decay + 20 * system.packets / rates.min()
    slots = np.ceil(reach ** np.linspace(0, 1, 150))
    log_tail = (system.packets * log_mgf[:, None] - theta * slots).min(axis=0)
    if weighted:
        penalties = system.penalty_at(slots + certain)
        scale = abs(system.penalty_at([1])[0]) or np.abs(penalties[penalties != 0][:1]).sum() or 1
        # An overflow is no loss where no float could hold the probability either.
        kept = log_tail > -700
        # A penalty that starts late, such as a far deadline, is made of the tail alone.
        rises = slots[kept & (penalties > system.penalty_at([1])[0])]
        certain += int(rises[0]) - 1 if rises.size else 0
        slots, log_tail = slots[kept], (log_tail + np.log1p(np.abs(penalties) / scale))[kept]
    matters = np.flatnonzero(log_tail > _NEGLIGIBLE)
    if matters.size and matters[-1] == len(slots) - 1:
        if system.age_cap:
            return certain + system.age_cap + int(slots[-1])
        raise too_fast(system)
    return certain + int(slots[matters[-1] + 1 if matters.size else 0])


def too_fast(system: System) -> TooFastError:
    name = repr(system.penalty) if isinstance(system.penalty, str) else "function"
    rates = [rate for rate in (system.gamma, system.mu) if rate and rate < 1]
    limit = ""
    if rates and name.startswith("'exp"):
        edge = -math.log1p(-min(rates))
        limit = f" It is infinite from exp:{edge:.4g}, and overflows close to that."
    return TooFastError(
        f"The penalty {name} grows too fast for a finite average that can be computed: "
        f"use a slower one, or set age_cap.{limit}"
    )


def overflows(system: System, age: int) -> InputError:
    return InputError(
        f"Regret cannot be computed at ages near {age:,} ({system}), as the penalty overflows "
        "soon after: use a slower penalty, or set a lower age_cap."
    )
