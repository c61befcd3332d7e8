"""Differential Q-learning on a table, replayed over the counts of all the steps seen so far.

A step from s by action a to s' takes τ slots and earns r. Each sweep sets

    Q(s, a) = the mean of r − ρ·τ + V(s') over those steps
    V(s)    = the mean of Q(s, a) − A(s, a) over the actions taken at s, plus max A(s, ·)

and moves ρ, the best reward for each slot, until V stands still. With A = Q this is V = max Q, as
in Wan, Naik and Sutton, "Learning and Planning in Average-Reward Markov Decision Processes" (2021).
But actions differ by far less than the noise in a row, so the advantages A are pooled: a sum of
tables over ever finer cells, each fitted to what the coarser ones left, and shrunk towards 0 where
it has few steps. A row with many steps decides for itself.

The table has a row for each distinct observation. Labels have no neighbours, so there A = Q. A
task's discount goes into r, τ and V(s') as ``ChoiceEnv`` describes, and under limits r is charged
the present multipliers. In a problem that ends, ρ stays 0.
"""

import numpy as np

from aoi_gym.arrays import Floats, Ints, padded
from aoi_gym.envs.choices import random_actions
from aoi_gym.learn.agents.steps import Steps, Totals
from aoi_gym.learn.agents.training_env import TrainingEnv
from aoi_gym.learn.policies.base import LearnedPolicy, best_allowed
from aoi_gym.learn.policies.labels import LabelPolicy
from aoi_gym.learn.policies.network import signed_log
from aoi_gym.learn.policies.pooled import PooledPolicy, cells_of
from aoi_gym.learn.task import Task, refuse_members
from aoi_gym.mdp.row_index import RowIndex

# The probability of a random action. In the first phase all actions are random.
EXPLORATION = 0.2
# For a budget of 10^6 or more: about this many steps of all the copies.
ROUNDS = 1000
SURVEY_SHARE = 0.01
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


def train(task: Task) -> LearnedPolicy:
    """The agent ``tabular``."""
    refuse_members("tabular", task)
    rounds = ROUNDS * min(task.steps / 1e6, 1) ** 0.25
    env = TrainingEnv(task, rounds, SURVEY_SHARE, limit_costs=True, explore=True)
    envs, multipliers = env.choices, env.multipliers
    table = QTable(env, task)
    generator = np.random.default_rng([task.seed, 1])

    for phase in range(1, PHASES + 1):
        exploration = 1 if phase == 1 else EXPLORATION
        batches = []
        while envs.remaining > 1 - phase / PHASES:
            rows = table.rows_of(envs.observations)
            greedy = best_allowed(table.advantages[rows], envs.masks).astype(int)
            at_random = generator.random(len(rows)) < exploration
            drawn = random_actions(envs.masks, generator)
            batches.append(env.step(np.where(at_random, drawn, greedy)))
        if batches:
            table.count(Steps.joined(batches))
            table.sweep(SWEEPS if envs.remaining else LAST_SWEEPS, multipliers.values)
        policy = table.policy()
        task.report(task.steps_used, policy)
        multipliers.update(lambda: policy)  # noqa: B023
    return multipliers.best(policy)


