"""What an agent is given."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aoi_gym.envs.choices import ChoiceEnv
from aoi_gym.errors import NotApplicableError, check_whole
from aoi_gym.exact.problems import ProblemOrEnv, scorer_of, view_of
from aoi_gym.learn.step_counter import StepCounter
from aoi_gym.views.base import View

if TYPE_CHECKING:
    from aoi_gym.envs.sb3 import BatchedVecEnv


class Task:
    """One training job. An agent is a function from a task to a policy.

    The agent makes its envs with the task, which counts their steps. ``aoi_gym.train`` makes the
    task; make one yourself to try an agent without evaluating it.

    Args:
        system: The problem that the envs play, as ``solve`` takes it.
        steps: The budget, in env steps. One step is one slot of one env.
        seed: The agent should seed its envs and its learner with this.
        on_report: Called with the arguments of each ``report``.
        discount: Part of the objective, as in ``solve``.
        horizon: Likewise.
        limits: Likewise.

    Attributes:
        steps: The budget.
        seed: The seed.
        discount: The objective's, or 1 if it has none.
        horizon: The steps that count, or None for all. The envs truncate there.
        limits: The most that each limited quantity may be, on average. Under limits, the envs put
            what a step used of each in ``info["usage"]``.

    Raises:
        InputError: If ``system`` is no problem, or ``steps`` or ``seed`` is not a whole number.

    Example:
        >>> import aoi_gym
        >>> task = aoi_gym.Task(aoi_gym.System(gamma=0.7, mu=0.5, age_cap=50), steps=1000, seed=0)
        >>> envs = task.make_vec(4)
        >>> observations, info = envs.reset(seed=task.seed)
        >>> observations, rewards, terminated, truncated, info = envs.step([1, 1, 0, 0])
        >>> task.steps_used
        4
    """

    def __init__(
        self,
        system: ProblemOrEnv | View,
        steps: int,
        seed: int,
        on_report: Callable[[int, Any], None] | None = None,
        *,
        discount: float | None = None,
        horizon: float | None = None,
        limits: Mapping[str, float] | None = None,
        _step_counter: StepCounter | None = None,
    ) -> None:
        self.steps = check_whole("steps", steps, 1)
        self.seed = check_whole("seed", seed, 0)
        self._view = view_of(system)
        self._on_report = on_report
        # The training loop passes a counter, to read the regret that an agent must not see.
        self._step_counter = _step_counter or StepCounter(
            scorer_of(self._view, discount=discount, horizon=horizon, limits=limits)
        )
        objective = self._step_counter.objective
        self.discount, self.horizon = objective.discount, objective.horizon
        self.limits = dict(objective.limits)

    @property
    def steps_used(self) -> int:
        """The slots played so far by all of this task's envs and their copies, in any process."""
        return self._step_counter.slots

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of an observation's columns."""
        return self._view.columns

    @property
    def members(self) -> int:
        """A fleet's number of members, and otherwise 1.

        An observation has that many parts of equal length. With one channel, action i sends for the
        i-th of them.
        """
        return self._view.members

    @property
    def channels(self) -> int:
        """The most members that a slot can ask. Above 1, an action is a number for each member."""
        return self._view.channels

    @property
    def ends(self) -> bool:
        """Whether the problem has episodes, which end in a terminal state or at a time limit."""
        return self._view.ends

    @property
    def labels(self) -> int:
        """An imported problem's number of states, and otherwise 0.

        Its observation is a state's number. That is a label, and no quantity: state 7 need not be
        any more like state 8 than like state 400.
        """
        return self._view.labels

    def make_env(self, **kwargs: Any) -> gym.Env[Any, Any]:
        """Make one env.

        Args:
            **kwargs: Passed to ``gym.make``, such as ``max_episode_steps``.

        Returns:
            A Gymnasium env, not yet reset or seeded.
        """
        return gym.make(self._view.env_id, **self._env_arguments(kwargs))

    def make_vec(self, num_envs: int, **kwargs: Any) -> gym.vector.VectorEnv:
        """Make a vector env, by default one that steps all its copies in one loop.

        Args:
            num_envs: The number of copies.
            **kwargs: Passed to ``gym.make_vec``, such as ``max_episode_steps``.

        Returns:
            A Gymnasium vector env, not yet reset or seeded.
        """
        return gym.make_vec(self._view.env_id, num_envs, **self._env_arguments(kwargs))

    def make_sb3(self, num_envs: int, **kwargs: Any) -> "BatchedVecEnv":
        """Make a vector env for Stable-Baselines3. It needs the extra ``train``.

        Args:
            num_envs: The number of copies.
            **kwargs: Passed to ``BatchedVecEnv``, such as ``max_episode_steps``.

        Returns:
            A Stable-Baselines3 ``VecEnv``, not yet reset or seeded.
        """
        from aoi_gym.envs.sb3 import BatchedVecEnv

        arguments = self._env_arguments(kwargs)
        return BatchedVecEnv(arguments.pop(self._view.env_keyword), num_envs, **arguments)

    def make_choices(self, num_envs: int, budget: int | None = None) -> ChoiceEnv:
        """Make an env that steps from choice to choice.

        Args:
            num_envs: The number of copies.
            budget: The most slots that it may play. With None it plays until the task's budget is
                spent, by it or by any other env.

        Returns:
            A ``ChoiceEnv``, with random streams of its own that follow from the task's seed. It
            has the task's discount and horizon, and counts the usage of what the task limits.

        Raises:
            NotApplicableError: If the task has a horizon and its problem never ends, or it has
                several channels.
        """
        shares_budget = budget is None
        envs = ChoiceEnv(
            self._view,
            num_envs,
            seed=self._next_choice_seed(),
            budget=self._steps_left() if shares_budget else budget,
            discount=self.discount,
            quantities=list(self.limits),
            horizon=self.horizon or math.inf,
            _task_slots_left=self._steps_left if shares_budget else None,
        )
        envs.on_step = self._step_counter.callback_for(self._view)
        envs._reports_clock = bool(self.horizon)
        return envs

    def report(self, steps: int, policy: Any) -> None:
        """Show the policy so far, for the learning curve and to be saved. Nothing comes back.

        Args:
            steps: The env steps that it has taken to learn.
            policy: Anything that ``aoi_gym.evaluate`` takes as a policy.
        """
        if self._on_report:
            self._on_report(steps, policy)

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process makes envs, and its reports go nowhere."""
        return vars(self) | {"_on_report": None}

    def _env_arguments(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        # The env of a problem that ends reads the horizon from the counter.
        if self.horizon and not self._view.ends:
            kwargs = {"max_episode_steps": self.horizon} | kwargs
        return kwargs | {self._view.env_keyword: self._view, "_step_counter": self._step_counter}

    def _steps_left(self) -> int:
        return max(self.steps - self.steps_used, 0)

    def _next_choice_seed(self) -> int:
        """A seed that no other env of the task has, with each of its parts in bits of its own."""
        steps_used = self.steps_used
        envs_made_since_last_step = self._step_counter.next_number(f"choices-at-{steps_used}")
        return self.seed + (steps_used << 32) + (envs_made_since_last_step << 96)


def refuse_members(agent: str, task: Task) -> None:
    """For an agent whose table or network does not divide by members, and so cannot cope."""
    if task.members > 1:
        raise NotApplicableError(
            f"{agent} is not made for a fleet, whose states are too many to meet twice: use ppo, "
            "which shares one network among the members."
        )


Agent = Callable[[Task], Any]
