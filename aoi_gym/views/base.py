"""What it takes to play any problem, without knowing its kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints, effective_actions
from aoi_gym.fleet.definition import with_any_fields
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.mdp.playing.batch import Batch
from aoi_gym.solution import Policy


class View(ABC):
    """A problem as envs and agents need it. It keeps what is computed for it, so pass it on.

    Attributes:
        problem: The ``System``, ``Model`` or ``Fleet``.
        name: The problem on one line.
        actions: The actions' names.
        columns: The names of the observation's entries.
        env_id: The ID of its env.
        env_keyword: The keyword by which that env takes the problem.
        age_cap: Where its ages clip, if it has ages and they do.
        cost_is_age: Whether a slot costs just its age.
        members: Into how many like parts the observation divides, with one action for each.
        channels: How many of those may act in a slot. Above 1, an action is a number for each.
        ends: Whether it is a model that ends.
        time_limit: The most steps in an episode of such a model, if it says so.
        labels: If the observation is the state's number, how many of those there are. Else 0.
        has_rewards: Whether the user gave rewards, so that tables show returns and not costs.
        solver, evaluator: The package ``exact`` keeps those here, once it has made them.
    """

    problem: Any
    name: str
    actions: tuple[str, ...]
    columns: tuple[str, ...]
    env_id: str
    env_keyword: str
    age_cap: int | None = None
    cost_is_age = False
    members = 1
    channels = 1
    ends = False
    time_limit: int | None = None
    labels = 0
    has_rewards = False
    solver: Any = None
    evaluator: Any = None

    @abstractmethod
    def batch(self, keys: Ints) -> Batch:
        """One copy of the problem for each key to a random stream."""

    @abstractmethod
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and greatest value of each entry of the observation."""

    @abstractmethod
    def start_of(self, state: Any) -> Any:
        """Check a state that a user gave, for ``Batch.put``."""

    def of_another(self, problem: Any) -> "View":
        """The view of another problem of the same kind."""
        return type(self)(problem)  # type: ignore[call-arg]

    def with_fields(self, **changes: Any) -> Any:
        """The problem with some of its fields changed."""
        return with_any_fields(self.problem, **changes)

    @abstractmethod
    def fields(self) -> tuple[str, ...]:
        """The names that ``with_fields`` takes."""

    def with_cap(self) -> Any:
        """The problem that an agent trains on: with an age cap that is enough, if it needs one."""
        return self.problem

    def can_always_idle(self) -> bool:
        """Whether action 0 is allowed in every state, as far as that is quick to see."""
        return True

    def checked_policy(self, policy: Policy, steps_left: int | None = None) -> CheckedPolicy:
        """A user's policy, as a simulation asks it."""
        return CheckedPolicy(policy, steps_left)

    def usage_now(self, batch: Batch, names: Sequence[str]) -> Floats:
        """Shape (quantities, copies, actions): what each allowed action would use in each copy."""
        by_action = np.array(names)[:, None, None] == np.array(self.actions)
        return by_action.repeat(len(batch.streams), axis=1).astype(float)

    def usage_of(self, batch: Batch, actions: Ints, names: Sequence[str]) -> Floats:
        """Shape (quantities, copies): what these actions are about to use."""
        copies = np.arange(len(actions))
        taken = effective_actions(batch.masks())[copies, actions]
        return self.usage_now(batch, names)[:, copies, taken]

    def __deepcopy__(self, memo: Any) -> "View":
        """Copies of an env share their view, and so the solver's tables."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the problem goes to another process, which makes its own view."""
        return type(self), (self.problem,)
