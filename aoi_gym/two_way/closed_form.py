"""The paper's closed forms, for geometric links and a cost that is the age.

None has an age cap. Never rank them against a capped figure: a cap lowers the age of every policy.
"""

import math
from bisect import bisect_left

from aoi_gym.errors import check_rate, check_whole


def zero_wait_1(gamma: float, mu: float) -> float:
    """The average age when a new request leaves as soon as the last one is answered.

    This is Theorem 2 of the paper, for the policy Zero-Wait-1:

        2/μ + μ / (γ (μ + γ)) − 1

    Args:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.

    Returns:
        The long-run average age in slots, with no cap.

    Raises:
        InputError: A probability is not above 0 and at most 1.

    Example:
        >>> from aoi_gym import closed_form
        >>> closed_form.zero_wait_1(gamma=0.5, mu=0.5)
        4.0
    """
    gamma, mu = _checked_rates(gamma, mu)
    return 2 / mu + mu / (gamma * (mu + gamma)) - 1


def zero_wait_2(gamma: float, mu: float) -> float:
    """The average age when two requests are always active: sent, and not yet answered.

    This is Theorem 3 of the paper, for the policy Zero-Wait-2:

        1/γ + 1/μ − 1 + 2γ² (1 − μ) / (μ (γ (1 − μ) (γ + μ) + μ²))

    Args:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.

    Returns:
        The long-run average age in slots, with no cap.

    Raises:
        InputError: A probability is not above 0 and at most 1.

    Example:
        >>> from aoi_gym import closed_form
        >>> round(closed_form.zero_wait_2(gamma=0.4, mu=0.8), 4)
        2.8587
    """
    gamma, mu = _checked_rates(gamma, mu)
    queueing = 2 * gamma**2 * (1 - mu) / (mu * (gamma * (1 - mu) * (gamma + mu) + mu**2))
    return 1 / gamma + 1 / mu - 1 + queueing


def wait_1(gamma: float, mu: float, beta: int) -> float:
    """The average age when a request leaves once none is active and the age is at least β.

    This is Theorem 4 of the paper, for the policy Wait-1:

        (βμ (γ − βγ − 2) − 2 (βγ + 1)) / (2 (γ ((1 − μ)^β + βμ) + μ)) + β + 1/γ + 2/μ − 1

    Args:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.
        beta: The threshold β, a whole number of slots. With 1, the policy is Zero-Wait-1.

    Returns:
        The long-run average age in slots, with no cap.

    Raises:
        InputError: A probability is not above 0 and at most 1, or ``beta`` is below 1.

    Example:
        >>> from aoi_gym import closed_form
        >>> [round(closed_form.wait_1(0.4, 0.1, beta), 3) for beta in (1, 7)]
        [19.5, 19.153]
    """
    gamma, mu = _checked_rates(gamma, mu)
    beta = check_whole("beta", beta, 1)
    numerator = beta * mu * (gamma - beta * gamma - 2) - 2 * (beta * gamma + 1)
    denominator = 2 * (gamma * ((1 - mu) ** beta + beta * mu) + mu)
    return numerator / denominator + beta + 1 / gamma + 2 / mu - 1


def beta_max(gamma: float, mu: float) -> int:
    """An upper bound on the best threshold β for ``wait_1``.

    This is Lemma 5 of the paper. With a = μ² + γμ, the bound is

        ⌊(2γ − a + √((a − 2γ)² + 8a)) / (2a)⌋

    Args:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.

    Returns:
        The bound in slots, which is at least 1.

    Raises:
        InputError: A probability is not above 0 and at most 1.

    Example:
        >>> from aoi_gym import closed_form
        >>> closed_form.beta_max(gamma=0.4, mu=0.1)
        17
    """
    gamma, mu = _checked_rates(gamma, mu)
    a = mu**2 + gamma * mu
    root = (2 * gamma - a + math.sqrt((a - 2 * gamma) ** 2 + 8 * a)) / (2 * a)
    # The root is exactly 1 at μ = 1, where rounding alone could floor it to 0.
    return math.floor(root + 1e-9)


def best_beta(gamma: float, mu: float) -> int:
    """The threshold β that minimises ``wait_1``. With one active request, no policy does better.

    Args:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.

    Returns:
        The best β in slots, and the least of them if several tie.

    Raises:
        InputError: A probability is not above 0 and at most 1.

    Example:
        >>> from aoi_gym import closed_form
        >>> closed_form.best_beta(gamma=0.4, mu=0.1)
        7
    """

    # The age falls with β and then rises, so a bisection finds its minimum.
    def stops_falling(beta: int) -> bool:
        return wait_1(gamma, mu, beta + 1) >= wait_1(gamma, mu, beta) * (1 - 1e-14)

    return 1 + bisect_left(range(1, beta_max(gamma, mu)), True, key=stops_falling)


def zero_wait_2_wins(gamma: float, mu: float) -> bool:
    """Whether keeping two requests active is at least as good as keeping one.

    This is Corollary 1 of the paper, in its first form:

        μ ≥ γ (1 − γ + √((γ + 1)² + 4)) / (2 (γ + 1))

    Args:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.

    Returns:
        True if ``zero_wait_2`` is at most ``zero_wait_1``.

    Raises:
        InputError: A probability is not above 0 and at most 1.

    Example:
        >>> from aoi_gym import closed_form
        >>> [closed_form.zero_wait_2_wins(gamma=0.4, mu=mu) for mu in (0.2, 0.8)]
        [False, True]
    """
    gamma, mu = _checked_rates(gamma, mu)
    return mu >= gamma * (1 - gamma + math.sqrt((gamma + 1) ** 2 + 4)) / (2 * (gamma + 1))


def waiting_helps(gamma: float, mu: float) -> bool:
    """Whether, with one active request, it can pay to wait before sending the next.

    This is Corollary 2 of the paper, in its first form:

        μ ≤ (√(γ² + 2γ) − γ) / 2

    Args:
        gamma: The probability γ that the request in service finishes in a slot.
        mu: The probability μ that the update in service finishes in a slot.

    Returns:
        True if ``wait_1`` with some β of 2 or more is at most ``zero_wait_1``.

    Raises:
        InputError: A probability is not above 0 and at most 1.

    Example:
        >>> from aoi_gym import closed_form
        >>> [closed_form.waiting_helps(gamma=0.4, mu=mu) for mu in (0.2, 0.8)]
        [True, False]
    """
    gamma, mu = _checked_rates(gamma, mu)
    return mu <= (math.sqrt(gamma**2 + 2 * gamma) - gamma) / 2


def _checked_rates(gamma: float, mu: float) -> tuple[float, float]:
    return check_rate("gamma", gamma), check_rate("mu", mu)
