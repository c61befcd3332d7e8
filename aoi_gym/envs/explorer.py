"""Exploring on purpose: some copies of a ``ChoiceEnv`` head for what has been tried least.

An action that was tried n times at an observation gets the reward 1/√(1 + n). The explorer counts
where each action led, and finds the best policy for those rewards by value iteration on the counts.
An untried action is taken to earn 1 for ever, so it draws that policy from far away. The true
rewards play no part, so there is no scale to tune.
"""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, padded
from aoi_gym.envs.choices import ChoiceEnv, ChoiceStep
from aoi_gym.envs.common import checked_actions
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.errors import InputError, check_whole

# This share of the copies explore, each for about so many steps, until this share of the budget
# is spent.
SHARE = 0.25
SPELL = 100
UNTIL = 0.45
# Value iteration has this discount, and does so many sweeps after so many steps.
DISCOUNT = 0.97
SWEEPS = 15
STEPS_BETWEEN_PLANS = 10
# Where observations seldom recur, the counts would grow for ever. Past this they start afresh.
MOST_TRANSITIONS = 300_000


class Explorer:
    """Steps a ``ChoiceEnv``, and steers a quarter of its copies to what has been tried least.

    Random actions seldom show what a long run of one choice leads to. These copies plan their way
    there, from counts of where each action has led. After about 100 steps a copy goes back to the
    learner, wherever it then is, and another takes its place. Once 45% of the env's budget is
    spent, none explores.

    It needs four copies or more, and observations that recur. Where they do not, it acts at random.

    Args:
        envs: From now on, step them only through this object.
        seed: For its choice of copies, and between equally good actions.

    Attributes:
        exploring: Which copies will ignore their action in the next step, shape (num_envs,).
        actions: Those that the last step took.

    Raises:
        InputError: If ``envs`` is no ``ChoiceEnv``, or ``seed`` is not a whole number.

    Example:
        >>> import numpy as np
        >>> from aoi_gym.envs import ChoiceEnv, Explorer
        >>> from aoi_gym.models import RiverSwim
        >>> explorer = Explorer(ChoiceEnv(RiverSwim(length=20), num_envs=100))
        >>> always_left = np.zeros(100, int)
        >>> steps = [explorer.step(always_left) for _ in range(400)]
        >>> int(max(step.observations.max() for step in steps))  # The far bank.
        19
    """

    def __init__(self, envs: ChoiceEnv, seed: int = 0) -> None:
        if not isinstance(envs, ChoiceEnv):
            raise InputError(f"envs is {envs!r:.60}: give a ChoiceEnv, as task.make_choices makes.")
        self._envs = envs
        self._generator = np.random.default_rng([check_whole("seed", seed, 0), 6])
        self.exploring = np.arange(envs.num_envs)[::-1] < int(SHARE * envs.num_envs)
        self.actions = np.zeros(envs.num_envs, int)
        # The observations, masks, actions and next observations that are not counted yet.
        self._steps: list[tuple[Floats, Bools, Ints, Floats]] = []
        self._forget()

    def step(self, actions: Any, hold: int = 1) -> ChoiceStep:
        """Step the env, with the explorer's own actions in the copies that explore.

        Args:
            actions: One for each copy.
            hold: As for ``ChoiceEnv.step``.

        Returns:
            What ``ChoiceEnv.step`` returns.

        Raises:
            InputError: If there is not one valid action for each copy.
        """
        envs = self._envs
        self.actions = checked_actions(envs._view, actions, envs.num_envs).copy()
        if not self.exploring.any():
            return envs.step(self.actions, hold)
        observations, masks = envs.observations, envs.masks
        self.actions[self.exploring] = self._choose(
            observations[self.exploring], masks[self.exploring]
        )
        step = envs.step(self.actions, hold)
        # The end of an episode counts as a move to the next start.
        self._steps.append((observations, masks, self.actions, step.observations))
        if len(self._steps) == STEPS_BETWEEN_PLANS:
            self._plan()
        self._change_copies()
        return step

    def _forget(self) -> None:
        self._counts = StepCounts(self._envs.observations[0].size, self._envs.masks.shape[1])
        # Rewards are taken less 1, so the value of all that is unknown is 0, and none is higher.
        self._action_values = np.zeros(self._counts.masks.shape)
        self._values: Floats = np.zeros(0)

    def _choose(self, observations: Floats, masks: Bools) -> Ints:
        rows = self._counts.rows_of(observations)
        is_planned = rows < len(self._action_values)
        # A little noise breaks ties.
        values = 1e-6 * self._generator.random(masks.shape)
        values[is_planned] += self._action_values[rows[is_planned]]
        return np.where(masks, values, -np.inf).argmax(axis=1)

    def _plan(self) -> None:
        if len(self._counts.rows) > MOST_TRANSITIONS:
            self._forget()
        counts = self._counts
        observations, masks, actions, arrivals = map(np.concatenate, zip(*self._steps, strict=True))
        self._steps.clear()
        next_rows = counts.rows_of(arrivals)
        rows = counts.allow(observations, masks)
        counts.add(rows, actions, next_rows, np.ones((1, len(rows))))

        tries = counts.by_action(counts.totals[0])
        rewards = 1 / np.sqrt(1 + tries) - 1
        probabilities = counts.totals[0] / tries[counts.actions, counts.rows]
        self._values = padded(self._values, len(counts.masks))
        for _ in range(SWEEPS):
            next_values = counts.by_action(probabilities * self._values[counts.next_rows])
            action_values = rewards + DISCOUNT * next_values
            self._values = counts.best(action_values)
        self._action_values = action_values.T

    def _change_copies(self) -> None:
        explorers, others = np.flatnonzero(self.exploring), np.flatnonzero(~self.exploring)
        self.exploring = np.zeros_like(self.exploring)
        if self._envs.remaining > 1 - UNTIL:
            stay = explorers[self._generator.random(len(explorers)) > 1 / SPELL]
            join = self._generator.choice(others, len(explorers) - len(stay), replace=False)
            self.exploring[np.append(stay, join)] = True
