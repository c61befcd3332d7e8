"""The env on which ``ppo``, ``dqn`` and ``tabular`` all train, with the parts that they share."""

import numpy as np

from aoi_gym.arrays import Bools, Ints
from aoi_gym.envs.explorer import Explorer
from aoi_gym.envs.scales import survey
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.learn.agents.cost_limit import CostLimit
from aoi_gym.learn.agents.experience import ExperienceSample
from aoi_gym.learn.agents.multipliers import Multipliers
from aoi_gym.learn.agents.steps import Steps
from aoi_gym.learn.task import Task

# An episode with no discount is learned with 1 − 1/n for each step, where n is its time limit, or
# else this. Otherwise a cycle that costs nothing would look as good as the way to the goal.
USUAL_EPISODE_STEPS = 500
# At most this many of the survey's observations count towards the familiar ranges.
_SURVEY_SAMPLE = 1000


class TrainingEnv:
    """A task's ``ChoiceEnv``, sized and scaled by a survey.

    Args:
        task: The env may play all that is left of its budget.
        rounds: There are as many copies as make the budget last about this many steps.
        survey_share: The most of the budget that the survey may take.
        limit_costs: Whether rewards pass through a ``CostLimit``.
        explore: Whether an ``Explorer`` steers some copies.

    Attributes:
        mean_reward: ρ of random play. It is 0 for a problem that ends, whose rewards must not be
            centred: that would change what it is worth to end sooner.
        reward_spread: The standard deviation of random play's centred rewards.
    """

    def __init__(
        self, task: Task, rounds: float, survey_share: float, *, limit_costs: bool, explore: bool
    ) -> None:
        self.scales = scales = survey(task, survey_share)
        self.choices = task.make_choices(scales.copies(task.steps, rounds))
        self._explorer = Explorer(self.choices, task.seed) if explore else None
        self._cost_limit = CostLimit(scales, self.choices.num_envs) if limit_costs else None
        reward_scales = self._cost_limit or scales
        self.mean_reward = 0.0 if task.ends else reward_scales.mean_reward
        self.reward_spread = reward_scales.reward_spread
        self.multipliers = Multipliers(task, scales)
        stride = len(scales.observations) // _SURVEY_SAMPLE + 1
        self.experience = ExperienceSample(
            scales.observations[::stride], self.choices.masks.shape[1]
        )
        self._step_discount = 1.0
        if task.ends and task.discount == 1:
            self._step_discount = 1 - 1 / (task.horizon or USUAL_EPISODE_STEPS)

    @property
    def exploring(self) -> Bools:
        """Which copies will ignore their action in the next step."""
        return self._explorer.exploring if self._explorer else np.zeros(self.choices.num_envs, bool)

    def new_counts(self) -> StepCounts:
        return StepCounts(self.choices.observations[0].size, self.choices.masks.shape[1])

    def step(self, actions: Ints) -> Steps:
        choices = self.choices
        observations, masks, explored = choices.observations, choices.masks, self.exploring
        step = (self._explorer or choices).step(actions, self.scales.hold)
        actions = self._explorer.actions if self._explorer else actions
        slots = choices.durations
        steps = Steps(
            observations=observations,
            masks=masks,
            actions=actions,
            rewards=self._cost_limit(step.rewards, slots) if self._cost_limit else step.rewards,
            slots=slots,
            discounts=self._step_discount * choices.discount**step.slots * ~choices.terminated,
            usage=choices.usage,
            next_observations=choices.final_observations,
            next_masks=choices.final_masks & ~choices.terminated[:, None],
            explored=explored,
        )
        self.experience.record(steps)
        return steps
