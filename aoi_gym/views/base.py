"""What the layers above may ask of any problem, without knowing its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import ConvergenceError, InputError, TooLargeError
from aoi_gym.mdp.playing.batch import Batch
from aoi_gym.mdp.playing.simulation import Simulation, SimulationSetup, simulate
from aoi_gym.solution import Averages, Policy, Solution, SolverOptions, Thresholds, Usage

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.mdp.explicit_form import ExplicitForm
    from aoi_gym.occupancy import Occupancy


class Solved(NamedTuple):
    """An optimum, with what was noticed on the way to it.

    Attributes:
        solution: The optimum.
        usage: Of each quantity that has a limit or a price.
        size: Its cost with all signs dropped. Errors are relative to this.
        share_at_cap: The share of the steps that it spends at the age cap, if that is known.
        cautions: What else a user must know to read it rightly.
    """

    solution: Solution
    usage: dict[str, Usage]
    size: float
    share_at_cap: float = 0.0
    cautions: tuple[str, ...] = ()


class View(ABC):
    """A problem behind one set of questions. It keeps what it computes, so pass it on.

    A new kind of problem sets the attributes and writes the abstract methods: how to play it, and
    what to measure it against. The other methods say by default that the answer is not known.

    Attributes:
        problem: The ``System``, ``Model`` or ``Fleet``.
        name: The problem on one line.
        actions: The actions' names.
        columns: The names of the observation's entries.
        env_id: The ID of its env.
        env_keyword: The keyword by which that env takes the problem.
        age_cap: Where its ages clip, if it has ages and they do.
        baseline_name: What has score 0.
        cost_is_age: Whether a slot costs just its age.
        members: Into how many like parts the observation divides, with one action for each.
        is_always_simulated: Whether no policy has an exact evaluation.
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
    members = 1
    is_always_simulated = False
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

    @abstractmethod
    def fields(self) -> tuple[str, ...]:
        """The names that ``with_fields`` takes."""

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

    def quick_summary(self) -> tuple[Averages, dict[str, Averages], str | None] | None:
        """The optimum, the baselines and any cap advice, if those are quicker without a policy."""
        return None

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

    def explicit_form(self, method: str = "compact") -> "ExplicitForm":
        """The MDP on which limits, discounting, values and Whittle indices are computed."""
        raise TooLargeError(f"{self.name} cannot be written out as an MDP.")

    # Limits. What can be limited is called a quantity: an action, or one that a model uses up.

    def quantities(self) -> tuple[str, ...]:
        return self.actions

    def priced_optimum(self, prices: Mapping[str, float], options: SolverOptions) -> Solved:
        """The optimum if each step also pays for what it uses.

        The solution's lower bound includes those payments, and its average cost does not.
        """
        raise TooLargeError(f"{self.name} cannot be solved under limits.")

    def check_limit(self, name: str, limit: float, options: SolverOptions) -> None:
        """Raise ``InputError`` if no policy can keep it."""
        raise TooLargeError(f"{self.name} cannot be solved under limits.")

    def priced_savings(self, price: float) -> tuple[Callable[[Any], Floats], Floats] | None:
        """With this price on action 1 of two, the function from observations to Q*(0) − Q*(1).

        That is −∞ where action 1 is masked. It comes with the observations that a run is likeliest
        to meet. None means that the optimum has no such function.
        """
        return None

    def can_always_idle(self) -> bool:
        """Whether action 0 is allowed in every state, as far as that is quick to see."""
        return True

    def baseline_usage(self, name: str) -> dict[str, Usage]:
        """How much of a quantity each baseline uses."""
        return {}

    def usage(self, occupancy: "Occupancy", name: str) -> Usage:
        """How much a policy does, from its exact long run."""
        share = float(occupancy.action_shares[self.actions.index(name)])
        return Usage(share, share)

    def usage_now(self, batch: Batch, names: Sequence[str]) -> Floats:
        """Shape (quantities, copies, actions): what each action would use in each copy."""
        by_action = np.array(names)[:, None, None] == np.array(self.actions)
        return by_action.repeat(len(batch.streams), axis=1).astype(float)

    # Measuring a policy.

    @abstractmethod
    def simulation(self) -> SimulationSetup:
        """How to simulate a policy. Its visit counter has a method ``occupancy()``."""

    def simulate(self, setup: SimulationSetup, policy: Policy, steps: int, seed: int) -> Simulation:
        """The policy's average cost, from about ``steps`` slots."""
        return simulate(setup, policy, steps, seed)

    def occupancy(self, policy: Policy) -> "Occupancy":
        """The exact long run. Raises ``TooLargeError`` or ``UnrepeatableError``."""
        raise TooLargeError(f"{self.name} is too large for an exact evaluation.")

    def discounted_cost(self, policy: Policy, discount: float) -> float:
        """The exact discounted cost from the start. Raises ``TooLargeError``."""
        raise TooLargeError(f"{self.name} is too large for an exact evaluation.")

    def observations_for(self, policy: Policy) -> tuple[Floats, Bools, str]:
        """The observations and masks at which to read a policy, and a note if they are not all."""
        mdp = self.mdp()
        return mdp.states, mdp.masks, ""

    def simulated_averages(self, occupancy: "Occupancy", cost: float) -> Averages:
        """The counted averages, with the simulation's better estimate of the cost."""
        return occupancy.averages()._replace(cost=cost)

    def risks_trap(self, occupancy: "Occupancy") -> bool:
        """Whether a policy takes an action that may raise the best average cost for good."""
        return False

    def can_stall(self, policy: Policy) -> bool | None:
        """Whether a policy without memory can stop sending for good, if that has a meaning."""
        return None

    def thresholds(self, occupancy: "Occupancy", policy: Policy) -> tuple[Thresholds, float]:
        """A policy's nearest thresholds, and the share of its choices that depart from them."""
        return {}, 1.0

    def losses(self, occupancy: "Occupancy") -> list[dict[str, Any]]:
        """Each mistake's ``situation``, ``age`` (or None), ``mistake`` and ``regret`` a slot."""
        return []

    def __deepcopy__(self, memo: Any) -> "View":
        """Copies of an env share their view, and so the solver's tables."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the problem goes to another process, which makes its own view."""
        return type(self), (self.problem,)
