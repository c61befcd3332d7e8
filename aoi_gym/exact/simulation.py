"""A policy's long run by simulation, for chains too large to list and policies with memory."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.exact.regrets import expected_regret
from aoi_gym.mdp.batch import stream_keys
from aoi_gym.mdp.calling import has_memory, send_chances
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.solution import Averages, Policy
from aoi_gym.two_way.batch import SystemBatch
from aoi_gym.two_way.compact import CompactOptimum
from aoi_gym.two_way.occupancy import Occupancy
from aoi_gym.two_way.slot import AGE, REQUESTS, UPDATES
from aoi_gym.two_way.system import System
from aoi_gym.two_way.transitions import has_choice


@dataclass(frozen=True, eq=False)
class Simulation:
    occupancy: Occupancy
    averages: Averages
    standard_error: float


def simulate(
    system: System, policy: Policy, optimum: CompactOptimum, steps: int, seed: int
) -> Simulation:
    """Count about ``steps`` slots, in independent runs whose spread gives the standard error.

    The cost is measured as the full-information optimum plus the mean regret, which varies far
    less than the cost does.
    """
    cycle = system.packets * (system.request_law.mean + system.update_law.mean)
    if optimum.averages.request_rate:
        cycle = max(cycle, 1 / optimum.averages.request_rate)
    warm_up = math.ceil(min(max(200, 20 * cycle, 2 * (system.age_cap or 0)), max(5000, 20 * cycle)))
    runs = int(np.clip(steps // (5 * warm_up), 32, 2048))
    length = math.ceil(steps / runs)
    generator = np.random.default_rng(seed)
    batch = SystemBatch(system, stream_keys(generator, runs))
    if has_memory(policy):
        policy.reset(runs)  # type: ignore[attr-defined]

    tally = _Tally(batch.states.shape[1])
    costs, regrets, last_send = np.zeros(runs), np.zeros(runs), np.zeros(runs)
    observations = batch.observations()
    for slot in range(-warm_up, length):
        states = batch.states.copy()
        choice = has_choice(states, system.packets)
        asked = choice | has_memory(policy)
        chances = np.zeros(runs)
        chances[asked] = send_chances(policy, observations[asked])
        chances *= choice
        sends = generator.random(runs) < chances
        observations, rewards, _, _ = batch.step(sends)
        if slot >= 0:
            active = (states - batch.states)[:, [REQUESTS, UPDATES]].sum(axis=1)
            tally.add(states, choice, chances, delivered=active + sends > 0)
            costs -= rewards
            last_send[sends] = slot
            regrets += expected_regret(optimum.advantage_at(states), chances)

    occupancy = tally.occupancy(system, runs * length)
    averages = occupancy.averages()
    # Regret adds up to the cost only while the policy keeps sending, or under a cap.
    if optimum.model.horizon == system.age_cap or last_send.min() > length / 2:
        costs = optimum.averages.cost * length + regrets
    cost = float(costs.mean() / length)
    age = averages.age
    if system.penalty == "linear":
        age = cost - system.request_cost * averages.request_rate
    error = float(costs.std(ddof=1) / length / math.sqrt(runs))
    return Simulation(occupancy, Averages(cost, age, averages.request_rate), error)


class _Tally:
    """Counts of slots by age, and by state where there is a choice."""

    def __init__(self, width: int) -> None:
        self.index = RowIndex(width)
        self.counts = {name: np.zeros(2) for name in ("visits", "sends", "ages", "peaks")}

    def add(
        self, states: np.ndarray, choice: np.ndarray, chances: Floats, delivered: np.ndarray
    ) -> None:
        numbers = self.index.add(states[choice])
        self._count("visits", numbers, 1.0)
        self._count("sends", numbers, chances[choice])
        self._count("ages", states[:, AGE], 1.0)
        self._count("peaks", states[:, AGE], delivered.astype(float))

    def occupancy(self, system: System, slots: int) -> Occupancy:
        visits, sends = (self.counts[name][: self.index.count] for name in ("visits", "sends"))
        ages = np.trim_zeros(self.counts["ages"], "b") / slots
        peaks = self.counts["peaks"][: len(ages)] / slots
        return Occupancy(system, self.index.rows, visits / slots, sends / visits, ages, peaks)

    def _count(self, name: str, places: np.ndarray, amounts: Floats | float) -> None:
        top = int(places.max(initial=0))
        if top >= len(self.counts[name]):
            self.counts[name] = np.pad(self.counts[name], (0, top + 1))
        np.add.at(self.counts[name], places, amounts)
