"""Calling a user's policy, and checking what it returns."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.solution import Policy, Solution
from aoi_gym.two_way.observation import layout
from aoi_gym.two_way.system import System

_CHUNK = 65_536
_REPEATED_ROWS = 8192


class UnrepeatableError(InputError):
    """A policy gives different answers for one observation, so it has no exact evaluation."""


def as_policy(system: System, policy: Any) -> Policy:
    """A callable as it is, or a Stable-Baselines3 model acting greedily."""
    if hasattr(policy, "predict") and hasattr(policy, "observation_space"):
        shape, wanted = policy.observation_space.shape, (len(layout(system)),)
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
            "probabilities of sending, shape (n,), or a Stable-Baselines3 model."
        )
    return policy


def has_memory(policy: Policy) -> bool:
    """A policy declares memory by having ``reset(n)``, which starts n runs side by side."""
    return callable(getattr(policy, "reset", None))


def check_repeatable(policy: Policy, observations: Floats, chances: Floats) -> None:
    """Ask again, many times over, for answers that the policy has given."""
    rows = np.arange(_REPEATED_ROWS) % len(observations)
    again = send_chances(policy, observations[rows])
    for row in rows[np.abs(again - chances[rows]) > 1e-4][:1]:
        raise UnrepeatableError(
            f"The policy gives different answers at {observations[row].tolist()}. For an exact "
            "result, return the probability of sending and do not sample from it, or call a "
            "model's predict with deterministic=True."
        )


def send_chances(policy: Policy, observations: Floats) -> Floats:
    """The policy's probability of sending at each observation."""
    if len(observations) > _CHUNK:
        parts = np.array_split(observations, len(observations) // _CHUNK + 1)
        return np.concatenate([send_chances(policy, part) for part in parts])
    if len(observations) == 0:
        return np.empty(0)
    try:
        answer = policy(observations)
    except (ValueError, TypeError, IndexError) as error:
        error.add_note(f"The policy was given a batch of observations, shape {observations.shape}.")
        raise
    try:
        chances = np.asarray(answer.detach() if hasattr(answer, "detach") else answer).astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"The policy returned a {type(answer).__name__}: return one array of probabilities."
        ) from None
    if chances.shape != (len(observations),):
        raise InputError(
            f"The policy returned shape {chances.shape} for observations of shape "
            f"{observations.shape}: return one probability a row, shape ({len(observations)},)."
        )
    if not (chances.min() >= 0 and chances.max() <= 1):
        row = np.flatnonzero(~((chances >= 0) & (chances <= 1)))[0]
        raise InputError(
            f"The policy returned {chances[row]} at {observations[row].tolist()}: "
            "return a probability from 0 to 1."
        )
    return chances


class _Model:
    def __init__(self, model: Any) -> None:
        self.model = model

    def __call__(self, observations: Floats) -> Floats:
        # No mask is passed: the answer is used only where both actions are allowed.
        return self.model.predict(observations, deterministic=True)[0]


class _RecurrentModel(_Model):
    memory: Any = None

    def reset(self, runs: int) -> None:
        self.memory = None

    def __call__(self, observations: Floats) -> Floats:
        starts = np.full(len(observations), self.memory is None)
        actions, self.memory = self.model.predict(
            observations, state=self.memory, episode_start=starts, deterministic=True
        )
        return actions
