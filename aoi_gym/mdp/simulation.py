"""A policy's long run by simulation, with an error that can be believed, or else a doubt.

Independent runs give the standard error. All of them begin in one state, so three things could
make them agree on a wrong figure:

- They keep in step, and are all cut at one point of a cycle. So each run is counted in a window of
  its own, placed at random and faded in and out, and long cycles get fewer and longer runs.
- They have not settled. Then the cost drifts within the windows.
- A rare event decides the cost. Then a few runs make all the spread, or none meets the event. So
  a probe also gives runs one slot's luck again and again, and sees whether they recover.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.mdp.batch import Batch, stream_keys
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.solution import Policy

_FEWEST_RUNS, _MOST_RUNS = 32, 2048
# The cycles that a window should hold, and the fewest on which it gives a figure without a doubt.
_WANTED_CYCLES, _FEWEST_CYCLES = 60, 12
_LONGEST_SPELL, _RECOVERIES = 400, 12
# States are counted and priced this many at a time.
_BLOCK = 2**15


class Tally(Protocol):
    def add(self, states: Ints, probabilities: Floats, weights: Floats) -> None:
        """Count states, with the policy's chances there. In all, the weights sum to 1."""


@dataclass(frozen=True)
class SimulationSetup:
    """What a simulation needs of a problem.

    Attributes:
        states: A row for each copy of a batch, as the tally and ``regrets`` take them.
        settling: Slots after which the start is mostly forgotten.
        regrets: Each action's regret in each state. The cost is then measured as ``optimum`` plus
            the mean regret, which varies far less than the cost does.
    """

    batch: Callable[[Ints], Batch]
    states: Callable[[Any], Ints]
    tally: Callable[[], Tally]
    settling: int
    regrets: Callable[[Any], Floats] | None = None
    optimum: float = 0.0


class Simulation(NamedTuple):
    """``doubt`` is empty, or says why the run cannot support its figure."""

    cost: float
    standard_error: float
    doubt: str
    tally: Any


