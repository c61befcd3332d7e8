"""What a learner returns for an imported problem, whose observations are labels."""

from dataclasses import dataclass

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.learn.policies.base import LearnedPolicy, best_allowed
from aoi_gym.mdp.checked_policy import as_batch


@dataclass(frozen=True, eq=False)
class LabelPolicy(LearnedPolicy):
    """Takes the allowed action with the highest number in its state's row.

    Attributes:
        table: Values or logits, shape (states, actions).
    """

    table: Floats
    _takes_labels = True

    @property
    def action_count(self) -> int:
        return self.table.shape[1]

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        states = as_batch(observations, 1, labels=True)[:, 0]
        unknown = states[(states < 0) | (states >= len(self.table)) | (states % 1 != 0)]
        if unknown.size:
            raise InputError(
                f"This policy has no state {unknown[0]:g}, only 0 to {len(self.table) - 1}: use "
                "the problem that it was made for."
            )
        return best_allowed(self.table[states.astype(int)], action_masks)
