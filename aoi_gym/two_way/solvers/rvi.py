"""The paper's MDP as an explicit form: for ``solve(method="rvi")``, and for a policy's values."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, weighted_sum
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.mdp.solvers.optimum import optimise
from aoi_gym.solution import Averages, Solution, SolverOptions, Thresholds
from aoi_gym.two_way.dynamics.explicit import explicit_mdp
from aoi_gym.two_way.dynamics.observation import columns_of, newest_age, states_of
from aoi_gym.two_way.dynamics.slot import AGE, REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.solvers.thresholds import read_thresholds
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.tails import drain_time

# With more, a policy's relative values would take minutes.
_MOST_UNCAPPED_STATES = 300_000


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


class UncappedForm(FullForm):
    """A system with no cap, under one that is far above the ages that matter.

    The values near that cap are bent by it. They hold up to ``last_age``, for a policy that sends.
    """

    def __init__(self, system: System, last_age: int = 16) -> None:
        self._system = system
        self._last_age = last_age
        self._cap = last_age + drain_time(system)
        try:
            super().__init__(with_fields(system, age_cap=self._cap))
            if len(self._states) > _MOST_UNCAPPED_STATES:
                raise TooLargeError
        except TooLargeError:
            raise TooLargeError(
                f"A policy's values need the whole state, and with no cap ({system}) there are too "
                f"many at the ages up to {self._cap:,}: set age_cap."
            ) from None

    def reliable(self) -> Bools:
        return self._states[:, AGE] < self._cap

    def covers(self, observations: Any) -> bool:
        return bool(columns_of(self._system, observations)["age"].max(initial=0) <= self._last_age)

    def any_states(self, observations: Any) -> Ints:
        """An age past the cap counts as the cap."""
        return self.finder(np.minimum(observations, self._cap))

    def extended(self) -> "UncappedForm":
        return UncappedForm(self._system, 3 * self._last_age // 2)
