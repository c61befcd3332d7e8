"""What a learned policy does at observations of which training showed it too few."""

from collections.abc import Callable, Sequence

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, check_whole
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex

InnerPolicy = Callable[[Floats, Bools | None], Floats]

# At each end of each column, this share of the observations of training counts as unfamiliar.
_TAIL_SHARE = 0.001
# A column with at most this many values is discrete.
_MOST_DISCRETE_VALUES = 8
# A group needs this many observations to get ranges of its own.
_LEAST_GROUP_SIZE = 30
_VERSION_2_ESCAPE_PROBABILITY = 0.02
NO_ESCAPE = -1


class Fallback(LearnedPolicy):
    """Wraps a learned policy, and decides for it at observations that training seldom reached.

    Observations that agree in their discrete columns, such as flags and counts, form a group.
    Each group has its own familiar range of each column: a high age may be familiar on a busy
    link, and unknown on an empty one. Outside its group's ranges, the policy acts as at the
    nearest observation inside them.

    A policy that idles at the top of a range would then idle for ever, while the age grows and
    all else comes to rest. A *runaway* observation is one in which some column is above its
    group's range, and every other column is at an end of its overall range, or past it. There the
    policy takes the escape action of such a column: the one that it would take anyway, or else the
    first that is allowed.

    The result is deterministic if the policy inside is. ``Fallback.around`` finds the ranges.

    Args:
        policy: Maps observations, shape (n, d), and their masks, which may be None, to actions.
        low: The least familiar value of each column, shape (groups + 1, d). The last row is the
            overall range, which also serves any group that has no row.
        high: The greatest, in the same shape.
        kinds: Whether each column is discrete, shape (d,).
        actions: How many actions there are.
        escape_action: For each column, the action that stops it growing, or −1 for none. A single
            number stands for all columns if there are two actions, and is ignored if not.

    Raises:
        InputError: If ``escape_action`` is not an action, or not one for each column.

    Example:
        >>> import numpy as np
        >>> from aoi_gym.policies import Fallback
        >>> def sends_at_3_to_7(observations, masks):
        ...     return (observations[:, 0] >= 3) & (observations[:, 0] <= 7)
        >>> low, high = np.array([[1.0]]), np.array([[10.0]])
        >>> policy = Fallback(sends_at_3_to_7, low, high, np.array([False]), actions=2)
        >>> policy(np.array([[2], [5], [9], [50]])).tolist()
        [0.0, 1.0, 0.0, 1.0]
        >>> policy.predict([50], action_masks=[True, False])
        (array(0), None)
    """

    def __init__(
        self,
        policy: InnerPolicy,
        low: Floats,
        high: Floats,
        kinds: Bools,
        actions: int,
        *,
        escape_action: int | Sequence[int] = 1,
    ) -> None:
        self.policy = policy
        self.low = low
        self.high = high
        self.kinds = kinds
        self.actions = actions
        self.escape_action = _for_each_column(escape_action, len(kinds), actions)
        self._groups = RowIndex(len(kinds))
        self._groups.add(as_keys(low[:-1] * kinds))

    @classmethod
    def around(
        cls,
        policy: InnerPolicy,
        met: Floats,
        actions: int,
        *,
        escape_action: int | Sequence[int] = 1,
    ) -> "Fallback":
        """Wrap a policy, with the ranges that its training covered, less 0.1% at each end.

        At least one observation is left out at each end, however few there are.

        Args:
            policy: Maps observations and their masks, which may be None, to actions.
            met: A fair sample of the observations that training met, shape (n, d).
            actions: How many actions there are.
            escape_action: As for ``Fallback``.

        Returns:
            The wrapped policy.

        Raises:
            InputError: If ``met`` is not a batch of observations.

        Example:
            >>> import numpy as np
            >>> from aoi_gym.policies import Fallback
            >>> ages = np.arange(1, 21)[:, None]
            >>> policy = Fallback.around(lambda obs, masks: obs[:, 0] >= 3, ages, actions=2)
            >>> policy.falls_back(np.array([[5], [50]])).tolist()
            [False, True]
        """
        sample = np.asarray(met, np.float32)
        if sample.ndim != 2 or not len(sample):
            raise InputError(f"met has shape {sample.shape}: give observations, shape (n, d).")
        overall_range = _familiar_range(sample)
        sample = np.clip(sample, *overall_range)
        value_counts = np.array([len(np.unique(column)) for column in sample.T])
        discrete = value_counts <= _MOST_DISCRETE_VALUES

        groups = RowIndex(len(discrete)).add(as_keys(sample * discrete))
        large_enough = np.bincount(groups) >= min(_LEAST_GROUP_SIZE, len(sample))
        ranges = [
            _familiar_range(sample[groups == group]) for group in np.flatnonzero(large_enough)
        ]
        low, high = np.stack([*ranges, overall_range], axis=1)
        return cls(policy, low, high, discrete, actions, escape_action=escape_action)

    @property
    def action_count(self) -> int:
        """How many actions there are."""
        return self.actions

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        """The action at each observation, shape (n,). With masks, it is an allowed one."""
        batch = self._as_batch(observations)
        nearest, groups = self._nearest_familiar(batch)
        actions = self.policy(nearest, action_masks)
        can_escape = self._runaway_columns(batch, groups) & (self.escape_action != NO_ESCAPE)
        if action_masks is not None:
            can_escape &= np.asarray(action_masks, bool)[:, self.escape_action]
        if not can_escape.any():
            return actions
        escapes = self.escape_action[can_escape.argmax(axis=1)].astype(float)
        escapes_already = can_escape & (self.escape_action == np.reshape(actions, (-1, 1)))
        return np.where(can_escape.any(axis=1) & ~escapes_already.any(axis=1), escapes, actions)

    def falls_back(self, observations: Floats) -> Bools:
        """Tell which observations are unfamiliar, to the ranges or to the policy inside.

        Args:
            observations: Shape (n, d).

        Returns:
            Booleans, shape (n,).
        """
        batch = self._as_batch(observations)
        nearest, groups = self._nearest_familiar(batch)
        unfamiliar = (groups < 0) | (nearest != batch).any(axis=1)
        if hasattr(self.policy, "falls_back"):
            unfamiliar |= self.policy.falls_back(batch)
        return unfamiliar

    def _as_batch(self, observations: Floats) -> Floats:
        return as_batch(observations, len(self.kinds)).astype(np.float32, copy=False)

    def _nearest_familiar(self, batch: Floats) -> tuple[Floats, Ints]:
        """Each observation clipped to its group's ranges, and the number of that group."""
        clipped = np.clip(batch, self.low[-1], self.high[-1])
        # A group with no row is number −1, which picks the overall ranges.
        groups = self._groups.find(as_keys(clipped * self.kinds))
        return np.clip(clipped, self.low[groups], self.high[groups]), groups

    def _runaway_columns(self, batch: Floats, groups: Ints) -> Bools:
        above = batch > self.high[groups]
        at_an_end = (batch <= self.low[-1]) | (batch >= self.high[-1])
        return above & (above | at_an_end).all(axis=1, keepdims=True)


