"""``Fleet``: many sources that share a few requests a slot."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, TooLargeError, is_number
from aoi_gym.fleet.layout import Layout
from aoi_gym.mdp.definition import model_data
from aoi_gym.mdp.definition.checked_model import CheckedModel
from aoi_gym.mdp.definition.model import EpisodicModel, Model, attributes_of, name_of
from aoi_gym.mdp.definition.stored_form import encode, is_incomplete
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.models.base import AgeModel
from aoi_gym.two_way.system import System, with_fields

MAX_MEMBERS = 10_000

Member = System | Model


@dataclass(frozen=True, repr=False)
class Fleet:
    """Many sources, called members, that share some channels: in each slot, so many may send.

    With one channel, action 0 idles. Action i sends for member i − 1, while every other member
    idles. It is masked while that member may not send.

    With M channels, an action is a number for each member, such as a boolean or a priority. Of the
    members that may send, those with the M highest numbers above 0 are asked. A tie goes to the
    earlier member. The mask says of each member whether it may send.

    The observation is the members' observations, one after another in a flat row. A slot costs the
    weighted mean of the members' costs.

    A fleet has far too many states for an exact optimum. So ``solve`` gives a cost that no policy
    can beat, and ``evaluate`` simulates a policy and measures it against that bound.

    Attributes:
        members: Up to 10,000 systems, or models whose two actions idle and send, and that
            may always idle. If their columns differ, each member's part of the observation has all
            of them, with 0 in those that it lacks.
        weights: A number above 0 for each member. Only their ratios matter. By default they are
            all equal.
        channels: M, the most requests in a slot: from 1 to the number of members.

    Raises:
        InputError: If a member, the weights or the number of channels cannot be used.
        TooLargeError: If there are over 10,000 members.

    Example:
        >>> import aoi_gym
        >>> members = [aoi_gym.System(gamma=0.9, mu=0.8), aoi_gym.System(gamma=0.6, mu=0.5)] * 5
        >>> best = aoi_gym.solve(aoi_gym.Fleet(members, weights=[1, 5] * 5))
        >>> round(best.lower_bound, 3), best.exact
        (5.824, False)
    """

    members: Sequence[Member]
    weights: Sequence[float] | None = None
    channels: int = 1
    _layout: ClassVar[Layout]

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", _checked_members(self.members))
        object.__setattr__(self, "weights", _checked_weights(self.weights, len(self.members)))
        object.__setattr__(self, "channels", _checked_channels(self.channels, len(self.members)))
        columns = {
            first: _columns_of(self.members[first], first) for first in np.unique(self._firsts)
        }
        object.__setattr__(self, "_layout", Layout([columns[first] for first in self._firsts]))

    def __str__(self) -> str:
        count = len(self.members)
        channels = f" on {self.channels:,} channels" if self.channels > 1 else ""
        if self._firsts.any():
            return f"a fleet of {count:,} members{channels}"
        member = self.members[0]
        name = name_of(member) if isinstance(member, Model) else str(member)
        return f"a fleet of {count:,} × ({name}){channels}"

    def __repr__(self) -> str:
        return f"<Fleet: {self}>"

    @cached_property
    def _firsts(self) -> Ints:
        """For each member, the number of the first that equals it."""
        firsts: dict[Hashable, int] = {}
        keys = map(_identity_of, self.members)
        return np.array([firsts.setdefault(key, number) for number, key in enumerate(keys)])

    @cached_property
    def _shares(self) -> Floats:
        """The weights, scaled to sum to 1."""
        weights = np.array(self.weights) / np.max(np.array(self.weights))
        return weights / weights.sum()

    def _by_member(self, observations: Any) -> Floats:
        """A batch of flat rows in the shape (n, members, columns)."""
        batch = np.asarray(observations)
        shape = len(self.members), len(self._layout.names)
        if batch.ndim != 2 or batch.shape[1] != math.prod(shape):
            raise InputError(
                f"The observations have shape {batch.shape}, and this fleet's have "
                f"(n, {math.prod(shape)}): pass one observation as obs[None]."
            )
        return batch.reshape(len(batch), *shape)

    def _may_send(self, masks: Any) -> Bools:
        """Shape (n, members), from a batch of masks. With one channel, those begin with idling."""
        masks = np.asarray(masks, bool)
        width = len(self.members) + (self.channels == 1)
        if masks.shape[1:] != (width,):
            raise InputError(f"action_masks has shape {masks.shape}: give shape (n, {width}).")
        return masks[:, -len(self.members) :]

    @cached_property
    def _has_ages(self) -> bool:
        return all(isinstance(member, System | AgeModel) for member in self.members)

    def _ages(self, observations: Any) -> Floats:
        """Shape (n, members). For a model that has no ages, its observation's first entry."""
        rows = self._by_member(observations)
        ages = rows[:, np.arange(len(self.members)), self._layout.first_places].astype(float)
        for member, numbers in self._members_with_own_ages:
            parts = rows[:, numbers].reshape(-1, rows.shape[2])
            own = np.asarray(member.ages(self._layout.own(numbers[0], parts)))
            ages[:, numbers] = own.reshape(len(rows), len(numbers), -1).mean(axis=2)
        return ages

    @cached_property
    def _members_with_own_ages(self) -> list[tuple[Any, Ints]]:
        members = {first: self.members[first] for first in np.unique(self._firsts)}
        return [
            (member, np.flatnonzero(self._firsts == first))
            for first, member in members.items()
            if isinstance(member, AgeModel) and type(member).ages is not AgeModel.ages
        ]

    def _as_data(self) -> dict[str, Any]:
        data = {first: self.members[first]._as_data() for first in np.unique(self._firsts)}
        content = {"members": [data[first] for first in self._firsts], "weights": self.weights}
        return content | ({"channels": self.channels} if self.channels > 1 else {})


