"""What a learned policy does where training showed it too little."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.mdp.calling import as_batch

# At each end of each column, this share of the observations of training counts as unfamiliar.
_TAIL = 0.001
_OTHER_ACTION = 0.02


@dataclass(frozen=True, eq=False)
class Fallback:
    """A policy that, outside the range it knows, acts as at the nearest observation inside.

    A policy that idles at one rare age can idle there for ever. So with two actions it also takes
    the other one 2% of the time out there, and no action can hold it outside for good.

    Attributes:
        policy: Maps observations and their masks, which may be None, to actions.
        low: The least familiar value of each column.
        high: The greatest.
        actions: How many actions there are.
    """

    policy: Callable[[Floats, Bools | None], Floats]
    low: Floats
    high: Floats
    actions: int

    @classmethod
    def around(
        cls, policy: Callable[[Floats, Bools | None], Floats], met: Floats, actions: int
    ) -> "Fallback":
        """Take the range from ``met``, a fair sample of the observations of training."""
        if np.ndim(met) != 2 or not len(met):
            raise InputError(f"met has shape {np.shape(met)}: give observations, shape (n, d).")
        low, high = np.quantile(met, [_TAIL, 1 - _TAIL], axis=0, method="nearest")
        return cls(policy, low, high, actions)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        batch = as_batch(observations, len(self.low))
        answers = self.policy(np.clip(batch, self.low, self.high), action_masks)
        if self.actions > 2:
            return answers
        doubtful = self.falls_back(batch)
        if action_masks is not None:
            doubtful &= np.all(action_masks, axis=1)
        return np.abs(answers - _OTHER_ACTION * doubtful)

    def falls_back(self, observations: Floats) -> Bools:
        """Whether each observation is unfamiliar, to the range or to the policy inside."""
        batch = as_batch(observations, len(self.low))
        outside = ((batch < self.low) | (batch > self.high)).any(axis=1)
        inner = getattr(self.policy, "falls_back", None)
        return outside | inner(batch) if inner else outside
