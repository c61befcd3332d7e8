"""What an agent is given."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import gymnasium as gym

from aoi_gym.envs.choices import ChoiceEnv
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.learn.step_counter import StepCounter

if TYPE_CHECKING:
    from aoi_gym.envs.sb3 import BatchedVecEnv

_Env = TypeVar("_Env")


class Task:
    """One training job. An agent is a function from a task to a policy.

    Attributes:
        steps: The budget, in env steps. One step is one slot of one env.
        seed: Seed the envs and the learner with this.
    """

    def __init__(
        self, system: Problem, steps: int, seed: int, watch: Callable[[int, Any], None] | None
    ) -> None:
        self.steps, self.seed = steps, seed
        self._system, self._watch, self._counter = system, watch, StepCounter(system)

    @property
    def steps_used(self) -> int:
        """The slots played so far by all of this task's envs and their copies, in any process."""
        return self._counter.slots

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of an observation's columns."""
        return view_of(self._system).columns

    def make_env(self, **kwargs: Any) -> gym.Env[Any, Any]:
        """One env, from ``gym.make``."""
        return self._watched(gym.make(view_of(self._system).env_id, **self._arguments(kwargs)))

    def make_vec(self, num_envs: int, **kwargs: Any) -> gym.vector.VectorEnv:
        """A batched env, from ``gym.make_vec``."""
        mode = gym.VectorizeMode(kwargs.get("vectorization_mode") or "vector_entry_point")
        batched = mode == gym.VectorizeMode.VECTOR_ENTRY_POINT
        if not batched:
            kwargs["wrappers"] = [self._watched, *(kwargs.get("wrappers") or ())]
        envs = gym.make_vec(view_of(self._system).env_id, num_envs, **self._arguments(kwargs))
        return self._watched(envs) if batched else envs

    def make_sb3(self, num_envs: int, **kwargs: Any) -> "BatchedVecEnv":
        """The batched env as a Stable-Baselines3 ``VecEnv``."""
        from aoi_gym.envs.sb3 import BatchedVecEnv

        envs = BatchedVecEnv(self._system, num_envs, **self._own(kwargs))
        self._watched(envs._envs)
        return envs

    def make_choices(self, num_envs: int, budget: int | None = None) -> ChoiceEnv:
        """A seeded env, stepping from choice to choice. By default it may play all that is left."""
        budget = max(self.steps - self.steps_used, 0) if budget is None else budget
        # An env made later in the task gets other random streams.
        seed = self.seed + (self.steps_used << 32)
        return self._watched(ChoiceEnv(self._system, num_envs, seed=seed, budget=budget))

    def report(self, steps: int, policy: Any) -> None:
        """Show the policy so far, for the learning curve and to be saved. Nothing comes back."""
        if self._watch:
            self._watch(steps, policy)

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process makes envs, and its reports go nowhere."""
        return vars(self) | {"_watch": None}

    def _watched(self, env: _Env) -> _Env:
        inner: Any = getattr(env, "unwrapped", env)
        inner.on_step = self._counter
        return env

    def _arguments(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        return self._own(kwargs) | {view_of(self._system).env_keyword: self._system}

    def _own(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        """Actions taken in another problem have no regret in this one."""
        if any(getattr(self._system, name, value) != value for name, value in kwargs.items()):
            self._counter.give_up_regret()
        return kwargs


Agent = Callable[[Task], Any]
