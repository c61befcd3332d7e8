"""What the layers above may ask of any problem, without knowing its kind."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError, InputError, TooLargeError
from aoi_gym.mdp.batch import Batch
from aoi_gym.solution import Averages, Policy, Solution, Thresholds

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.mdp.occupancy import Occupancy
    from aoi_gym.mdp.simulation import SimulationSetup


class View(ABC):
    """A problem behind one set of questions. It keeps what it computes, so pass it on.

    A new kind of problem sets the attributes and writes the abstract methods: how to play it, and
    what to measure it against. The other methods say by default that the answer is not known.

    Attributes:
        problem: The ``System`` or ``Model``.
        name: The problem on one line.
        actions: The actions' names.
        columns: The names of the observation's entries.
        env_id: The ID of its env.
        env_keyword: The keyword by which that env takes the problem.
        age_cap: Where its ages clip, if it has ages and they do.
        baseline_name: What has score 0.
        cost_is_age: Whether a slot costs just its age.
        no_optimum: Why ``solution`` gave None.
    """

    problem: Any
    name: str
    actions: tuple[str, ...]
    columns: tuple[str, ...]
    env_id: str
    env_keyword: str
    age_cap: int | None = None
    baseline_name = "baseline"
    cost_is_age = False
    no_optimum = ""

    # Playing the problem.

    @abstractmethod
    def batch(self, keys: Ints) -> Batch:
        """One copy of the problem for each key to a random stream."""

    @abstractmethod
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and greatest value of each entry of the observation."""

    @abstractmethod
    def start_of(self, state: Any) -> Any:
        """Check a state that a user gave, for ``Batch.put``."""

    @abstractmethod
    def with_fields(self, **changes: Any) -> Any:
        """The problem with some of its fields changed."""

    def with_cap(self) -> Any:
        """The problem that an agent trains on: with an age cap that is enough, if it needs one."""
        return self.problem

    # The optimum and the baselines.

    @abstractmethod
    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution:
        """The optimum, or a lower bound on it. The arguments are those of ``aoi_gym.solve``."""

    @abstractmethod
    def _default_solution(self) -> Solution:
        """The result of ``solve`` with its defaults, computed only once."""

    @abstractmethod
    def baselines(self) -> dict[str, Averages]:
        """The long run of each policy that may have score 0."""

    def solution(self) -> Solution | None:
        """The optimum, or None if the problem is past what the solvers can do."""
        if not self.no_optimum:
            try:
                return self._default_solution()
            except (TooLargeError, ConvergenceError) as obstacle:
                self.no_optimum = str(obstacle)
        return None

    def references(self) -> dict[str, Averages]:
        """The optimum, the baselines and any other policy worth comparing with."""
        solution = self._default_solution()
        name = "optimum" if solution.exact else "lower bound (full information)"
        return {name: Averages.of(solution)} | self.baselines()

    def cost_resolution(self) -> float:
        """How far apart two costs near the optimum may be, and still count as equal."""
        return 1e-9 * abs(self._default_solution().average_cost)

    def cautions(self, solution: Solution) -> list[str]:
        """Warnings of all that a user must know to read this solution rightly."""
        return []

    def cap_advice(self, *, quick: bool = False) -> str | None:
        """A warning if the age cap hides over 1%. ``quick`` is for envs, which never wait long."""
        return None

    def mdp(self) -> "MDP":
        """The problem as sparse matrices."""
        raise TooLargeError(f"{self.name} cannot be written out as an MDP.")

    def regrets(self, observations: Any) -> Floats:
        """Shape (n, actions). Raises ``InputError`` where there is no exact optimum."""
        raise InputError(f"Regret needs an exact optimum, and {self.name} has none.")

    # Measuring a policy.

    @abstractmethod
    def simulation(self) -> "SimulationSetup":
        """How to simulate a policy. Its visit counter has a method ``occupancy()``."""

    def occupancy(self, policy: Policy) -> "Occupancy":
        """The exact long run. Raises ``TooLargeError`` or ``UnrepeatableError``."""
        raise TooLargeError(f"{self.name} is too large for an exact evaluation.")

    def simulated_averages(self, occupancy: "Occupancy", cost: float) -> Averages:
        """The counted averages, with the simulation's better estimate of the cost."""
        return occupancy.averages()._replace(cost=cost)

    def risks_trap(self, occupancy: "Occupancy") -> bool:
        """Whether a policy takes an action that may raise the best average cost for good."""
        return False

    def can_stall(self, policy: Policy) -> bool | None:
        """Whether a policy without memory can stop sending for good, if that has a meaning."""
        return None

    def thresholds(self, occupancy: "Occupancy", policy: Policy) -> tuple[Thresholds, bool]:
        """A policy's nearest thresholds, and whether they explain it."""
        return {}, False

    def losses(self, occupancy: "Occupancy") -> list[dict[str, Any]]:
        """Each mistake's ``situation``, ``age`` (or None), ``mistake`` and ``regret`` a slot."""
        return []

    def __deepcopy__(self, memo: Any) -> "View":
        """Copies of an env share their view, and so the solver's tables."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the problem goes to another process, which makes its own view."""
        return type(self), (self.problem,)
