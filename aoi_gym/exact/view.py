"""What the layers above may ask of any problem, without knowing its kind."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Protocol

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import ConvergenceError, TooLargeError
from aoi_gym.mdp.batch import Batch
from aoi_gym.solution import Averages, Policy, Solution, Thresholds

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.mdp.simulation import SimulationSetup


class Occupancy(Protocol):
    """Where a policy spends its slots. The rows are the states in which it has a choice."""

    @property
    def system(self) -> Any: ...
    @property
    def observations(self) -> Floats: ...
    @property
    def masks(self) -> Bools: ...
    @property
    def shares(self) -> Floats: ...
    @property
    def probabilities(self) -> Floats: ...
    @property
    def ages(self) -> Floats: ...
    def averages(self) -> Averages: ...
    def mean_peak_age(self) -> float | None: ...


class View(ABC):
    """A ``System`` or a ``Model``, behind one set of questions.

    Attributes:
        name: The problem on one line.
        actions: The actions' names.
        columns: The names of the observation's entries.
        age_cap: Where its ages clip, if it has ages and they do.
        baseline_name: What has score 0.
        cost_is_age: Whether a slot costs just its age.
        env_id, env_keyword: What ``gym.make`` needs to make its env.
        no_optimum: Why ``solution`` gave None.
    """

    problem: Any
    name: str
    actions: tuple[str, ...]
    columns: tuple[str, ...]
    age_cap: int | None
    baseline_name: str
    cost_is_age: bool
    env_id: str
    env_keyword: str
    no_optimum = ""

    def __deepcopy__(self, memo: Any) -> "View":
        """Copies of an env share their view, and so the solver's tables."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the problem goes to another process, which makes its own view."""
        return type(self), (self.problem,)

    def solution(self) -> Solution | None:
        """The optimum, or None if the problem is past what the solvers can do."""
        if not self.no_optimum:
            try:
                return self._solution()
            except (TooLargeError, ConvergenceError) as obstacle:
                self.no_optimum = str(obstacle)
        return None

    @abstractmethod
    def _solution(self) -> Solution:
        """By the default method, and kept."""

    @abstractmethod
    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution: ...

    @abstractmethod
    def why_only_a_bound(self) -> str:
        """The warning for a solution that is not exact."""

    @abstractmethod
    def mdp(self) -> "MDP": ...

    @abstractmethod
    def regrets(self, observations: Any) -> Floats:
        """Shape (n, actions). Raises ``InputError`` where there is no exact optimum."""

    @abstractmethod
    def baselines(self) -> dict[str, Averages]:
        """The long run of each policy that may have score 0."""

    @abstractmethod
    def references(self) -> dict[str, Averages]:
        """The optimum, the baselines and any other policy worth comparing with."""

    @abstractmethod
    def noise(self) -> float:
        """How far apart two costs near the optimum may be, and still be equal."""

    @abstractmethod
    def occupancy(self, policy: Policy) -> Occupancy:
        """The exact long run. Raises ``TooLargeError`` or ``UnrepeatableError``."""

    @abstractmethod
    def simulation(self) -> "SimulationSetup":
        """Its tally has a method ``occupancy()``."""

    def simulated_averages(self, occupancy: Occupancy, cost: float) -> Averages:
        """The counted averages, with the better estimate of the cost."""
        return occupancy.averages()._replace(cost=cost)

    def doubt(self, occupancy: Any) -> str:
        """What the optimum shows to be missing from a simulation, if anything."""
        return ""

    @abstractmethod
    def can_stall(self, policy: Policy) -> bool | None:
        """For a policy that is a function of the observation. None where that has no meaning."""

    def thresholds(self, occupancy: Any, policy: Policy) -> tuple[Thresholds, bool]:
        """A policy's nearest thresholds, and whether they explain it."""
        return {}, False

    @abstractmethod
    def losses(self, occupancy: Any) -> list[dict[str, Any]]:
        """Each mistake's ``situation``, ``age`` (or None), ``mistake`` and ``regret`` a slot."""

    @abstractmethod
    def cap_advice(self, *, quick: bool = False) -> str | None:
        """A warning if the cap hides over 1%. ``quick`` is for envs, which never wait long."""

    @abstractmethod
    def with_cap(self) -> Any:
        """The problem that an agent trains on: with a cap that is enough, if it needs one."""

    @abstractmethod
    def with_fields(self, **changes: Any) -> Any: ...

    @abstractmethod
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and greatest value of each entry of the observation."""

    @abstractmethod
    def batch(self, keys: Ints) -> Batch:
        """One copy of the problem for each key."""

    @abstractmethod
    def start_of(self, state: Any) -> Any:
        """Check a state that a user gave, for ``Batch.put``."""
