"""Differential Q-learning on a table, replayed over the counts of all the steps seen so far.

A step from s by action a to s' takes τ slots and earns r. Each sweep sets

    Q(s, a) = the mean of r − ρ·τ + V(s') over those steps
    V(s)    = the mean of Q(s, a) − A(s, a) over the actions taken at s, plus max A(s, ·)

and moves ρ, the best reward for each slot, until V stands still. There is no discount. With
A = Q this is V = max Q, as in Wan, Naik and Sutton, "Learning and Planning in Average-Reward Markov
Decision Processes" (2021). But actions differ by far less than the noise in a row, so the
advantages A are pooled: a sum of tables over ever finer cells, each fitted to what the coarser ones
left, and shrunk towards 0 where it has few steps. A row with many steps decides for itself.
"""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.choices import Survey, random_actions, survey
from aoi_gym.learn.agents.experience import ExperienceSample
from aoi_gym.learn.policies.base import best_allowed
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.network import signed_log
from aoi_gym.learn.policies.pooled import PooledPolicy, cells_of
from aoi_gym.learn.task import Task
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex

# The chance of a random action. In the first phase all are random.
EXPLORATION = 0.2
# Each phase plays its share of the budget, and then sweeps.
PHASES, SWEEPS, LAST_SWEEPS = 20, 12, 40
# The cells' widths, in standard deviations of each column. A row counts as a cell of the last.
WIDTHS = np.array([2, 1.3, 0.8, 0.5, 0.3, 0.18, 0.11])
# A cell's estimate gets half its full weight after about SHRINKAGE / width³ steps.
SHRINKAGE = 200
# The final policy lists the observations that were met this often.
FAMILIAR_VISITS = 10


def train(task: Task) -> Fallback:
    found = survey(task, 0.01)
    envs = task.make_choices(found.copies(task.steps, 1000 * min(task.steps / 1e6, 1) ** 0.25))
    actions = envs.masks.shape[1]
    table = QTable(found, actions)
    experience = ExperienceSample(envs, found.observations[:1000])
    generator = np.random.default_rng([task.seed, 1])
    for phase in range(1, PHASES + 1):
        steps, rows = [], table.rows_of(envs.observations)
        while envs.remaining > 1 - phase / PHASES:
            masks = envs.masks
            explores = generator.random(len(rows)) < (1 if phase == 1 else EXPLORATION)
            greedy = best_allowed(table.advantages[rows], masks).astype(int)
            taken = np.where(explores, random_actions(masks, generator), greedy)
            observations, rewards, _, slots = envs.step(taken, found.hold)
            before, rows = rows, table.rows_of(observations)
            steps.append((before, masks, taken, rewards, slots, rows))
            experience.record(taken)
        if steps:
            table.count(*map(np.concatenate, zip(*steps, strict=True)))
            table.sweep(SWEEPS if envs.remaining else LAST_SWEEPS)
        policy = experience.with_fallback(table.policy())
        task.report(task.steps_used, policy)
    return policy


