"""Calling a user's policy, and checking what it returns."""

import inspect
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.solution import Policy

_CHUNK = 65_536
_REPEATED_ROWS = 8192


class UnrepeatableError(InputError):
    """A policy gives different answers for one observation, so it has no exact evaluation."""


def as_batch(observations: Any, width: int) -> Floats:
    """Check that a policy was given the observations of its own problem."""
    batch = np.asarray(observations)
    if batch.ndim != 2 or batch.shape[1] != width:
        raise InputError(
            f"The observations have shape {batch.shape}, and this policy takes (n, {width}): "
            "use the system that it was made for, and pass one observation as obs[None]."
        )
    return batch


def has_memory(policy: Policy) -> bool:
    """A policy declares memory by having ``reset(n)``, which starts n runs side by side."""
    return callable(getattr(policy, "reset", None))


def takes_masks(policy: Policy) -> bool:
    try:
        return "action_masks" in inspect.signature(policy).parameters
    except (TypeError, ValueError):
        return False


class CheckedPolicy:
    """A policy as a function from observations and masks to the chance of each action."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self._takes_masks = policy, takes_masks(policy)

    def __call__(self, observations: Floats, masks: Bools) -> Floats:
        """Shape (n, actions). A masked action's chance goes to the first allowed one."""
        if len(observations) > _CHUNK:
            parts = np.array_split(np.arange(len(observations)), len(observations) // _CHUNK + 1)
            return np.concatenate([self(observations[rows], masks[rows]) for rows in parts])
        if len(observations) == 0:
            return np.empty(masks.shape)
        extra = {"action_masks": masks.copy()} if self._takes_masks else {}
        try:
            answer = self.policy(observations, **extra)
        except (ValueError, TypeError, IndexError) as error:
            shape = observations.shape
            error.add_note(f"The policy was given a batch of observations, shape {shape}.")
            raise
        probabilities = as_probabilities(
            answer, observations, masks.shape[1], "The policy returned"
        )
        if not masks.all():
            astray = (probabilities * ~masks).sum(axis=1)
            probabilities = probabilities * masks
            probabilities[np.arange(len(masks)), masks.argmax(axis=1)] += astray
        return probabilities

    def at_choices(self, observations: Floats, masks: Bools) -> Floats:
        """The same, without asking where only one action is allowed."""
        probabilities = masks.astype(float)
        choice = np.flatnonzero(probabilities @ np.ones(masks.shape[1]) > 1)
        probabilities[choice] = self(observations[choice], masks[choice])
        return probabilities

    def check_repeatable(self, observations: Floats, masks: Bools, probabilities: Floats) -> None:
        """Ask again, many times over, for answers that the policy has given."""
        rows = np.arange(_REPEATED_ROWS if len(observations) else 0) % max(len(observations), 1)
        again = self(observations[rows], masks[rows])
        for row in rows[(np.abs(again - probabilities[rows]) > 1e-4).any(axis=1)][:1]:
            raise UnrepeatableError(
                f"The policy gives different answers at {observations[row].tolist()}. For an exact "
                "result, return the probabilities and do not sample from them, or call a "
                "model's predict with deterministic=True."
            )


def send_probabilities(policy: Policy, observations: Floats) -> Floats:
    """The chance of action 1, where two actions are allowed."""
    return CheckedPolicy(policy)(observations, np.ones((len(observations), 2), bool))[:, 1]


def as_probabilities(answer: Any, observations: Floats, actions: int, source: str) -> Floats:
    """Shape (n, actions), from that shape or from shape (n,).

    With two actions the latter is the chance of action 1, and otherwise it is the action.
    """
    try:
        given = np.asarray(answer.detach() if hasattr(answer, "detach") else answer).astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"{source} a {type(answer).__name__}: give one array of probabilities."
        ) from None
    count, wanted = len(observations), "one probability" if actions == 2 else "one action"
    if given.shape == (count, actions):
        totals = given.sum(axis=1, keepdims=True)
        good = (given >= 0).all(axis=1) & (np.abs(totals[:, 0] - 1) < 1e-4)
        fix = f"in shape {given.shape}, give probabilities that sum to 1, and not logits or values"
    elif given.shape != (count,):
        raise InputError(
            f"{source} shape {given.shape} for observations of shape {observations.shape}: "
            f"give {wanted} a row, shape ({count},), or probabilities, shape {count, actions}."
        )
    elif actions == 2:
        good, fix = (given >= 0) & (given <= 1), "give a probability from 0 to 1"
    else:
        good = (given >= 0) & (given < actions) & (given == given.round())
        fix = f"give an action from 0 to {actions - 1}"
    if not good.all():
        row = good.argmin()
        raise InputError(f"{source} {given[row].tolist()} at {observations[row].tolist()}: {fix}.")
    if given.ndim == 2:
        return given / totals
    return np.array([1 - given, given]).T if actions == 2 else np.eye(actions)[given.astype(int)]