def with_any_fields(problem: Any, **changes: Any) -> Any:
    """A system, a model or a fleet, with some of its fields changed.

    A fleet has ``members``, ``weights`` and ``channels``. Any other is changed in each member.
    """
    if isinstance(problem, System):
        return with_fields(problem, **changes)
    if isinstance(problem, Model):
        return model_data.with_fields(problem, **changes)
    if not changes:
        return problem
    members = _checked_members(changes.pop("members", problem.members))
    weights = changes.pop(
        "weights", problem.weights if len(members) == len(problem.members) else None
    )
    channels = changes.pop("channels", problem.channels)
    return Fleet([with_any_fields(member, **changes) for member in members], weights, channels)


def members_of(problem: Any) -> Sequence[Member]:
    """The systems or models that any problem is made of."""
    return problem.members if isinstance(problem, Fleet) else [problem]


def check_fleet(fleet: Any) -> None:
    if not isinstance(fleet, Fleet):
        raise InputError(f"fleet is {fleet!r:.60}: give an aoi_gym.Fleet.")


def _checked_members(members: Any) -> tuple[Member, ...]:
    listed = tuple(islice(members, MAX_MEMBERS + 1)) if isinstance(members, Iterable) else ()
    if not listed:
        raise InputError(f"members is {members!r:.60}: give a list of one or more.")
    if len(listed) > MAX_MEMBERS:
        count = f"{len(members):,}" if isinstance(members, Sequence) else f"over {MAX_MEMBERS:,}"
        raise TooLargeError(f"The fleet has {count} members: give at most {MAX_MEMBERS:,}.")
    for number, member in enumerate(listed):
        if not isinstance(member, System | Model):
            raise InputError(f"Member {number} is {member!r:.60}: give a System or a Model.")
    return listed


def _checked_weights(weights: Any, count: int) -> tuple[float, ...]:
    if weights is None:
        return (1.0,) * count
    listed = tuple(islice(weights, count + 1)) if isinstance(weights, Iterable) else ()
    if len(listed) != count:
        raise InputError(f"weights is {weights!r:.60}: give one for each of the {count:,} members.")
    for number, weight in enumerate(listed):
        if not (is_number(weight) and 0 < weight < math.inf):
            raise InputError(f"weights[{number}] is {weight!r:.60}: give a number above 0.")
    return tuple(map(float, listed))


def _checked_channels(channels: Any, count: int) -> int:
    if not (is_number(channels) and 1 <= channels <= count and channels == int(channels)):
        raise InputError(
            f"channels is {channels!r:.60}: give a whole number from 1 to {count:,}, the number of "
            "members."
        )
    return int(channels)


def _identity_of(member: Member) -> Any:
    """A key that only members which act alike share. Equal models need not act alike."""
    if isinstance(member, System):
        return member
    attributes = encode(attributes_of(member))
    return id(member) if is_incomplete(attributes) else (type(member), repr(attributes))


def _columns_of(member: Member, number: int) -> tuple[str, ...]:
    if isinstance(member, System):
        # This import loads Numba, which the command line's help must not wait for.
        from aoi_gym.two_way.dynamics.observation import layout

        return tuple(layout(member))
    if isinstance(member, EpisodicModel | TableModel):
        raise InputError(
            f"Member {number} is {name_of(member)}, which ends or is imported: give a System, or a "
            "Model of your own that runs for ever."
        )
    checked = CheckedModel(member)
    if len(checked.actions) != 2:
        raise InputError(
            f"Member {number} has the actions {checked.actions}: give one with two, of which the "
            "first idles and the second sends."
        )
    return checked.columns
