"""Simulating a policy on a fleet.

Its slowest member decides how long a run must be. So the runs first play until every member has
been asked a few times in each. If one is not, the policy may starve it, or only ask it seldom. To
tell which, the runs that have not asked it play on for long, with the member made very old if its
age has no cap. It is starved if none of them asks it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.fleet.definition import Fleet
from aoi_gym.mdp.playing.simulation import Runs, Simulation, SimulationSetup, measured
from aoi_gym.occupancy import Occupancy
from aoi_gym.progress import delayed_bar
from aoi_gym.solution import Policy

_MIN_RUNS = 32
_MAX_RUNS = 1024
# The requests that each member gets before a run is counted, and while it is.
# The members all start at one age, and take that long to fall out of step.
# If the time for that runs out, half as many will do.
_SETTLING_REQUESTS = 20
_COUNTED_REQUESTS = 6
_LEAST_LENGTH = 300
# The runs stop settling once none has asked some member for this many cycles, or after this many in
# all. A cycle is the time between two requests to the slowest member, at the bound.
_CYCLES_OF_SILENCE = 8
_CYCLES_FOR_ALL = 100
_LEAST_STARVING_SLOTS = 5000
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
        channels: The fleet's.
    """

    rates: Floats
    old_states: dict[int, Any]
    unbounded: Bools
    channels: int


@dataclass(frozen=True, eq=False, kw_only=True)
class FleetOccupancy(Occupancy):
    """``by_member`` has the attributes of ``Evaluation`` that describe the members."""

    by_member: dict[str, Any]


class _RequestCounter:
    """Counts how often each member is asked in each of some runs."""

    def __init__(self, runs: int) -> None:
        self.counts: Any = 0
        self._runs = runs

    def add(self, states: Any, probabilities: Floats, weights: Floats) -> None:
        by_slot = probabilities.reshape(-1, self._runs, probabilities.shape[1])
        self.counts += by_slot.sum(axis=0)[:, 1:]


class FleetVisitCounter:
    """Counts each member's age and requests.

    Attributes:
        by_run: Also told of every slot, if it is set.
        starved: The members that the policy stops asking for good.
        endless_ages: Those of them whose age has no cap.
    """

    def __init__(self, fleet: Fleet) -> None:
        self.by_run: _RequestCounter | None = None
        self.starved: Ints = np.empty(0, int)
        self.endless_ages: Ints = np.empty(0, int)
        self._fleet = fleet
        self._action_shares = np.zeros(1 + len(fleet.members))
        self._member_ages = np.zeros(len(fleet.members))
        self._ages: Floats = np.zeros(0)

    def add(self, states: Any, probabilities: Floats, weights: Floats) -> None:
        if self.by_run:
            self.by_run.add(states, probabilities, weights)
        self._action_shares += np.einsum("i,ij->j", weights, probabilities)
        if self._fleet._has_ages:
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
        return FleetOccupancy(
            observations=no_rows,
            masks=no_rows,
            shares=np.empty(0),
            probabilities=no_rows,
            system=self._fleet,
            ages=self._ages,
            action_shares=self._action_shares,
            request_rate=float(requests.sum()),
            stall_probability=float(self.endless_ages.size > 0),
            by_member={
                "member_ages": tuple(member_ages.tolist()) if self._fleet._has_ages else None,
                "request_shares": tuple((requests / (requests.sum() or 1)).tolist()),
                "starved": tuple(self.starved.tolist()),
            },
        )


def can_settle(fleet: Fleet) -> bool:
    """Whether any policy can ask each member often enough, with every channel in use."""
    members = len(fleet.members)
    slots = _SETTLING_REQUESTS * members / fleet.channels
    return slots < MAX_MEMBER_SLOTS // (_MIN_RUNS * members)


