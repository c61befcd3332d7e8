"""The policy that a discounted learner converges to."""

from aoi_gym.errors import InputError
from aoi_gym.exact.objectives.discounted import Discounted
from aoi_gym.exact.problems import scorer_of
from aoi_gym.solution import Policy
from aoi_gym.two_way.system import System

__all__ = ["discounted_policy"]


def discounted_policy(system: System, discount: float) -> Policy:
    """The policy of ``aoi_gym.solve(system, discount=discount)``, without its warnings.

    The discounted cost is the expected sum of discountᵗ · cost over the slots t = 0, 1, … Most RL
    algorithms minimise that, and not the average cost. So this is the policy that
    such an algorithm would reach with endless data.

    Args:
        system: A ``System``.
        discount: How much a slot counts beside the one before it, above 0 and below 1.

    Returns:
        A function from observations, shape (n, d), to actions, shape (n,): 1 sends and 0 waits.

    Raises:
        InputError: If the discount is out of range, or no optimal policy is known.

    Example:
        A low discount is too impatient to wait. The average age is least with a threshold of 8.

        >>> import aoi_gym
        >>> from aoi_gym.teach.discounting import discounted_policy
        >>> system = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
        >>> aoi_gym.evaluate(system, discounted_policy(system, 0.7)).thresholds
        {0: 1}
    """
    policy = scorer_of(system, Discounted(discount)).solve().policy
    if policy is None:
        raise InputError(
            f"The observation hides part of the state ({system}): use full information."
        )
    return policy
