"""Other libraries' agents as policies."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.exact.view import View
from aoi_gym.mdp.calling import takes_masks
from aoi_gym.solution import Policy, Solution


def as_policy(view: View, policy: Any) -> Policy:
    """A callable as it is, or a Stable-Baselines3 model acting greedily."""
    if hasattr(policy, "predict") and hasattr(policy, "observation_space"):
        shape, wanted = policy.observation_space.shape, (len(view.columns),)
        if shape != wanted:
            raise InputError(
                f"The model takes observations of shape {shape}, and this system's have shape "
                f"{wanted}: pass a function that applies its wrappers and calls predict with "
                "deterministic=True."
            )
        recurrent = hasattr(getattr(policy, "policy", policy), "lstm_actor")
        return _RecurrentModel(policy) if recurrent else _Model(policy)
    if isinstance(policy, Solution):
        raise InputError("policy is a Solution: give its attribute .policy.")
    if not callable(policy):
        raise InputError(
            f"policy is {policy!r:.60}: give a function from observations, shape (n, d), to "
            "probabilities, shape (n,) or (n, actions), or a Stable-Baselines3 model."
        )
    return policy


class _Model:
    def __init__(self, model: Any) -> None:
        self.model, self._maskable = model, takes_masks(model.predict)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        masks = {"action_masks": action_masks} if self._maskable else {}
        return self.model.predict(observations, deterministic=True, **masks)[0]


class _RecurrentModel:
    memory: Any = None

    def __init__(self, model: Any) -> None:
        self.model = model

    def reset(self, runs: int) -> None:
        self.memory = None

    def __call__(self, observations: Floats) -> Floats:
        starts = np.full(len(observations), self.memory is None)
        actions, self.memory = self.model.predict(
            observations, state=self.memory, episode_start=starts, deterministic=True
        )
        return actions
