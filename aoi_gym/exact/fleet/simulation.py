"""Simulating a policy on a fleet.

Its slowest member decides how long a run must be. So the runs first play until every member has
been asked a few times in each. If one never is, the policy may starve it. For a member whose age
has no cap, that is tested by making it very old: if it is still not asked, it never will be.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.fleet.definition import Fleet
from aoi_gym.mdp.occupancy import Occupancy
from aoi_gym.mdp.simulation import Runs, Simulation, SimulationSetup, measured
from aoi_gym.solution import Policy

_MIN_RUNS = 32
_MAX_RUNS = 1024
# The requests that each member gets before a run is counted, and while it is.
# The members all start at one age, and take that long to fall out of step.
_SETTLING_REQUESTS = 20
_COUNTED_REQUESTS = 6
_LEAST_LENGTH = 300
# The runs wait this many cycles for a member's first request, and this many for all of them. A
# cycle is the time between two requests to the slowest member, at the bound.
_CYCLES_FOR_FIRST = 8
_CYCLES_FOR_ALL = 100
# The most slots, times members, for settling, and the same again for counting.
MAX_MEMBER_SLOTS = 5 * 10**8
# Probabilities of a request that add up to less than this count as none.
_NEVER = 1e-6
_MAX_COUNTED_AGE = 10**6


@dataclass(frozen=True, eq=False)
class Expectations:
    """What the members' own optima say of a policy that serves them all.

    Attributes:
        rates: Each member's request rate at the bound, or a guess if there is none.
        old_states: For each member whose age has no cap, a state in which it is very old.
        unbounded: By member, whether its cost then grows without end.
    """

    rates: Floats
    old_states: dict[int, Any]
    unbounded: Bools


class _RequestCounter:
    """Counts how often each member is asked in each run."""

    def __init__(self, runs: int, members: int) -> None:
        self.counts = np.zeros((runs, members))

    def add(self, states: Any, probabilities: Floats, weights: Floats) -> None:
        runs, members = self.counts.shape
        self.counts += probabilities.reshape(-1, runs, 1 + members).sum(axis=0)[:, 1:]

    def play(self, runs: Runs, slots: int) -> None:
        for block in runs.blocks(slots):
            runs.play(len(block), self, np.empty(0), with_regret=False)


class FleetVisitCounter:
    """Counts each member's age and requests.

    Attributes:
        by_run: Also told of every slot, if it is set.
        starved: The members that the policy stops asking for good.
        endless_ages: Those of them whose age has no cap.
    """

    def __init__(self, fleet: Fleet, *, has_ages: bool) -> None:
        self.by_run: _RequestCounter | None = None
        self.starved: Ints = np.empty(0, int)
        self.endless_ages: Ints = np.empty(0, int)
        self._fleet = fleet
        self._has_ages = has_ages
        self._action_shares = np.zeros(1 + len(fleet.members))
        self._member_ages = np.zeros(len(fleet.members))
        self._ages: Floats = np.zeros(0)

    def add(self, states: Any, probabilities: Floats, weights: Floats) -> None:
        if self.by_run:
            self.by_run.add(states, probabilities, weights)
        self._action_shares += np.einsum("i,ij->j", weights, probabilities)
        if self._has_ages:
            ages = self._fleet._ages(states)
            self._member_ages += np.einsum("i,ij->j", weights, ages)
            whole_ages = np.minimum(ages, _MAX_COUNTED_AGE).astype(int).ravel()
            shares = np.outer(weights, self._fleet._shares).ravel()
            counts = np.bincount(whole_ages, shares, len(self._ages)).astype(float)
            self._ages = counts + np.pad(self._ages, (0, len(counts) - len(self._ages)))

    def occupancy(self) -> Occupancy:
        requests = self._action_shares[1:]
        member_ages = self._member_ages.copy()
        member_ages[self.endless_ages] = math.inf
        no_rows: Any = np.empty((0, len(self._action_shares)))
        return Occupancy(
            observations=no_rows,
            masks=no_rows,
            shares=np.empty(0),
            probabilities=no_rows,
            states=None,
            system=self._fleet,
            cost=math.nan,
            mean_absolute_cost=math.nan,
            ages=self._ages,
            action_shares=self._action_shares,
            request_rate=float(requests.sum()),
            stall_probability=float(self.endless_ages.size > 0),
            by_member={
                "member_ages": tuple(member_ages.tolist()) if self._has_ages else None,
                "request_shares": tuple((requests / (requests.sum() or 1)).tolist()),
                "starved": tuple(self.starved.tolist()),
            },
        )


def simulate_fleet(
    setup: SimulationSetup, expected: Expectations, policy: Policy, steps: int, seed: int
) -> Simulation:
    """Count about ``steps`` slots of members, or more if the slowest member needs that."""
    members = len(expected.rates)
    is_served = expected.rates > 0
    cycle = math.ceil(max(1 / expected.rates[is_served].min(initial=1), members, _LEAST_LENGTH / 3))
    # More steps make more runs, but never so many that they have no time left to settle.
    most_runs = min(MAX_MEMBER_SLOTS / (_CYCLES_FOR_ALL * cycle * members), _MAX_RUNS)
    count = int(max(min(steps / (_COUNTED_REQUESTS * cycle * members), most_runs), _MIN_RUNS))
    longest = MAX_MEMBER_SLOTS // (count * members)
    runs = Runs(setup, policy, count, np.random.default_rng(seed))

    played, fewest = _settle(runs, is_served, min(cycle, longest), longest)
    has_settled = fewest >= _SETTLING_REQUESTS
    own_cycle = played / fewest[has_settled].min(initial=math.inf)
    needed = max(_COUNTED_REQUESTS * own_cycle, _LEAST_LENGTH)
    length = math.ceil(max(steps / (count * members), min(needed, longest)))
    # Runs that still drift get a second try, for which the first is more time to settle.
    for _ in range(2):
        visits: Any = setup.visit_counter()
        visits.by_run = _RequestCounter(count, members)
        simulation = measured(runs, length, visits, cycle=math.inf)
        if not (simulation.warning and has_settled[is_served].all()):
            break
    if max(played, needed) >= longest:
        warning = f"the fleet has too many members to settle in runs of {longest:,} slots"
        return simulation._replace(warning=warning)

    unasked = visits.by_run.counts < _NEVER
    visits.starved = _starved(runs, unasked, expected.old_states, 3 * cycle)
    visits.endless_ages = visits.starved[np.isin(visits.starved, list(expected.old_states))]
    if expected.unbounded[visits.starved].any():
        simulation = simulation._replace(cost=math.inf, standard_error=0.0)
    # The bound itself gives up on a member that is not worth its requests.
    if is_served[visits.starved].any():
        first, *others = visits.starved.tolist()
        more = f" and {len(others)} more" if others else ""
        return simulation._replace(warning=f"the policy starves member {first}{more}")
    is_slow = is_served & (unasked.any(axis=0) | ~has_settled)
    if is_slow.any():
        warning = f"member {is_slow.argmax()} is asked too seldom for the runs to settle"
        return simulation._replace(warning=warning)
    return simulation


def _settle(runs: Runs, is_served: Bools, cycle: int, longest: int) -> tuple[int, Floats]:
    """Play until the start is forgotten. Returns the slots, and each member's fewest requests."""
    requests = _RequestCounter(runs.count, len(is_served))
    for cycles in range(1, _CYCLES_FOR_ALL + 1):
        requests.play(runs, cycle)
        fewest = requests.counts[:, is_served].min(initial=math.inf)
        is_hopeless = fewest < _NEVER and cycles >= _CYCLES_FOR_FIRST
        has_settled = fewest >= _SETTLING_REQUESTS and cycles * cycle >= _LEAST_LENGTH
        if has_settled or is_hopeless or cycles * cycle >= longest:
            break
    return cycles * cycle, requests.counts.min(axis=0)


def _starved(runs: Runs, unasked: Bools, old_states: dict[int, Any], slots: int) -> Ints:
    """The members that a run has not asked, and does not ask now, however old they are made."""
    if not unasked.any():
        return np.empty(0, int)
    for run, members in enumerate(unasked):
        runs.put(run, {member: old_states[member] for member in old_states if members[member]})
    requests = _RequestCounter(*unasked.shape)
    requests.play(runs, slots)
    return np.flatnonzero((unasked & (requests.counts < _NEVER)).any(axis=0))
