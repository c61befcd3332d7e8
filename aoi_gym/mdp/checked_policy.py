"""Calling a user's policy, and checking what it returns."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, are_labels, effective_actions
from aoi_gym.errors import InputError
from aoi_gym.solution import Policy

# The most observations in one call of a policy.
_MAX_BATCH = 65_536
# How many answers are asked for again, to see whether a policy samples its actions.
_REPEATED_ROWS = 8192


class UnrepeatableError(InputError):
    """A policy gives different answers for one observation, so it has no exact evaluation."""


def as_batch(observations: Any, width: int, *, labels: bool = False) -> Floats:
    """Check that a policy was given the observations of its own problem.

    If they are ``labels``, the numbers of states, they may also have shape (n,).
    """
    batch = np.asarray(observations)
    if labels and batch.ndim == 1:
        return batch[:, None]
    if batch.ndim != 2 or batch.shape[1] != width:
        shape, one = ("(n,)", "[obs]") if labels else (f"(n, {width})", "obs[None]")
        raise InputError(
            f"The observations have shape {batch.shape}, and this policy takes {shape}: "
            f"use the system that it was made for, and pass one observation as {one}."
        )
    return batch


def has_memory(policy: Policy) -> bool:
    """A policy declares memory by having ``reset(n)``, which starts n runs side by side."""
    return callable(getattr(policy, "reset", None))


def takes_masks(policy: Policy) -> bool:
    return "action_masks" in _parameters(policy)


def has_clock(policy: Policy) -> bool:
    """Whether the policy is told how many steps are left."""
    return "steps_left" in _parameters(policy)


def _parameters(policy: Policy) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(policy).parameters
    except (TypeError, ValueError):
        return {}


class CheckedPolicy:
    """Any policy as a function from observations and masks to the probability of each action.

    Attributes:
        steps_left: Passed to a policy that has a clock. None if there is no horizon.
    """

    def __init__(self, policy: Policy, steps_left: int | None = None) -> None:
        self.policy = policy
        self.steps_left = steps_left
        parameters = _parameters(policy)
        self._takes_masks = "action_masks" in parameters
        clock = parameters.get("steps_left")
        self.has_clock = clock is not None
        if clock and clock.default is clock.empty and steps_left is None:
            raise InputError(
                "The policy needs steps_left, and there is no horizon here: give one, or give that "
                "parameter a default."
            )

    def __call__(self, observations: Floats, masks: Bools) -> Floats:
        """Shape (n, actions). A masked action's probability goes to the action that it acts as."""
        count = len(observations)
        if count == 0:
            return np.empty(masks.shape)
        if count > _MAX_BATCH:
            batches = np.array_split(np.arange(count), count // _MAX_BATCH + 1)
            return np.concatenate([self(observations[rows], masks[rows]) for rows in batches])

        answer = self.answer(observations, masks)
        shown = observations[:, 0] if are_labels(observations) else observations
        asked = as_probabilities(answer, shown, masks.shape[1], "The policy returned")
        if masks.all() or not asked[~masks].any():
            return asked
        cells = masks.shape[1] * np.arange(count)[:, None] + effective_actions(masks)
        return np.bincount(cells.ravel(), asked.ravel(), masks.size).reshape(masks.shape)  # type: ignore[return-value]

    def answer(self, observations: Floats, masks: Bools) -> Any:
        """What the policy returns, when it is given all that it takes."""
        keywords: dict[str, Any] = {"action_masks": masks.copy()} if self._takes_masks else {}
        if self.has_clock and self.steps_left is not None:
            keywords["steps_left"] = self.steps_left
        if are_labels(observations):
            observations = observations[:, 0].copy()
        try:
            return self.policy(observations, **keywords)
        except (ValueError, TypeError, IndexError) as error:
            shape = observations.shape
            error.add_note(f"The policy was given a batch of observations, shape {shape}.")
            raise

    def at_choices(self, observations: Floats, masks: Bools) -> Floats:
        """The same, without asking the policy where only one action is allowed."""
        probabilities = masks.astype(float)
        # A product sums short rows far faster than `sum` does.
        allowed_counts = probabilities @ np.ones(masks.shape[1])
        rows = np.flatnonzero(allowed_counts > 1)
        probabilities[rows] = self(observations[rows], masks[rows])
        return probabilities

    def sample(self, probabilities: Floats, draws: Floats) -> Any:
        """For each row, the action in whose share of [0, 1) its uniform draw falls."""
        boundaries = probabilities[:, :-1].cumsum(axis=1).T
        return (draws >= boundaries).sum(axis=0)

    def send_probabilities(self, observations: Floats) -> Floats:
        """The probability of action 1, where two actions are allowed."""
        return self(observations, np.ones((len(observations), 2), bool))[:, 1]

    def check_commonest(
        self, observations: Floats, masks: Bools, probabilities: Floats, shares: Floats
    ) -> None:
        """``check_repeatable``, at the first states with a choice and at the commonest."""
        choices = np.flatnonzero(masks.sum(axis=1) > 1)
        commonest = choices[np.argsort(-shares[choices])[:256]]
        asked = np.append(choices[:64], commonest[shares[commonest] > 0])
        self.check_repeatable(observations[asked], masks[asked], probabilities[asked])

    def check_repeatable(self, observations: Floats, masks: Bools, probabilities: Floats) -> None:
        """Ask again, many times over, for the ``probabilities`` that the policy has given."""
        if len(observations) == 0:
            return
        rows = np.arange(_REPEATED_ROWS) % len(observations)
        again = self(observations[rows], masks[rows])
        differs = (np.abs(again - probabilities[rows]) > 1e-4).any(axis=1)
        if differs.any():
            observation = observations[rows[differs.argmax()]]
            raise UnrepeatableError(
                f"The policy gives different answers at {observation.tolist()}. For an exact "
                "result, return the probabilities and do not sample from them, or call a "
                "model's predict with deterministic=True."
            )


def as_probabilities(answer: Any, observations: Floats, action_count: int, source: str) -> Floats:
    """A policy's answer as the probability of each action, shape (n, actions).

    Args:
        answer: Of that shape, or of shape (n,). With two actions the latter is the probability of
            action 1, and otherwise it is the action.
        observations: Those that were asked about.
        action_count: How many actions there are.
        source: The opening words of an error, such as "The policy returned".
    """
    try:
        is_tensor = hasattr(answer, "detach")
        numbers = np.asarray(answer.detach() if is_tensor else answer).astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"{source} a {type(answer).__name__}: give one array of probabilities."
        ) from None

    def require(is_valid: Bools, fix: str) -> None:
        if not is_valid.all():
            row = is_valid.argmin()
            place = observations[row].tolist()
            raise InputError(f"{source} {numbers[row].tolist()} at {place}: {fix}.")

    count = len(observations)
    if numbers.shape == (count, action_count):
        totals = numbers.sum(axis=1)
        require(
            (numbers >= 0).all(axis=1) & (np.abs(totals - 1) < 1e-4),
            f"in shape {numbers.shape}, give probabilities that sum to 1, and not logits or values",
        )
        return numbers / totals[:, None]
    if numbers.shape != (count,):
        wanted = "one probability" if action_count == 2 else "one action"
        raise InputError(
            f"{source} shape {numbers.shape} for observations of shape {observations.shape}: "
            f"give {wanted} a row, shape ({count},), or probabilities, shape {count, action_count}."
        )
    if action_count == 2:
        require((numbers >= 0) & (numbers <= 1), "give a probability from 0 to 1")
        return np.array([1 - numbers, numbers]).T
    is_action = (numbers >= 0) & (numbers < action_count) & (numbers == numbers.round())
    as_row = f"a row of {action_count} probabilities"
    require(is_action, f"give an action from 0 to {action_count - 1}, or {as_row}")
    return (numbers[:, None] == np.arange(action_count)).astype(float)
