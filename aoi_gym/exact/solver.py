"""What is computed exactly about a problem, without knowing its kind. Objectives build on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats
from aoi_gym.errors import REFUSALS, InputError, TooLargeError
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import DEFAULT_OPTIONS, Policy, Solution, SolverOptions, Usage

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.mdp.explicit_form import ExplicitForm
    from aoi_gym.mdp.solvers.episodes import KnownStates


class Solver(ABC):
    """Solves a problem's MDP, and the Markov chains of its policies.

    A new kind of problem sets the attributes, which are as in its view, and writes ``optimum``.
    By default the other methods work on its explicit form, or say that the answer is not known.
    They import what loads SciPy's sparse algebra only then, as a system seldom needs it.
    """

    problem: Any
    name: str
    actions: tuple[str, ...]
    age_cap: int | None = None
    ends = False

    @abstractmethod
    def optimum(self, options: SolverOptions = DEFAULT_OPTIONS) -> Solution:
        """The least average cost, or a bound on it. With the default options it is found once."""

    def known_optimum(self) -> Solution | None:
        """The same, or None if the problem is past what the solvers can do."""
        with suppress(*REFUSALS):
            return self.optimum()
        return None

    def cap_advice(self, optimum: Solution | None = None, *, quick: bool = False) -> str | None:
        """A warning if the age cap hides over 1% of the optimum, which may be at hand.

        ``quick`` is for envs, which never wait long.
        """
        return None

    def quick_costs(self) -> tuple[float, dict[str, float], str | None] | None:
        """The optimum, the baselines and any cap advice, if those are quicker without a policy."""
        return None

    def mdp(self) -> "MDP":
        """The problem as sparse matrices."""
        raise TooLargeError(f"{self.name} cannot be written out as an MDP.")

    def regrets(self, observations: Any) -> Floats:
        """Shape (n, actions). Raises ``InputError`` where there is no exact optimum."""
        raise InputError(f"Regret needs an exact optimum, and {self.name} has none.")

    def explicit_form(self, method: str = "compact") -> "ExplicitForm":
        """The MDP on which limits, discounting, values and Whittle indices are computed."""
        raise TooLargeError(
            f"{self.name} cannot be solved for limits, a discount, a horizon or values."
        )

    def whole_form(self) -> "ExplicitForm":
        """One that has all of the state, on which any policy's values can be computed."""
        return self.explicit_form()

    def state_name(self, number: int) -> str:
        """A state of the explicit form, in the words of a message."""
        return f"the state {self.explicit_form().mdp.states[number].tolist()}"

    # Limits. What can be limited is called a quantity: an action, or one that a model uses up.

    def quantities(self) -> tuple[str, ...]:
        return self.actions

    def priced_optimum(self, prices: Mapping[str, float], options: SolverOptions) -> Solution:
        """The optimum if each step also pays for what it uses.

        The solution's bounds include those payments, and its average cost does not.
        """
        from aoi_gym.mdp.solvers.optimum import optimise

        form = self.explicit_form(options.method)
        optimum = optimise(form.priced(prices), options.finer(), form.preferred)
        return form.optimal_solution(optimum, prices)

    def check_limit(self, name: str, limit: float, options: SolverOptions) -> None:
        """Raise ``InputError`` if no policy can keep it."""
        from aoi_gym.mdp.limits import check_limits

        check_limits(self.explicit_form(options.method), {name: limit}, options)

    def priced_savings(self, price: float) -> tuple[Callable[[Any], Floats], Floats] | None:
        """With this price on action 1 of two, the function from observations to Q*(0) − Q*(1).

        That is −∞ where action 1 is masked. It comes with the observations that a run is likeliest
        to meet. None means that the optimum has no such function.
        """
        return None

    # A policy's Markov chain.

    def occupancy(self, policy: Policy) -> Occupancy:
        """The exact long run. Raises ``TooLargeError`` or ``UnrepeatableError``."""
        raise TooLargeError(f"{self.name} is too large for an exact evaluation.")

    def discounted_cost(self, policy: Policy, discount: float) -> float:
        """The exact discounted cost from the start. Raises ``TooLargeError``."""
        raise TooLargeError(f"{self.name} is too large for an exact evaluation.")

    def states_within(self, horizon: int) -> "KnownStates":
        """The states through which to follow a policy for so many steps."""
        raise TooLargeError(f"{self.name} is too large for an exact evaluation.")

    def usage(self, occupancy: Occupancy, name: str) -> Usage:
        """How much of a quantity a policy uses, from its exact long run."""
        share = float(occupancy.action_shares[self.actions.index(name)])
        return Usage(share, share)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the problem goes to another process, which solves it for itself."""
        return type(self), (self.problem,)