class RandomFallback(Fallback):
    """The fallback of version-2 policy files, which escapes at random.

    With two actions, it takes the other one 2% of the time at every unfamiliar observation. So
    there it returns 0.02 or 0.98, as the probability of action 1.
    """

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        nearest, _ = self._nearest_familiar(self._as_batch(observations))
        actions = self.policy(nearest, action_masks)
        if self.actions > 2:
            return actions
        escapes = self.falls_back(observations)
        if action_masks is not None:
            escapes &= np.all(action_masks, axis=1)
        return np.abs(actions - _VERSION_2_ESCAPE_PROBABILITY * escapes)


def _for_each_column(escape_action: int | Sequence[int], columns: int, actions: int) -> Ints:
    if np.ndim(escape_action) == 0:
        action = check_whole("escape_action", escape_action, 0, 1)
        return np.full(columns, action if actions == 2 else NO_ESCAPE)
    given = np.asarray(escape_action).tolist()
    if len(given) != columns:
        raise InputError(f"escape_action is {given!r:.60}: give one for each of {columns} columns.")
    return np.array([check_whole("escape_action", each, NO_ESCAPE, actions - 1) for each in given])


def _familiar_range(sample: Floats) -> Floats:
    """The low and high end of each column, shape (2, d).

    The most extreme value never counts, as it may have occurred just once.
    """
    skipped = min(int(_TAIL_SHARE * len(sample)) + 1, (len(sample) - 1) // 2)
    return np.sort(sample, axis=0)[[skipped, -1 - skipped]]
