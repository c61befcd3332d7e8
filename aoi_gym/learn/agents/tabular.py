"""Differential Q-learning on a table, replayed over the counts of all the steps seen so far.

A step from s by action a to s' takes τ slots and earns r. Each sweep sets

    Q(s, a) = the mean of r − ρ·τ + V(s') over those steps
    V(s)    = the mean of Q(s, a) − A(s, a) over the actions taken at s, plus max A(s, ·)

and moves ρ, the best reward for each slot, until V stands still. With A = Q this is V = max Q, as
in Wan, Naik and Sutton, "Learning and Planning in Average-Reward Markov Decision Processes" (2021).
But actions differ by far less than the noise in a row, so the advantages A are pooled: a sum of
tables over ever finer cells, each fitted to what the coarser ones left, and shrunk towards 0 where
it has few steps. A row with many steps decides for itself.

The table has a row for each distinct observation. A task's discount goes into r, τ and V(s') as
``ChoiceEnv`` describes, and under limits r is charged the present multipliers.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.choices import Survey, random_actions, survey
from aoi_gym.learn.agents.cost_limit import CostLimit
from aoi_gym.learn.agents.experience import ExperienceSample
from aoi_gym.learn.agents.multipliers import Multipliers
from aoi_gym.learn.policies.base import best_allowed
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.network import signed_log
from aoi_gym.learn.policies.pooled import PooledPolicy, cells_of
from aoi_gym.learn.task import Task, refuse_members
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex

# The probability of a random action. In the first phase all actions are random.
EXPLORATION = 0.2
# For a budget of 10^6 or more: about this many steps of all the copies.
ROUNDS = 1000
# Each phase plays its share of the budget, and then sweeps.
PHASES = 20
SWEEPS = 12
LAST_SWEEPS = 40
# The cells' widths, in standard deviations of each column. A row counts as a cell of the last.
WIDTHS = np.array([2, 1.3, 0.8, 0.5, 0.3, 0.18, 0.11])
# A cell's estimate gets half its full weight after about SHRINKAGE / width³ steps.
SHRINKAGE = 200
# The final policy has a row for each observation that was visited this often.
FAMILIAR_VISITS = 10


class Transitions(NamedTuple):
    """A batch of steps. Each went from a row of the table, with its mask, to a next row."""

    rows: Ints
    masks: Bools
    actions: Ints
    rewards: Floats
    slots: Floats
    usage: Floats
    next_rows: Ints


def train(task: Task) -> Fallback:
    """The agent ``tabular``."""
    refuse_members("tabular", task)
    scales = survey(task, 0.01)
    rounds = ROUNDS * min(task.steps / 1e6, 1) ** 0.25
    envs = task.make_choices(scales.copies(task.steps, rounds))
    cost_limit = CostLimit(scales, envs.num_envs)
    table = QTable(scales, cost_limit.mean_reward, envs.masks.shape[1], task.discount)
    multipliers = Multipliers(task, scales)
    experience = ExperienceSample(envs, scales.observations[:1000])
    generator = np.random.default_rng([task.seed, 1])

    for phase in range(1, PHASES + 1):
        exploration = 1 if phase == 1 else EXPLORATION
        batches = []
        rows = table.rows_of(envs.observations)
        while envs.remaining > 1 - phase / PHASES:
            masks = envs.masks
            explores = generator.random(len(rows)) < exploration
            greedy = best_allowed(table.advantages[rows], masks).astype(int)
            actions = np.where(explores, random_actions(masks, generator), greedy)
            step = envs.step(actions, scales.hold)
            experience.record(actions)
            next_rows = table.rows_of(step.observations)
            slots = envs.durations
            rewards = cost_limit(step.rewards, slots)
            batches.append(Transitions(rows, masks, actions, rewards, slots, envs.usage, next_rows))
            rows = next_rows
        if batches:
            table.count(_joined(batches))
            table.sweep(SWEEPS if envs.remaining else LAST_SWEEPS, multipliers.values)
        policy = experience.with_fallback(table.policy())
        task.report(task.steps_used, policy)
        multipliers.update(lambda: policy)  # noqa: B023
    return multipliers.best(policy)


class QTable:
    """The counts of all steps, and the values and advantages that they give."""

    def __init__(
        self, scales: Survey, mean_reward: float, action_count: int, discount: float = 1.0
    ) -> None:
        spread = signed_log(scales.observations.astype(float)).std(axis=0)
        self.widths = np.outer(WIDTHS[:-1], np.where(spread > 1e-9, spread, 0.3))
        self.mean_reward = mean_reward
        self.discount = discount

        # For each level: the numbers of its cells, and its part of the advantages at each cell.
        self.cell_indexes = [RowIndex(len(spread)) for _ in WIDTHS]
        self.level_advantages: list[Floats] = [np.zeros((0, action_count)) for _ in WIDTHS]
        self.row_index = self.cell_indexes[-1]

        # For each row. The first two have spare room, so that they seldom need to grow.
        self.cells = np.zeros((0, len(WIDTHS)), int)
        self.advantages = np.zeros((0, action_count))
        self.masks = np.zeros((0, action_count), bool)
        self.values = np.zeros(0)
        self.visits = np.zeros(0)

        # An edge is a (row and action, next row) that has occurred. For each: the number of its
        # steps, and their rewards, slots and usage in all.
        self.edges = RowIndex(2)
        self.edge_totals = np.zeros((0, 3 + scales.usage.shape[1]))

    def rows_of(self, observations: Floats) -> Ints:
        """The row of each observation, with a new row for each new one."""
        first_new_row = self.row_index.count
        rows = self.row_index.add(as_keys(observations))
        if self.row_index.count > first_new_row:
            self._start_rows(slice(first_new_row, self.row_index.count))
        return rows

    def _start_rows(self, new_rows: slice) -> None:
        """Find the cells of new rows, and give them the advantages that those cells have."""
        if new_rows.stop > len(self.cells):
            self.cells = _padded(self.cells, 2 * new_rows.stop)
            self.advantages = _padded(self.advantages, 2 * new_rows.stop)
        observations = self.row_index.rows[new_rows].view(np.float32)
        for level, coordinates in enumerate(cells_of(observations, self.widths)):
            cells = self.cell_indexes[level].add(coordinates)
            self.cells[new_rows, level] = cells
            fitted = cells < len(self.level_advantages[level])
            self.advantages[new_rows][fitted] += self.level_advantages[level][cells[fitted]]

    def count(self, steps: Transitions) -> None:
        """Add steps to the totals of their edges."""
        self.masks = _padded(self.masks, self.row_index.count)
        self.masks[steps.rows] = steps.masks
        row_actions = steps.rows * self.masks.shape[1] + steps.actions
        edges = self.edges.add(np.column_stack([row_actions, steps.next_rows]))
        # At the end of the budget, a step may last no slots, and then does not count.
        amounts = np.column_stack([steps.slots > 0, steps.rewards, steps.slots, steps.usage])
        self.edge_totals = _padded(self.edge_totals, self.edges.count)
        self.edge_totals += _group_sums(edges, amounts, self.edges.count)

    def sweep(self, sweeps: int, multipliers: Floats) -> None:
        """Apply the equations at the top of this file, so many times."""
        shape = self.masks.shape
        row_count = len(self.masks)
        row_actions, next_rows = self.edges.rows.T.astype(int)
        # The steps of each edge, each counted by its discount.
        edge_steps = self.edge_totals[:, 0] - (1 - self.discount) * self.edge_totals[:, 2]
        totals = _group_sums(row_actions, self.edge_totals, self.masks.size)
        # For each row and action: how often it was tried, and its rewards and slots in all.
        tries, rewards, slots = totals[:, :3].T.reshape(3, *shape)
        rewards = rewards - (totals[:, 3:] @ multipliers).reshape(shape)
        visits = tries.sum(axis=1)
        values = _padded(self.values, row_count)
        cell_counts = [index.count for index in self.cell_indexes]
        pooling = _Pooling(tries, self.cells[:row_count], cell_counts)

        for _ in range(sweeps):
            next_values: Any = np.bincount(row_actions, edge_steps * values[next_rows], tries.size)
            # The sum of the targets of each row and action, which is Q times its tries.
            targets = rewards - self.mean_reward * slots + next_values.reshape(shape)
            self.level_advantages, advantages = pooling.fit(targets)
            best_advantage = np.where(self.masks, advantages, -np.inf).max(axis=1)
            baseline = (targets - tries * advantages).sum(axis=1) / np.maximum(visits, 1)
            change = np.where(visits > 0, baseline + best_advantage - values, 0)
            # Only part of each change is made, so that a periodic problem settles too.
            self.mean_reward += 0.5 * (visits @ change) / slots.sum()
            values += 0.9 * change
            values -= visits @ values / visits.sum()

        self.visits = visits
        self.values = values
        self.advantages[:row_count] = advantages

    def policy(self) -> PooledPolicy:
        """The greedy policy. Rows with few visits are left to their cells."""
        advantages = list(self.level_advantages)
        levels = zip(self.cell_indexes, advantages, strict=True)
        cells = [index.rows[: len(table)] for index, table in levels]
        familiar = self.visits >= FAMILIAR_VISITS
        cells[-1] = cells[-1][familiar]
        advantages[-1] = advantages[-1][familiar]
        return PooledPolicy(self.widths, cells, advantages)


class _Pooling:
    """Fits advantages to the differences between actions within a row, and never between rows.

    So only the *compared* rows count, in which more than one action was tried.

    Args:
        tries: How often each action was tried in each row, shape (rows, actions).
        cells: Each row's cell at each level, shape (rows, levels).
        cell_counts: How many cells each level has.
    """

    def __init__(self, tries: Floats, cells: Ints, cell_counts: list[int]) -> None:
        self.cells_by_level = cells.T.copy()
        self.compared_rows = np.flatnonzero((tries > 0).sum(axis=1) > 1)
        self.compared_cells_by_level = cells[self.compared_rows].T.copy()
        self.tries = tries[self.compared_rows]
        self.action_shares = self.tries / self.tries.sum(axis=1, keepdims=True)

        # What each row's tries of an action tell about its difference from the other actions.
        evidence = self.tries * (1 - self.action_shares)
        self.divisors = []
        for level, width in enumerate(WIDTHS):
            level_cells = self.compared_cells_by_level[level]
            cell_evidence = _group_sums(level_cells, evidence, cell_counts[level])
            # Twice, since a difference between two actions shows in the residuals of both.
            self.divisors.append(2 * (cell_evidence + SHRINKAGE / width**3))

    def fit(self, targets: Floats) -> tuple[list[Floats], Floats]:
        """From the summed targets of each row and action: each level's table, and their sum."""
        residuals = targets[self.compared_rows]
        tables = []
        for cells, divisors in zip(self.compared_cells_by_level, self.divisors, strict=True):
            # This takes out what all the actions of a row have in common.
            residuals -= self.action_shares * residuals.sum(axis=1, keepdims=True)
            table = _group_sums(cells, residuals, len(divisors)) / divisors
            residuals -= self.tries * table.take(cells, axis=0)
            tables.append(table)
        levels = zip(tables, self.cells_by_level, strict=True)
        advantages = np.sum([table.take(cells, axis=0) for table, cells in levels], axis=0)
        return tables, advantages


def _joined(batches: list[Transitions]) -> Transitions:
    fields = zip(*batches, strict=True)
    return Transitions(*(np.concatenate(field) for field in fields))


def _group_sums(groups: Ints, amounts: Floats, group_count: int) -> Floats:
    """The sum of the rows of ``amounts`` in each group, shape (group_count, columns)."""
    return np.column_stack([np.bincount(groups, column, group_count) for column in amounts.T])


def _padded(table: Any, rows: int) -> Any:
    """A copy of the table, with rows of zeros added until it has so many."""
    padding = np.zeros((rows - len(table), *table.shape[1:]), table.dtype)
    return np.concatenate([table, padding])
