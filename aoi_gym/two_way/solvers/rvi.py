"""``solve(method="rvi")``: from a system, through the explicit MDP, to a solution."""

from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.mdp.solvers.optimum import optimise
from aoi_gym.solution import Solution
from aoi_gym.two_way.dynamics.explicit import explicit_mdp
from aoi_gym.two_way.dynamics.observation import newest_age, states_of
from aoi_gym.two_way.dynamics.slot import AGE, REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.solvers.thresholds import read_thresholds
from aoi_gym.two_way.system import System


def solve_by_rvi(system: System, tolerance: float, max_iterations: int) -> Solution:
    mdp = explicit_mdp(system)
    states = states_of(system, mdp.states)
    link_is_idle = states[:, REQUESTS] == 0
    # Ties break as in the compact solver: an empty system sends, and any other idles.
    is_empty = link_is_idle & (states[:, UPDATES] == 0)
    optimum = optimise(
        mdp, tolerance, max_iterations, rvi_only=True, preferred=is_empty.astype(int)
    )

    may_send = mdp.masks[:, 1]
    sends = optimum.actions == 1
    rows = may_send & link_is_idle
    thresholds, threshold_form = read_thresholds(
        states[rows, UPDATES], states[rows, UPDATE_SERVED], newest_age(states[rows]), sends[rows]
    )
    return Solution(
        system=system,
        average_cost=optimum.cost,
        average_age=float(optimum.shares @ states[:, AGE]),
        request_rate=float(optimum.shares @ sends),
        thresholds=thresholds,
        threshold_form=threshold_form,
        policy=LookupPolicy(mdp.states[may_send], sends[may_send]),
        lower_bound=optimum.lower_bound,
        upper_bound=optimum.upper_bound,
        method="rvi",
        iterations=optimum.iterations,
    )