def simulate(setup: SimulationSetup, policy: Policy, steps: int, seed: int) -> Simulation:
    """Count about ``steps`` slots, in all runs together."""
    generator = np.random.default_rng(seed)
    count = int(np.clip(steps // (5 * setup.settling), _FEWEST_RUNS, _MOST_RUNS))
    while True:
        runs, length = _Runs(setup, policy, count, generator), math.ceil(steps / count)
        runs.mean_cost(max(setup.settling, length // 5))
        fewer = max(int(steps / (_WANTED_CYCLES * runs.cycle())), count // 8, _FEWEST_RUNS)
        if fewer > 0.7 * count:
            break
        count = fewer

    tally, spread = setup.tally(), max(length // 4, 1)
    ramp = np.minimum(np.minimum(np.arange(length), np.arange(length)[::-1]) + 1, length / 8)
    window = np.pad(ramp / ramp.sum(), spread)
    tilt = window * np.linspace(-1, 1, len(window))
    places = spread - generator.integers(spread, size=count)
    means, drifts = np.zeros((2, count)), np.zeros((2, count))
    for slots in runs.blocks(length + spread - 1):
        at = places + slots[:, None]
        measures = runs.play(len(slots), tally, window[at] / count)
        means += (window[at] * measures).sum(axis=1)
        drifts += (tilt[at] * measures).sum(axis=1)

    kept = [0, 1] if runs.regrets else [0]
    costs = means[kept[-1]]
    error = _error(costs)
    doubt = _doubt(costs, drifts[kept], runs.cycle(), length)
    if not doubt:
        recovery = math.ceil(max(min(8 * runs.cycle(), max(length, setup.settling)), 200))
        recovery = recovery if runs.switches else setup.settling
        probes = _Runs(setup, policy, int(np.clip(steps // 4000, 64, 512)), generator)
        if _is_trapped(probes, recovery):
            doubt = "a rare run of bad luck traps the policy, and the runs are too short for that"
        elif error == 0 and probes.worst[kept[-1]] > runs.worst[kept[-1]]:
            doubt = "its error of 0 leaves out rare events that no run met"
    return Simulation(float(costs.mean()), error, doubt, tally)


class _Runs:
    """Copies of the problem under the policy."""

    def __init__(
        self, setup: SimulationSetup, policy: Policy, count: int, generator: np.random.Generator
    ) -> None:
        self.batch, self.generator = setup.batch(stream_keys(generator, count)), generator
        self.setup, self.regrets, self.count = setup, setup.regrets, count
        caller = CheckedPolicy(policy)
        self.ask = caller if has_memory(policy) else caller.at_choices
        if has_memory(policy):
            policy.reset(count)  # type: ignore[attr-defined]
        self.seen = self.batch.observations(), self.batch.masks()
        self.actions: Ints = np.zeros((0, count), np.int64)
        self.slots = self.switches = 0
        self.worst = np.full(2, -np.inf)

    def blocks(self, slots: int) -> list[Ints]:
        return np.array_split(np.arange(slots), math.ceil(slots * self.count / _BLOCK))

    def play(self, slots: int, tally: Tally | None = None, weights: Any = None) -> Floats:
        """Shape (2, slots, copies): each cost, and the optimum plus each regret."""
        measures, draws = (
            np.zeros((2, slots, self.count)),
            self.generator.random((slots, self.count)),
        )
        states, probabilities, actions = [], [], [self.actions]
        for slot in range(slots):
            states.append(self.setup.states(self.batch))
            probabilities.append(self.ask(*self.seen))
            actions.append((draws[slot] >= probabilities[-1][:, :-1].cumsum(axis=1).T).sum(axis=0))
            observations, rewards, masks, _ = self.batch.step(actions[-1])
            self.seen, measures[0, slot] = (observations, masks), -rewards
        changes, self.actions = np.diff(np.vstack(actions), axis=0), actions[-1]
        self.slots += changes.size
        self.switches += int(np.count_nonzero(changes))
        met, taken = np.concatenate(states), np.concatenate(probabilities)
        if tally:
            tally.add(met, taken, weights.ravel())
        if self.regrets:
            try:
                regrets = np.einsum("ij,ij->i", taken, self.regrets(met))
                measures[1] = self.setup.optimum + regrets.reshape(slots, -1)
            except InputError:
                # The run has gone where regret is not known.
                self.regrets = None
        self.worst = np.maximum(self.worst, measures.max(axis=(1, 2)))
        return measures

    def mean_cost(self, slots: int) -> Floats:
        """Play on, and give each copy's mean cost."""
        return (
            np.sum([self.play(len(each))[0].sum(axis=0) for each in self.blocks(slots)], 0) / slots
        )

    def cycle(self) -> float:
        """The mean slots from a change of action to the next but one, after the first cycle."""
        later = self.switches - 2 * self.count
        return 2 * self.slots / later if later > 0 else math.inf


def _error(by_run: Floats) -> float:
    size = float(np.abs(by_run).max())
    if not 0 < size < math.inf:
        return size
    spread = float((by_run / size).std(ddof=1))
    return size * spread / math.sqrt(len(by_run)) if spread > 1e-13 else 0.0


def _doubt(costs: Floats, drifts: Floats, cycle: float, length: int) -> str:
    if not np.isfinite(costs).all():
        return "the cost overflows"
    if length < _FEWEST_CYCLES * cycle < math.inf:
        return f"the policy's cycles take about {cycle:,.0f} slots, and a run only {length:,}"
    rounding = 1e-10 * np.abs(costs).max()
    if any(abs(drift.mean()) > 4.5 * _error(drift) + rounding for drift in drifts):
        return "the cost still drifts, so the runs have not settled into their long run"
    if _error(costs):
        squares = ((costs - costs.mean()) / np.abs(costs).max()) ** 2
        if squares.sum() ** 2 / (squares**2).sum() < min(10, len(costs) / 8):
            return "a few rare events make most of its spread"
    return ""


def _is_trapped(runs: _Runs, recovery: int) -> bool:
    """Give half the runs one slot's luck for a spell, and compare them with the rest later on."""
    count = runs.count
    starts = runs.generator.integers(50, size=count)
    spells = np.minimum(np.geomspace(4, _LONGEST_SPELL**2, count), _LONGEST_SPELL)
    usual = np.arange(count) % 2 == 0
    ends = np.where(usual, 0, starts + spells)
    for slot in range(int(ends.max())):
        held, streams = (starts <= slot) & (slot < ends), runs.batch.streams.copy()
        runs.play(1)
        runs.batch.streams[held] = streams[held]
    runs.mean_cost(recovery)
    later, apart = [runs.mean_cost(recovery)], ~usual
    # A backlog takes long to clear, and that is no trap.
    while apart.any() and len(later) < _RECOVERIES:
        later.append(runs.mean_cost(recovery))
        normal = np.array(later[-2:])[:, usual]
        low, high = normal.min(), normal.max()
        margin = (high - low) / 2 + 0.02 * max(abs(low), abs(high))
        apart &= (np.minimum(*later[-2:]) > high + margin) | (
            np.maximum(*later[-2:]) < low - margin
        )
    return bool(apart.any())