class QTable:
    """The counts of all steps, and the values and advantages that they give."""

    def __init__(self, env: TrainingEnv, task: Task) -> None:
        self.env, self.task = env, task
        self.mean_reward = env.mean_reward
        self.counts = env.new_counts()
        action_count = self.counts.masks.shape[1]

        surveyed = env.scales.observations
        spread = signed_log(surveyed.reshape(len(surveyed), -1).astype(float)).std(axis=0)
        widths = WIDTHS[: 0 if task.labels else -1]
        self.widths = np.outer(widths, np.where(spread > 1e-9, spread, 0.3))
        # For each level: the numbers of its cells, and its part of the advantages at each cell.
        self.cell_indexes = [*(RowIndex(len(spread)) for _ in widths), self.counts.index]
        self.level_advantages: list[Floats] = [
            np.zeros((0, action_count)) for _ in self.cell_indexes
        ]

        # For each row. The first two have spare room, so that they seldom need to grow.
        self.cells = np.zeros((0, len(self.cell_indexes)), int)
        self.advantages = np.zeros((0, action_count))
        self.values = np.zeros(0)
        self.visits = np.zeros(0)

    def rows_of(self, observations: Floats) -> Ints:
        """The row of each observation, with a new row for each new one."""
        first_new_row = self.counts.index.count
        rows = self.counts.rows_of(observations)
        if self.counts.index.count > first_new_row:
            self._start_rows(slice(first_new_row, self.counts.index.count))
        return rows

    def _start_rows(self, new_rows: slice) -> None:
        """Find the cells of new rows, and give them the advantages that those cells have."""
        if new_rows.stop > len(self.cells):
            self.cells = padded(self.cells, 2 * new_rows.stop)
            self.advantages = padded(self.advantages, 2 * new_rows.stop)
        observations = self.counts.observations[new_rows]
        for level, coordinates in enumerate(cells_of(observations, self.widths)):
            cells = self.cell_indexes[level].add(coordinates)
            self.cells[new_rows, level] = cells
            fitted = cells < len(self.level_advantages[level])
            self.advantages[new_rows][fitted] += self.level_advantages[level][cells[fitted]]

    def count(self, steps: Steps) -> None:
        # This starts the rows of observations that were only arrived at.
        self.rows_of(steps.next_observations)
        steps.count_in(self.counts, steps.weights)

    def sweep(self, sweeps: int, multipliers: Floats) -> None:
        """Apply the equations at the top of this file, so many times."""
        counts = self.counts
        steps, rewards, slots, discounts, usage = Totals.of(counts)
        rewards = rewards - multipliers @ usage
        tries = counts.by_action(steps).T
        visits = tries.sum(axis=1)
        values = padded(self.values, len(visits))
        cell_counts = [index.count for index in self.cell_indexes]
        cells = self.cells[: len(visits)]
        pooling = None if self.task.labels else _Pooling(tries, cells, cell_counts)

        for _ in range(sweeps):
            # The sum of the targets of each row and action, which is Q times its tries.
            next_values = discounts * values[counts.next_rows]
            targets = counts.by_action(rewards - self.mean_reward * slots + next_values).T
            if pooling is None:
                # An action that was never tried is taken to be as good as the row was.
                advantages = _ratio(targets - tries * values[:, None], tries)
            else:
                self.level_advantages, advantages = pooling.fit(targets)
            baseline = _ratio((targets - tries * advantages).sum(axis=1), visits)
            change = np.where(visits > 0, baseline + counts.best(advantages.T) - values, 0)
            # Only part of each change is made, so that a periodic problem settles too.
            values += 0.9 * change
            if not self.task.ends:
                self.mean_reward += 0.5 * (visits @ change) / slots.sum()
                values -= visits @ values / visits.sum()

        self.visits = visits
        self.values = values
        self.advantages[: len(visits)] = advantages

    def policy(self) -> LearnedPolicy:
        """The greedy policy. Rows with few visits are left to their cells."""
        if self.task.labels:
            labels = self.counts.observations[:, 0].astype(int)
            table = np.zeros((self.task.labels, self.advantages.shape[1]))
            table[labels] = self.advantages[: len(labels)]
            return LabelPolicy(table)
        advantages = list(self.level_advantages)
        levels = zip(self.cell_indexes, advantages, strict=True)
        cells = [index.rows[: len(table)] for index, table in levels]
        familiar = self.visits >= FAMILIAR_VISITS
        cells[-1] = cells[-1][familiar]
        advantages[-1] = advantages[-1][familiar]
        return self.env.experience.with_fallback(PooledPolicy(self.widths, cells, advantages))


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


def _ratio(sums: Floats, counts: Floats) -> Floats:
    """0 where there is no count."""
    return sums / np.where(counts > 0, counts, 1)


def _group_sums(groups: Ints, amounts: Floats, group_count: int) -> Floats:
    """The sum of the rows of ``amounts`` in each group, shape (group_count, columns)."""
    return np.column_stack([np.bincount(groups, column, group_count) for column in amounts.T])