def simulate_fleet(
    setup: SimulationSetup, expected: Expectations, policy: Policy, steps: int, seed: int
) -> Simulation:
    """Count about ``steps`` slots of members, or more if the slowest member needs that."""
    members = len(expected.rates)
    least_rate = expected.rates[expected.rates > 0].min(initial=1)
    cycle = math.ceil(max(1 / least_rate, members / expected.channels, _LEAST_LENGTH / 3))
    # More steps make more runs, but never so many that they have no time left to settle.
    most_runs = min(MAX_MEMBER_SLOTS / (_CYCLES_FOR_ALL * cycle * members), _MAX_RUNS)
    count = int(max(min(steps / (_COUNTED_REQUESTS * cycle * members), most_runs), _MIN_RUNS))
    longest = MAX_MEMBER_SLOTS // (count * members)
    runs = Runs(setup, policy, count, np.random.default_rng(seed))

    settling = min(_SETTLING_REQUESTS * cycle, longest)
    likely_slots = settling + max(steps // (count * members), settling // 3)
    with delayed_bar("simulating the fleet's slots", seconds=5) as show:
        runs.on_play = lambda: show(runs.slots, max(likely_slots, runs.slots + cycle))
        simulation = _play(runs, expected, steps, cycle, longest)
        show(runs.slots, runs.slots)
    return simulation


def _play(runs: Runs, expected: Expectations, steps: int, cycle: int, longest: int) -> Simulation:
    """Settle, count, and look for starved members. Each takes ``longest`` slots at most."""
    is_served = expected.rates > 0
    played, fewest = _settle(runs, is_served, min(cycle, longest), longest)
    has_settled = fewest >= _SETTLING_REQUESTS / 2
    own_cycle = played / fewest[has_settled].min(initial=math.inf)
    needed = max(_COUNTED_REQUESTS * own_cycle, _LEAST_LENGTH)
    length = math.ceil(max(steps / (runs.count * len(is_served)), min(needed, longest)))
    # Runs that still drift get a second try, for which the first is more time to settle.
    for _ in range(2):
        visits: Any = runs.setup.visit_counter()
        visits.by_run = _RequestCounter(runs.count)
        simulation = measured(runs, length, visits, cycle=math.inf)
        if not (simulation.warning and has_settled[is_served].all()):
            break
    if max(played, needed) >= longest:
        warning = f"the fleet has too many members to settle in runs of {longest:,} slots"
        return simulation._replace(warning=warning)

    unasked = visits.by_run.counts < _NEVER
    waiting = min(max(3 * cycle, 3 * length, _LEAST_STARVING_SLOTS), longest)
    visits.starved = _starved(runs, unasked, expected.old_states, cycle, waiting)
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
    counts = np.zeros((runs.count, len(is_served)))
    silent_cycles = np.zeros(len(is_served))
    for cycles in range(1, _CYCLES_FOR_ALL + 1):
        new_counts = _requests_in(runs, cycle)
        counts += new_counts
        silent_cycles = np.where(new_counts.max(axis=0) < _NEVER, silent_cycles + 1, 0)
        is_hopeless = (silent_cycles[is_served] >= _CYCLES_OF_SILENCE).any()
        fewest = counts[:, is_served].min(initial=math.inf)
        has_settled = fewest >= _SETTLING_REQUESTS and cycles * cycle >= _LEAST_LENGTH
        if has_settled or is_hopeless or cycles * cycle >= longest:
            break
    return cycles * cycle, counts.min(axis=0)


def _starved(
    runs: Runs, unasked: Bools, old_states: dict[int, Any], cycle: int, slots: int
) -> Ints:
    """The members that some runs have not asked, and that none of those asks in ``slots`` more."""
    is_starved = unasked.any(axis=0)
    for run in np.flatnonzero(unasked.any(axis=1)).tolist():
        runs.put(run, {member: old_states[member] for member in old_states if unasked[run, member]})
    for _ in range(0, slots, cycle):
        if is_starved.any():
            is_starved &= ~(unasked & (_requests_in(runs, cycle) >= _NEVER)).any(axis=0)
    return np.flatnonzero(is_starved)


def _requests_in(runs: Runs, slots: int) -> Floats:
    """Play on, and return how often each run asks each member."""
    requests = _RequestCounter(runs.count)
    for block in runs.blocks(slots):
        runs.play(len(block), requests, np.empty(0), with_regret=False)
    return requests.counts
