"""What the sink pays while it waits for an update, if only the next k slots count.

Take an update of age 0 whose predecessor has age I, and let p be the penalty. Over what it would
pay if it had the update, the sink pays

    Σ over t < k of discountᵗ · P(the update is in flight after t slots) · (p(I + t) − p(t)).

``CompactModel.waiting_charges`` is this sum with no end.
"""

from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.mdp.checkpoints import Checkpoints
from aoi_gym.two_way.solvers.compact_model import CompactModel


@dataclass(eq=False)
class Waiting:
    """The sum for one k.

    Attributes:
        charges: By I, the update's place in the queue, and the slots that its head has been served.
        weights: By the last two, the next term's discount times its probability.
        pair_costs: Room for the costs that follow from these charges.
    """

    charges: Floats
    weights: Floats
    pair_costs: Floats | None = None


class WaitingCosts:
    """The sum for any k."""

    def __init__(self, model: CompactModel, discount: float) -> None:
        self._penalties = model.penalties
        self._hazards = model.system.update_law.hazards()
        self._discount = discount
        weights = np.ones((model.system.packets + 1, len(self._hazards)))
        # Place 0 is for an update that has been delivered.
        weights[0] = 0
        charges = np.zeros((len(self._penalties), *weights.shape))
        self._sums = Checkpoints(Waiting(charges, weights), self._with_next_term, charges.size)

    def within(self, steps: int) -> Waiting:
        return self._sums[steps]

    def _with_next_term(self, waiting: Waiting, steps: int) -> Waiting:
        weights, hazards = waiting.weights, self._hazards
        if weights.max() < 1e-300:
            return waiting
        penalties = self._penalties.take(np.arange(len(self._penalties)) + steps - 1, mode="clip")
        charges = waiting.charges + (penalties - penalties[0])[:, None, None] * weights

        stays = weights[1:].take(np.arange(len(hazards)) + 1, axis=1, mode="clip")
        next_weights = np.zeros_like(weights)
        next_weights[1:] = self._discount * (hazards * weights[:-1, :1] + (1 - hazards) * stays)
        return Waiting(charges, next_weights)
