"""A policy's long run by simulation, with a standard error that can be believed, or else a warning.

Independent runs give the standard error. All of them begin in one state, so three things could
make them agree on a wrong figure:

- They keep in step, and are all cut at one point of a cycle. So each run is counted in a window of
  its own, placed at random and faded in and out, and long cycles get fewer and longer runs.
- They have not settled. Then the cost drifts within the windows.
- A rare event decides the cost. Then a few runs make all the spread, or none meets the event. So a
  stress test also repeats one slot's random draw many times over, and sees whether runs recover.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.mdp.playing.batch import Batch, stream_keys
from aoi_gym.solution import Policy, Usage

_MIN_RUNS = 32
_MAX_RUNS = 2048
# The cycles that a window should hold, and the fewest on which it gives a figure with no warning.
_WANTED_CYCLES = 60
_MIN_CYCLES = 12
# The stress test repeats a draw for up to so many slots, and then waits for so many periods.
_MAX_REPEATS = 400
_MAX_RECOVERY_PERIODS = 12
# States are counted and priced this many at a time, or fewer if they have many actions.
_BLOCK_STATES = 2**15
_BLOCK_PROBABILITIES = 2**19

# The two estimators of a slot's cost: the cost as it was paid, and the optimum plus the regret.
# Any usages are kept after them.
_PAID, _BY_REGRET, _FIRST_USAGE = range(3)
# A discounted run ends when a step counts less than this beside the first.
_LEAST_WEIGHT = 1e-9


class VisitCounter(Protocol):
    """Adds up how often each state is visited, from which the occupancy is made."""

    def add(self, states: Ints, probabilities: Floats, weights: Floats) -> None:
        """Count states, with each action's probability there. Over all calls, weights sum to 1."""


@dataclass(frozen=True)
class SimulationSetup:
    """What a simulation needs of a problem.

    Attributes:
        batch: Makes a copy of the problem for each random key.
        states: A row for each copy of a batch, as the visit counter and ``regrets`` take them.
        visit_counter: Makes an empty counter.
        settling: Slots after which the start is mostly forgotten.
        regrets: Each action's regret in each state. The cost is then measured as ``optimum`` plus
            the mean regret, which varies far less than the cost does.
        optimum: The optimal average cost, if there are ``regrets``.
        usage: For quantities to measure besides the cost: from a batch to what each action would
            use, in shape (quantities, copies, actions).
        checked: Wraps the policy, as the problem's view does.
    """

    batch: Callable[[Ints], Batch]
    states: Callable[[Any], Any]
    visit_counter: Callable[[], VisitCounter]
    settling: int
    regrets: Callable[[Any], Floats] | None = None
    optimum: float = 0.0
    usage: Callable[[Any], Floats] | None = None
    checked: Callable[[Policy], CheckedPolicy] = CheckedPolicy


class Simulation(NamedTuple):
    """A simulated average cost.

    Attributes:
        warning: Empty, or why the runs cannot support the figure, as the end of a sentence.
        visits: The set-up's visit counter, once it has counted the runs.
        usage: Of each of the set-up's quantities.
    """

    cost: float
    standard_error: float
    warning: str
    visits: Any = None
    usage: tuple[Usage, ...] = ()


