"""What all learned policies share: ``predict``, as in Stable-Baselines3."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import CheckedPolicy


class LearnedPolicy(ABC):
    """A policy that can be called on a batch of observations, or asked to ``predict``.

    It must have no ``observation_space``, by which ``evaluate`` knows a Stable-Baselines3 model.
    """

    _takes_labels = False

    @property
    @abstractmethod
    def action_count(self) -> int:
        """How many actions there are."""

    @abstractmethod
    def __call__(self, observations: Floats) -> Floats:
        """Actions or their probabilities, in any form that ``evaluate`` takes."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Ints, None]:
        """Choose actions, as a model of Stable-Baselines3 or sb3-contrib does.

        Args:
            observation: One observation, shape (d,), or a batch, shape (n, d). For an imported
                problem, one state's number, or n of them.
            state: Ignored, as the policy has no memory.
            episode_start: Ignored too.
            deterministic: Matters only where the policy holds probabilities. If false, the action
                is drawn from them with NumPy's global generator, which gives the cost that
                ``evaluate`` reports. If true, it is the likeliest action, or the last of equals.
            action_masks: Which actions are allowed, as booleans or as 0 and 1. The shape is
                (actions,), or (n, actions). By default all are allowed.

        Returns:
            The actions and None. The actions are integers, of shape () for one observation and
            (n,) for a batch. None of them is masked.

        Raises:
            InputError: If a shape does not fit the policy, or a mask allows no action.
        """
        observations = np.asarray(observation, np.float32)
        if self._takes_labels and observations.ndim < 2:
            observations = observations[..., None]
        batch = np.atleast_2d(observations)
        masks = _as_masks(action_masks, len(batch), self.action_count)
        probabilities = CheckedPolicy(self)(batch, masks)
        if deterministic or np.isin(probabilities, (0, 1)).all():
            actions: Ints = best_allowed(probabilities, masks).astype(np.int64)
        else:
            actions = _draw_actions(probabilities)
        return actions.reshape(observations.shape[:-1]), None


def best_allowed(values: Floats, masks: Bools | None) -> Floats:
    """The allowed action with the highest value in each row. A tie goes to the later action."""
    if masks is not None:
        values = np.where(masks, values, -np.inf)
    last_action = values.shape[1] - 1.0
    return last_action - values[:, ::-1].argmax(axis=1)


def _as_masks(action_masks: Any, rows: int, action_count: int) -> Bools:
    shape = rows, action_count
    if action_masks is None:
        return np.ones(shape, bool)
    masks = np.asarray(action_masks, bool)
    if masks.shape not in (shape, (action_count,)):
        raise InputError(
            f"action_masks has shape {masks.shape}: give shape ({action_count},), or {shape}."
        )
    if not masks.any(axis=-1).all():
        raise InputError("action_masks allows no action in some row: allow at least one.")
    return np.broadcast_to(masks, shape)


def _draw_actions(probabilities: Floats) -> Ints:
    cumulative = probabilities.cumsum(axis=1)
    # The global generator is the one that Stable-Baselines3's set_random_seed seeds.
    uniform = np.random.random((len(cumulative), 1))  # noqa: NPY002
    return (cumulative > uniform * cumulative[:, -1:]).argmax(axis=1)
