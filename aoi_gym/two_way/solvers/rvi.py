"""``solve(method="rvi")``: from a system, through the explicit MDP, to a solution."""

import numpy as np

from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.mdp.solvers.rvi import iterate
from aoi_gym.solution import Solution
from aoi_gym.two_way.dynamics.explicit import explicit_mdp
from aoi_gym.two_way.dynamics.observation import newest_age, states_of
from aoi_gym.two_way.dynamics.slot import REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.evaluation.chain import exact_occupancy
from aoi_gym.two_way.solvers.thresholds import read_thresholds
from aoi_gym.two_way.system import System


def solve_by_rvi(system: System, tolerance: float, max_iterations: int) -> Solution:
    mdp = explicit_mdp(system)
    sweep = iterate(mdp, tolerance, max_iterations)
    choices = mdp.masks[:, 1]
    states, advantage = states_of(system, mdp.states[choices]), sweep.advantage[choices]
    # Ties break as in the compact solver: an empty system sends, any other idles.
    idle_link, updates = states[:, REQUESTS] == 0, states[:, UPDATES]
    sends = idle_link & (advantage < np.where(updates == 0, tolerance, -tolerance))
    columns = updates, states[:, UPDATE_SERVED], newest_age(states), sends
    thresholds, regular = read_thresholds(*(column[idle_link] for column in columns))
    policy = LookupPolicy(mdp.states[choices], sends)
    averages = exact_occupancy(system, policy).averages()
    cost = float(np.clip(averages.cost, sweep.lower_bound, sweep.upper_bound))
    return Solution(
        system=system,
        **averages._replace(cost=cost).as_fields(),
        thresholds=thresholds,
        threshold_form=regular,
        policy=policy,
        lower_bound=sweep.lower_bound,
        upper_bound=sweep.upper_bound,
        method="rvi",
        iterations=sweep.iteration,
    )
