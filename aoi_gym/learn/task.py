"""What an agent is given."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from aoi_gym.learn.experience import Experience
from aoi_gym.two_way.system import System


class Task:
    """One training job. An agent is a function from a task to a policy.

    Attributes:
        steps: The budget, in env steps. One step is one slot of one env.
        seed: Seed the envs and the learner with this.
    """

    def __init__(
        self, system: System, steps: int, seed: int, watch: Callable[[int, Any], None]
    ) -> None:
        self.steps, self.seed = steps, seed
        self._system, self._watch = system, watch

    def make_env(self, **kwargs: Any) -> gym.Env[Any, Any]:
        """One env, from ``gym.make``."""
        return gym.make("AoI/KPacket-v0", system=self._system, **kwargs)

    def make_vec(self, num_envs: int, **kwargs: Any) -> gym.vector.VectorEnv:
        """A batched env, from ``gym.make_vec``."""
        return gym.make_vec("AoI/KPacket-v0", num_envs, system=self._system, **kwargs)

    def report(self, steps: int, policy: Any) -> None:
        """Show the policy so far, for the learning curve and for Ctrl-C. Nothing comes back."""
        self._watch(steps, policy)

    def _experience(self, copies: int) -> Experience:
        return Experience(self._system, copies, self.seed)


Agent = Callable[[Task], Any]
