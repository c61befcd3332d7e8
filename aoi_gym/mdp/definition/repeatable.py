"""The rule that a model's only randomness is ``chance``, and two cheap checks of it.

Enumeration would freeze any other random draw at one outcome, and so solve the wrong problem.
The first check repeats some calls, and compares the answers. That misses a rare outcome, so the
second compares the states of the usual random generators before and after.
"""

import pickle
import random
from collections.abc import Callable
from typing import Any

import numpy as np

_GENERATOR_TYPES = random.Random, np.random.Generator, np.random.RandomState


class Generators:
    """The global generators, and those in a model's attributes or in its module's variables."""

    def __init__(self, model: Any) -> None:
        namespaces = [
            getattr(model, "__dict__", {}),
            vars(type(model)),
            getattr(model.step, "__globals__", {}),
        ]
        self._own = [
            value
            for namespace in namespaces
            for value in namespace.values()
            if isinstance(value, _GENERATOR_TYPES) and not isinstance(value, random.SystemRandom)
        ]

    def snapshot(self) -> tuple[Any, ...]:
        """Something that changes whenever one of them is used."""
        numpy_state = pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002
        return random.getstate(), numpy_state, pickle.dumps(self._own)

    def are_used_by(self, call: Callable[[], Any]) -> bool:
        """Another thread may happen to draw during one call, so it takes two to tell."""
        for _ in range(2):
            before = self.snapshot()
            call()
            if self.snapshot() == before:
                return False
        return True


def answers_alike(call: Callable[[], Any], times: int) -> bool:
    """Whether so many calls all give one answer."""
    first = call()
    return all(call() == first for _ in range(times - 1))
