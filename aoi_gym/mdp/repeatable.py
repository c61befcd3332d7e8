"""Finding randomness that did not come from ``chance``, which would make a listing wrong."""

import random
from typing import Any

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.mdp.chance import Draw
from aoi_gym.mdp.checked_model import CheckedModel

_GENERATORS = random.Random, np.random.Generator, np.random.RandomState


class Repeats:
    """Asks ``step`` the same thing twice, and watches the generators that it might use."""

    def __init__(self, checked: CheckedModel) -> None:
        self.checked, model = checked, checked.model
        scopes = getattr(model, "__dict__", {}), vars(type(model))
        near = [value for scope in scopes for value in scope.values()]
        near += getattr(model.step, "__globals__", {}).values()
        self.generators = [random, np.random, *(v for v in near if isinstance(v, _GENERATORS))]
        self.tries = 0

    def marks(self) -> list[Any]:
        """Something that changes whenever one of the generators is used."""
        return [_mark(generator) for generator in self.generators]

    def check(self, state: Any, mask: Any, *, watch: bool = False) -> None:
        for action in np.flatnonzero(mask).tolist():
            self.tries += 1
            before = self.marks() if watch else None
            first = self.checked.step(state, action, Draw(self.tries))
            between = self.marks() if watch else None
            second = self.checked.step(state, action, Draw(self.tries))
            # Another thread may draw once by chance, but hardly during both calls.
            if first != second or (before != between != self.marks()):
                raise InputError(
                    f"{self.checked.where(state, action)}: step has randomness, or memory, that "
                    "did not come from chance: draw with chance.flip and chance.choose alone, and "
                    "keep all that changes in the state."
                )


def _mark(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return str(generator.bit_generator.state)
    if hasattr(generator, "get_state"):
        _, key, *place = generator.get_state()
        return key.tobytes(), place
    return None if isinstance(generator, random.SystemRandom) else generator.getstate()
