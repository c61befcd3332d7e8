"""The paper's closed forms for the average age, which has no cap here.

Never rank these against a capped figure: a cap lowers the age of every policy.
"""

import math
from bisect import bisect_left

from aoi_gym.errors import check_rate, check_whole


def zero_wait_1(gamma: float, mu: float) -> float:
    """Theorem 2: the average age when one request is always active."""
    gamma, mu = _rates(gamma, mu)
    return 2 / mu + mu / (gamma * (mu + gamma)) - 1


def zero_wait_2(gamma: float, mu: float) -> float:
    """Theorem 3: the average age when two requests are always active."""
    gamma, mu = _rates(gamma, mu)
    queueing = 2 * gamma**2 * (1 - mu) / (mu * (gamma * (1 - mu) * (gamma + mu) + mu**2))
    return 1 / gamma + 1 / mu - 1 + queueing


def wait_1(gamma: float, mu: float, beta: int) -> float:
    """Theorem 4: the average age when an empty system sends once its age reaches β."""
    gamma, mu = _rates(gamma, mu)
    beta = check_whole("beta", beta, 1)
    above = beta * mu * (gamma - beta * gamma - 2) - 2 * (beta * gamma + 1)
    below = 2 * (gamma * ((1 - mu) ** beta + beta * mu) + mu)
    return above / below + beta + 1 / gamma + 2 / mu - 1


def beta_max(gamma: float, mu: float) -> int:
    """Lemma 5: an upper bound on the best β."""
    gamma, mu = _rates(gamma, mu)
    a = mu**2 + gamma * mu
    root = (2 * gamma - a + math.sqrt((a - 2 * gamma) ** 2 + 8 * a)) / (2 * a)
    # The root is exactly 1 at μ = 1, where rounding alone could floor it to 0.
    return math.floor(root + 1e-9)


def best_beta(gamma: float, mu: float) -> int:
    """The least β that minimises ``wait_1``, which falls and then rises."""

    def stops_falling(beta: int) -> bool:
        return wait_1(gamma, mu, beta + 1) >= wait_1(gamma, mu, beta) * (1 - 1e-14)

    return 1 + bisect_left(range(1, beta_max(gamma, mu)), True, key=stops_falling)


def zero_wait_2_wins(gamma: float, mu: float) -> bool:
    """Corollary 1, in its first form: whether Zero-Wait-2 is at least as good as Zero-Wait-1."""
    gamma, mu = _rates(gamma, mu)
    return mu >= gamma * (1 - gamma + math.sqrt((gamma + 1) ** 2 + 4)) / (2 * (gamma + 1))


def waiting_helps(gamma: float, mu: float) -> bool:
    """Corollary 2, in its first form: whether some β ≥ 2 is at least as good as zero-wait."""
    gamma, mu = _rates(gamma, mu)
    return mu <= (math.sqrt(gamma**2 + 2 * gamma) - gamma) / 2


def _rates(gamma: float, mu: float) -> tuple[float, float]:
    return check_rate("gamma", gamma), check_rate("mu", mu)
