"""``solve(method="rvi")``: from a system, through the paper's MDP, to a solution."""

from aoi_gym.arrays import Floats, weighted_sum
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.mdp.solvers.optimum import optimise
from aoi_gym.solution import Averages, Solution, SolverOptions, Thresholds
from aoi_gym.two_way.dynamics.explicit import explicit_mdp
from aoi_gym.two_way.dynamics.observation import newest_age, states_of
from aoi_gym.two_way.dynamics.slot import AGE, REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.solvers.thresholds import read_thresholds
from aoi_gym.two_way.system import System


class FullForm(ExplicitForm):
    """A capped system with its whole state, as in the paper."""

    actions = ("idle", "send")

    def __init__(self, system: System) -> None:
        self.mdp = explicit_mdp(system)
        self.finder = StateFinder(self.mdp.states)
        self._states = states_of(system, self.mdp.states)
        # Ties break as in the compact solver: an empty system sends, and any other idles.
        self.preferred = (self._states[:, REQUESTS] + self._states[:, UPDATES] == 0).astype(int)

    def averages(self, pair_shares: Floats) -> Averages:
        return Averages(
            cost=weighted_sum(pair_shares, self.mdp.costs),
            age=weighted_sum(pair_shares, self._states[:, [AGE]].astype(float)),
            request_rate=float(pair_shares[:, 1].sum()),
        )

    def at_cap(self) -> Floats:
        return (self._states[:, AGE] == self.mdp.system.age_cap).astype(float)

    def thresholds(self, probabilities: Floats) -> tuple[Thresholds, bool]:
        rows = self.mdp.masks[:, 1] & (self._states[:, REQUESTS] == 0)
        states = self._states[rows]
        sends = probabilities[rows, 1] > 0
        updates, served = states[:, UPDATES], states[:, UPDATE_SERVED]
        return read_thresholds(updates, served, newest_age(states), sends)

    def optimum(self, options: SolverOptions) -> Solution:
        """Its policy is a table that sends wherever it has no entry, so it runs on any system."""
        optimum = optimise(self.mdp, options, self.preferred, scale=1)
        may_send = self.mdp.masks[:, 1]
        table = LookupPolicy(self.mdp.states[may_send], optimum.actions[may_send])
        return self.optimal_solution(optimum)._with(policy=table)
