"""A seeded trial run of an env, to see whether it does what its table says.

Each step must be one that the table lists, and no outcome may come far more or less often than its
probability says. A short run cannot show a rare departure.
"""

import copy
import math
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import rel_entr

from aoi_gym.arrays import Ints
from aoi_gym.errors import REFUSALS, InputError
from aoi_gym.mdp.explicit import mdp_of
from aoi_gym.mdp.solvers.ending import NO_PAIR, towards
from aoi_gym.mdp.solvers.values import discounted_values
from aoi_gym.mdp.transition_table import TransitionTable
from aoi_gym.solution import DEFAULT_OPTIONS

_STEPS = 12_000
_GUIDE_DISCOUNT = 0.999
# Gymnasium's own envs draw each step from their table, so a short run is enough to confirm that.
_STEPS_IF_KNOWN = 30
_LONGEST_EPISODE = 300
_RESETS = 200
# A count is refused if a faithful env would give it with a probability under exp(−this).
_SURPRISE = 25
_START = -1


def only_start(name: str, env: Any) -> int:
    """The start of an env that does not publish its distribution, which must then be fixed."""
    env = _copy_of(env)
    starts = {int(env.reset(seed=seed)[0]) for seed in range(_RESETS)}
    if len(starts) > 1:
        raise InputError(
            f"{name} starts at random, and does not say how: set "
            "env.unwrapped.initial_state_distrib to the probability of each state."
        )
    return starts.pop()


def check_against_env(
    name: str, env: Any, table: TransitionTable, time_limit: int | None, *, is_known: bool
) -> None:
    """Raise ``InputError`` if a copy of the env, which has no wrappers, departs from the table."""
    for method in vars(env).keys() & {"step", "reset"}:
        raise InputError(
            f"{name} has had its {method} replaced, so it may depart from its table P."
        )
    trial = _Trial(name, _copy_of(env, deep=not is_known), table, time_limit)
    if is_known:
        trial.play(_STEPS_IF_KNOWN, guide=None)
        return
    # Random play seldom gets far. So there is also play that makes for any end, and optimal play,
    # whose steps decide the optimum.
    mdp = mdp_of(None, table)
    pairs = mdp._pairs
    closer = towards(pairs, np.ones(len(pairs.costs), bool), table.terminal)
    trial.play(_STEPS // 3, guide=None)
    trial.play(_STEPS // 3, guide=np.where(closer == NO_PAIR, NO_PAIR, pairs.actions[closer]))
    with suppress(*REFUSALS):
        best = discounted_values(mdp, _GUIDE_DISCOUNT, DEFAULT_OPTIONS).actions
        trial.play(_STEPS // 3, guide=best, share_guided=1, longest=_STEPS)
    trial.check_frequencies()


def _copy_of(env: Any, *, deep: bool = True) -> Any:
    """A copy that shares the table, and draws no picture."""
    duplicate = copy.copy(env)
    if deep:
        # An env that holds a window or a file cannot be copied whole.
        with suppress(Exception):
            duplicate = copy.deepcopy(env, {id(env.P): env.P})
    vars(duplicate)["render_mode"] = None
    return duplicate


class _Trial:
    """Plays an env, and counts what follows each pair, or follows ``_START``."""

    def __init__(self, name: str, env: Any, table: TransitionTable, time_limit: int | None) -> None:
        self.name = name
        self.env = env
        self.table = table
        self.time_limit = time_limit
        self.action_count = table.masks.shape[1]
        self.generator = np.random.default_rng(0)
        self.counts: dict[int, Counter[int]] = {}
        env.reset(seed=0)

    def play(
        self,
        steps: int,
        guide: Ints | None,
        share_guided: float = 0.8,
        longest: int = _LONGEST_EPISODE,
    ) -> None:
        """Take random actions, or mostly those of the guide."""
        actions = self.generator.integers(self.action_count, size=steps).tolist()
        follows = (self.generator.random(steps) < share_guided).tolist()
        longest = min(self.time_limit or longest, longest)
        state, elapsed = self._reset(), 0
        for action, is_guided in zip(actions, follows, strict=True):
            if self.table.terminal[state] or elapsed == longest:
                state, elapsed = self._reset(), 0
            if guide is not None and is_guided and guide[state] != NO_PAIR:
                action = int(guide[state])
            elapsed += 1
            state = self._step(state, action, may_truncate=elapsed == self.time_limit)

    def check_frequencies(self) -> None:
        """By Chernoff's bound on each outcome's count."""
        for pair, counts in self.counts.items():
            if pair == _START:
                expected = dict(enumerate(self.table.starts.tolist()))
            else:
                expected = Counter()
                for outcome in self._outcomes_of(pair):
                    expected[self.table.targets.item(outcome)] += self.table.probabilities[outcome]
            total = counts.total()
            shares = np.array([counts[state] for state in expected]) / total
            probabilities = np.clip(list(expected.values()), 0, 1 - 1e-12)
            divergences = rel_entr(shares, probabilities) + rel_entr(1 - shares, 1 - probabilities)
            worst = int(divergences.argmax())
            if total * divergences[worst] > _SURPRISE:
                state = list(expected)[worst]
                raise self._departure(
                    pair,
                    f"led to state {self.table.observations.item(state)} in {counts[state]} of "
                    f"{total} tries, where its probability is {probabilities[worst]:.3g}",
                )

    def _reset(self) -> int:
        state, _ = self.env.reset()
        is_state = isinstance(state, int | np.integer) and 0 <= state < len(self.table.starts)
        if not (is_state and self.table.starts[state]):
            raise self._departure(_START, f"gave {state!r:.60}, where no episode should start")
        self.counts.setdefault(_START, Counter())[int(state)] += 1
        return int(state)

    def _step(self, state: int, action: int, *, may_truncate: bool) -> int:
        """The next state, by its number in the table."""
        pair = state * self.action_count + action
        observation, reward, terminated, truncated, _ = self.env.step(action)
        if truncated and not (terminated or may_truncate):
            raise InputError(
                f"{self.name} truncates an episode by itself, which its table P cannot show: move "
                "that limit into a TimeLimit wrapper, or into max_episode_steps."
            )
        table = self.table
        for outcome in self._outcomes_of(pair):
            target = table.targets.item(outcome)
            if (
                table.observations.item(target) == observation
                and table.terminal.item(target) == bool(terminated)
                and math.isclose(-table.costs.item(outcome), reward, rel_tol=1e-6, abs_tol=1e-12)
            ):
                self.counts.setdefault(pair, Counter())[target] += 1
                return target
        result = f"state {observation!r:.60}, reward {reward} and terminated={terminated}"
        raise self._departure(pair, f"gave {result}, which P does not list")

    def _outcomes_of(self, pair: int) -> range:
        return range(self.table.firsts.item(pair), self.table.firsts.item(pair + 1))

    def _departure(self, pair: int, fault: str) -> InputError:
        state, action = divmod(pair, self.action_count)
        event = "reset" if pair == _START else f"action {action} in state {state}"
        return InputError(
            f"{self.name} departs from its table P or its start distribution: in a trial run, "
            f"{event} {fault}. Correct the table, or write the problem as an aoi_gym.Model."
        )