def simulate(setup: SimulationSetup, policy: Policy, steps: int, seed: int) -> Simulation:
    """Count about ``steps`` slots, in all runs together."""
    generator = np.random.default_rng(seed)
    runs = _warmed_up_runs(setup, policy, steps, generator)
    length = math.ceil(steps / runs.count)
    simulation = measured(runs, length, setup.visit_counter())
    if simulation.warning:
        return simulation

    estimator = _BY_REGRET if runs.regrets else _PAID
    stressed = Runs(setup, policy, int(np.clip(steps // 4000, 64, 512)), generator)
    if _is_trapped(stressed, _recovery_period(runs, length)):
        warning = "a rare run of events traps the policy, and the runs are too short for that"
        return simulation._replace(warning=warning)
    if simulation.standard_error == 0 and stressed.highest[estimator] > runs.highest[estimator]:
        return simulation._replace(warning="its error of 0 leaves out rare events that no run met")
    return simulation


def measured(
    runs: "Runs", length: int, visits: VisitCounter, cycle: float | None = None
) -> Simulation:
    """Count ``length`` slots of each run. By default, the policy's cycle is that of its actions."""
    means, drifts = _measure(runs, length, visits)
    costs = means[_BY_REGRET if runs.regrets else _PAID]
    # The regret may be steady while the cost still drifts.
    drifts_to_check = drifts[:_FIRST_USAGE] if runs.regrets else drifts[[_PAID]]
    warning = _warning_about(costs, drifts_to_check, cycle or runs.cycle(), length)
    usage = tuple(
        Usage(float(by_run.mean()), float(np.abs(by_run).mean()), _standard_error(by_run))
        for by_run in means[_FIRST_USAGE:]
    )
    return Simulation(float(costs.mean()), _standard_error(costs), warning, visits, usage)


def simulate_discounted(
    setup: SimulationSetup, policy: Policy, discount: float, steps: int, seed: int
) -> Simulation:
    """The mean discounted cost of runs from the start, which take about ``steps`` slots in all."""
    length = math.ceil(math.log(_LEAST_WEIGHT) / math.log(discount))
    if _MIN_RUNS * length > max(steps, 10**6):
        raise TooLargeError(
            f"discount is {discount}, so a simulated run takes {length:,} steps: give a lower "
            f"discount, or steps={_MIN_RUNS * length:,}."
        )
    count = int(np.clip(steps // length, _MIN_RUNS, _BLOCK_STATES))
    runs = Runs(replace(setup, regrets=None), policy, count, np.random.default_rng(seed))
    costs = sum(discount**slots @ runs.play(len(slots))[_PAID] for slots in runs.blocks(length))
    return mean_of_runs(np.asarray(costs))


def mean_of_runs(costs: Floats) -> Simulation:
    """From the whole cost of each of some independent runs."""
    warning = _warning_about(costs, np.empty(0), math.inf, 0)
    return Simulation(float(costs.mean()), _standard_error(costs), warning)


class Runs:
    """Copies of the problem under the policy.

    Attributes:
        regrets: The set-up's, until a run goes where they are not known.
        switches: How often a run's action has differed from its last one.
        highest: By estimator, the highest cost of any slot so far.
        slots: How many each run has played.
        on_play: Called whenever that has grown.
    """

    def __init__(
        self, setup: SimulationSetup, policy: Policy, count: int, generator: np.random.Generator
    ) -> None:
        self.setup = setup
        self.count = count
        self.generator = generator
        self.batch = setup.batch(stream_keys(generator, count))
        self.regrets = setup.regrets
        self.switches = 0
        self.slots = 0
        self.on_play: Callable[[], None] = lambda: None
        quantities = len(setup.usage(self.batch)) if setup.usage else 0
        self.highest = np.full(_FIRST_USAGE + quantities, -np.inf)

        checked_policy = setup.checked(policy)
        self._sample = checked_policy.sample
        self._ask_policy: Callable[..., Floats] = checked_policy.at_choices
        if has_memory(policy):
            # It must see every slot, and not only those with a choice.
            self._ask_policy = checked_policy
            policy.reset(count)  # type: ignore[attr-defined]
        self._observations = self.batch.observations()
        self._masks = self.batch.masks()
        self._last_actions: list[Ints] = []
        self._possible_switches = 0

    def blocks(self, slots: int) -> list[Ints]:
        """The numbers of so many slots, in parts that are small enough to play at once."""
        block_states = min(_BLOCK_STATES, _BLOCK_PROBABILITIES // self._masks.shape[1])
        block_count = math.ceil(slots * self.count / block_states)
        return np.array_split(np.arange(slots), min(block_count, slots))

    def put(self, run: int, start: Any) -> None:
        """Move one run to a state that the problem's view has checked."""
        self.batch.put(run, start)
        self._observations = self.batch.observations()
        self._masks = self.batch.masks()

    def play(
        self,
        slots: int,
        visits: VisitCounter | None = None,
        weights: Floats | None = None,
        *,
        with_regret: bool = True,
    ) -> Floats:
        """Play on, and return the costs, of shape (estimators, slots, runs).

        Given ``visits``, it counts the states with ``weights``, of shape (slots, runs).
        """
        costs = np.zeros((len(self.highest), slots, self.count))
        draws = self.generator.random((slots, self.count))
        states_by_slot = []
        probabilities_by_slot = []
        actions_by_slot = []
        for slot in range(slots):
            states_by_slot.append(self.setup.states(self.batch))
            probabilities = self._ask_policy(self._observations, self._masks)
            if self.setup.usage:
                amounts = self.setup.usage(self.batch)
                costs[_FIRST_USAGE:, slot] = (amounts * probabilities).sum(axis=2)
            actions = self._sample(probabilities, draws[slot])
            self._observations, rewards, self._masks, _ = self.batch.step(actions)
            costs[_PAID, slot] = -rewards
            probabilities_by_slot.append(probabilities)
            actions_by_slot.append(actions)
        self._count_switches(actions_by_slot)
        self.slots += slots
        self.on_play()

        states = np.concatenate(states_by_slot)
        probabilities = np.concatenate(probabilities_by_slot)
        if visits is not None and weights is not None:
            visits.add(states, probabilities, weights.ravel())
        if self.regrets and with_regret:
            try:
                regrets = np.einsum("ij,ij->i", probabilities, self.regrets(states))
                costs[_BY_REGRET] = self.setup.optimum + regrets.reshape(slots, -1)
            except InputError:
                # A run has gone where regret is not known.
                self.regrets = None
        self.highest = np.maximum(self.highest, costs.max(axis=(1, 2)))
        return costs

    def mean_cost(self, slots: int) -> Floats:
        """Play on, and return each run's mean cost in those slots."""
        totals = [self.play(len(block))[_PAID].sum(axis=0) for block in self.blocks(slots)]
        return np.sum(totals, axis=0) / slots

    def cycle(self) -> float:
        """The mean slots from a change of action to the next but one, after the first cycle."""
        later_switches = self.switches - 2 * self.count
        return 2 * self._possible_switches / later_switches if later_switches > 0 else math.inf

    def _count_switches(self, actions_by_slot: list[Ints]) -> None:
        changes = np.diff(self._last_actions + actions_by_slot, axis=0)
        self._possible_switches += changes.size
        self.switches += int(np.count_nonzero(changes))
        self._last_actions = actions_by_slot[-1:]


def _warmed_up_runs(
    setup: SimulationSetup, policy: Policy, steps: int, generator: np.random.Generator
) -> Runs:
    """As many runs as can share ``steps`` and hold enough cycles each, played until they settle."""
    count = int(np.clip(steps // (5 * setup.settling), _MIN_RUNS, _MAX_RUNS))
    while True:
        runs = Runs(setup, policy, count, generator)
        length = math.ceil(steps / count)
        runs.mean_cost(max(setup.settling, length // 5))
        count_for_cycles = int(steps / (_WANTED_CYCLES * runs.cycle()))
        # Short runs may have overrated the cycle, so the count falls by a factor of 8 at most.
        better_count = max(count_for_cycles, count // 8, _MIN_RUNS)
        if better_count > 0.7 * count:
            return runs
        count = better_count


def _measure(runs: Runs, length: int, visits: VisitCounter) -> tuple[Floats, Floats]:
    """Count each run in a window of ``length`` slots, which starts at a random time.

    Returns:
        The mean cost in the window, and its drift: how much more the later slots cost than the
        earlier ones. Both have shape (estimators, runs).
    """
    max_delay = max(length // 4, 1)
    # The weights rise over the first eighth of the window, and fall over the last.
    slots_from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1
    trapezoid = np.minimum(slots_from_edge, length / 8)
    weights = np.pad(trapezoid / trapezoid.sum(), max_delay)
    drift_weights = weights * np.linspace(-1, 1, len(weights))
    first_indices = max_delay - runs.generator.integers(max_delay, size=runs.count)

    means = np.zeros((len(runs.highest), runs.count))
    drifts = np.zeros_like(means)
    for slots in runs.blocks(length + max_delay - 1):
        indices = first_indices + slots[:, None]
        costs = runs.play(len(slots), visits, weights[indices] / runs.count)
        means += (weights[indices] * costs).sum(axis=1)
        drifts += (drift_weights[indices] * costs).sum(axis=1)
    return means, drifts


def _standard_error(by_run: Floats) -> float:
    """Of the mean over runs. A spread that is only rounding counts as 0."""
    # Dividing by the largest value keeps the squares from overflowing.
    scale = float(np.abs(by_run).max())
    if not 0 < scale < math.inf:
        return scale
    spread = float((by_run / scale).std(ddof=1))
    return scale * spread / math.sqrt(len(by_run)) if spread > 1e-13 else 0.0


def _warning_about(costs: Floats, drifts: Floats, cycle: float, length: int) -> str:
    """What the runs themselves show to be wrong with their mean, if anything."""
    if not np.isfinite(costs).all():
        return "the cost overflows"
    if length < _MIN_CYCLES * cycle < math.inf:
        return f"the policy's cycles take about {cycle:,.0f} slots, and a run only {length:,}"
    rounding = 1e-10 * np.abs(costs).max()
    if any(abs(drift.mean()) > 4.5 * _standard_error(drift) + rounding for drift in drifts):
        return "the cost still drifts, so the runs have not settled into their long run"
    if _standard_error(costs):
        squares = ((costs - costs.mean()) / np.abs(costs).max()) ** 2
        # This is n if n runs share the variance equally, and the others add nothing to it.
        effective_runs = squares.sum() ** 2 / (squares**2).sum()
        if effective_runs < min(10, len(costs) / 8):
            return "a few rare events make most of its spread"
    return ""


def _recovery_period(runs: Runs, length: int) -> int:
    """The slots over which the stress test averages the cost: some cycles, if there are any."""
    settling = runs.setup.settling
    if not runs.switches:
        return settling
    period = min(8 * runs.cycle(), max(length, settling))
    return math.ceil(max(period, 200))


def _is_trapped(runs: Runs, period: int) -> bool:
    """The stress test: whether some run that had a draw repeated never rejoins the others."""
    is_control = np.arange(runs.count) % 2 == 0
    _repeat_draws(runs, is_control)
    runs.mean_cost(period)

    # A backlog takes long to clear, and that is no trap. So a run has many periods to recover.
    still_apart = ~is_control
    later = runs.mean_cost(period)
    for _ in range(_MAX_RECOVERY_PERIODS - 1):
        earlier = later
        later = runs.mean_cost(period)
        both = np.array([earlier, later])
        low = both[:, is_control].min()
        high = both[:, is_control].max()
        margin = (high - low) / 2 + 0.02 * max(abs(low), abs(high))
        still_apart &= (both.min(axis=0) > high + margin) | (both.max(axis=0) < low - margin)
        if not still_apart.any():
            return False
    return True


def _repeat_draws(runs: Runs, is_control: Bools) -> None:
    """Play on, while each run but the controls meets one draw many times, as in a long outage."""
    starts = runs.generator.integers(50, size=runs.count)
    # About half of the runs get the most repeats, and the others range from 4 up to that.
    repeats = np.minimum(np.geomspace(4, _MAX_REPEATS**2, runs.count), _MAX_REPEATS)
    ends = np.where(is_control, 0, starts + repeats)
    for slot in range(int(ends.max())):
        repeating = (starts <= slot) & (slot < ends)
        streams_before = runs.batch.streams.copy()
        runs.play(1)
        runs.batch.streams[repeating] = streams_before[repeating]