class QTable:
    """The counts of all steps, and the values and advantages that they give."""

    def __init__(self, found: Survey, actions: int) -> None:
        spread = signed_log(found.observations.astype(float)).std(axis=0)
        self.widths = np.outer(WIDTHS[:-1], np.where(spread > 1e-9, spread, 0.3))
        self.mean_reward = found.mean_reward
        # For each level: the cells' numbers, and their shares of the advantages.
        self.indexes = [RowIndex(len(spread)) for _ in WIDTHS]
        self.ratings: list[Floats] = [np.zeros((0, actions)) for _ in WIDTHS]
        # For each row.
        self.cells, self.allowed = np.zeros((0, len(WIDTHS)), int), np.zeros((0, actions), bool)
        self.advantages, self.values, self.visits = np.zeros((0, actions)), np.zeros(0), np.zeros(0)
        # For each distinct (row and action, next row): its steps, rewards and slots in all.
        self.moves, self.totals = RowIndex(2), np.zeros((0, 3))

    def rows_of(self, observations: Floats) -> Ints:
        """The row of each observation. A new row starts with the advantages of its cells."""
        index, known = self.indexes[-1], self.indexes[-1].count
        rows = index.add(as_keys(observations))
        if index.count > len(self.cells):
            self.cells = _grown(self.cells, 2 * index.count)
            self.advantages = _grown(self.advantages, 2 * index.count)
        if index.count > known:
            new = slice(known, index.count)
            for level, cell in enumerate(cells_of(index.rows[new].view(np.float32), self.widths)):
                self.cells[new, level] = cells = self.indexes[level].add(cell)
                rated = cells < len(self.ratings[level])
                self.advantages[new][rated] += self.ratings[level][cells[rated]]
        return rows

    def count(
        self, rows: Ints, masks: Bools, actions: Ints, rewards: Floats, slots: Ints, after: Ints
    ) -> None:
        self.allowed = _grown(self.allowed, self.indexes[-1].count)
        self.allowed[rows] = masks
        moves = self.moves.add(np.column_stack([rows * masks.shape[1] + actions, after]))
        self.totals = _grown(self.totals, self.moves.count)
        self.totals += _sums(moves, np.column_stack([slots > 0, rewards, slots]), self.moves.count)

    def sweep(self, sweeps: int) -> None:
        shape, (pairs, after) = self.allowed.shape, self.moves.rows.T.astype(int)
        tries, rewards, slots = _sums(pairs, self.totals, self.allowed.size).T.reshape(3, *shape)
        self.visits = visits = tries.sum(axis=1)
        self.values = values = _grown(self.values, len(visits))
        pool = _Pool(tries, self.cells[: len(visits)], [index.count for index in self.indexes])
        for _ in range(sweeps):
            ahead: Any = np.bincount(pairs, self.totals[:, 0] * values[after], tries.size)
            # The sum of the targets of each row and action, which is Q times its tries.
            targets = rewards - self.mean_reward * slots + ahead.reshape(shape)
            self.ratings, advantages = pool.fit(targets)
            best = np.where(self.allowed, advantages, -np.inf).max(axis=1)
            common = (targets - tries * advantages).sum(axis=1) / np.maximum(visits, 1)
            change = np.where(visits > 0, common + best - values, 0)
            # Part of each move only, so that a periodic problem settles too.
            self.mean_reward += 0.5 * (visits @ change) / slots.sum()
            values += 0.9 * change
            values -= visits @ values / visits.sum()
        self.advantages[: len(visits)] = advantages

    def policy(self) -> PooledPolicy:
        levels = zip(self.indexes, self.ratings, strict=True)
        *cells, rows = (index.rows[: len(ratings)] for index, ratings in levels)
        own = self.visits >= FAMILIAR_VISITS
        ratings = [*self.ratings[:-1], self.ratings[-1][own]]
        return PooledPolicy(self.widths, [*cells, rows[own]], ratings)


class _Pool:
    """Fits advantages to the differences between actions within a row, and never between rows."""

    def __init__(self, tries: Floats, cells: Ints, counts: list[int]) -> None:
        self.cells = cells.T.copy()
        self.mixed = np.flatnonzero((tries > 0).sum(axis=1) > 1)
        self.mixed_cells, self.tries = cells[self.mixed].T.copy(), tries[self.mixed]
        self.shares = self.tries / self.tries.sum(axis=1, keepdims=True)
        # Twice, since a difference between two actions shows in the residuals of both.
        self.weights = [
            2 * (_sums(cell, self.tries * (1 - self.shares), count) + SHRINKAGE / width**3)
            for cell, count, width in zip(self.mixed_cells, counts, WIDTHS, strict=True)
        ]

    def fit(self, targets: Floats) -> tuple[list[Floats], Floats]:
        """Each level's table, and their sum at each row."""
        left, tables = targets[self.mixed], []
        for cells, weights in zip(self.mixed_cells, self.weights, strict=True):
            left -= self.shares * left.sum(axis=1, keepdims=True)
            tables.append(_sums(cells, left, len(weights)) / weights)
            left -= self.tries * tables[-1].take(cells, axis=0)
        levels = zip(tables, self.cells, strict=True)
        return tables, np.sum([table.take(cells, axis=0) for table, cells in levels], axis=0)


def _sums(groups: Ints, amounts: Floats, count: int) -> Floats:
    """The sum of the rows of ``amounts`` in each of ``count`` groups."""
    return np.column_stack([np.bincount(groups, column, count) for column in amounts.T])


def _grown(table: Any, rows: int) -> Any:
    return np.pad(table, [(0, rows - len(table)), *[(0, 0)] * (table.ndim - 1)])
