"""Any function of the observation as a table, which is how a user's policy is stored."""

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import ConvergenceError, TooLargeError
from aoi_gym.exact.evaluation import measure
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.solution import Policy
from aoi_gym.views.base import View

# Two answers for one observation count as the same if no probability differs by more.
_TOLERANCE = 1e-4


class TablePolicy(LookupPolicy, LearnedPolicy):
    """A ``LookupPolicy`` that has ``predict``."""


def tabulate(view: View, policy: Policy) -> TablePolicy | None:
    """A table of every answer that the policy gives during its exact evaluation.

    That includes observations which the start never leads to, such as those that ``can_stall``
    asks about. So the table's evaluation is the policy's, in every figure.

    Returns:
        None if the policy has no exact evaluation, or if no table can hold it.
    """
    if has_memory(policy):
        return None
    checked_policy = CheckedPolicy(policy)
    asked = [np.empty((0, len(view.columns)), np.float32)]
    answered: list[Floats] = [np.empty((0, len(view.actions)))]

    def recording_policy(observations: Floats, action_masks: Bools) -> Floats:
        unchanged_observations = observations.copy()
        probabilities = checked_policy(observations, action_masks)
        asked.append(unchanged_observations)
        answered.append(probabilities)
        return probabilities

    try:
        measure(view, recording_policy, method="exact")
    except (TooLargeError, ConvergenceError, UnrepeatableError):
        return None

    answers = np.concatenate(answered)
    observations, first_asked, table_rows = np.unique(
        np.concatenate(asked), axis=0, return_index=True, return_inverse=True
    )
    probabilities = answers[first_asked]
    if len(view.actions) == 2:
        return TablePolicy(observations, probabilities[:, 1])

    # With more actions, states that share an observation may differ in their masks, and so in
    # their answers.
    if not np.allclose(probabilities[table_rows.ravel()], answers, rtol=0, atol=_TOLERANCE):
        return None
    return TablePolicy(observations, probabilities)
