"""Copies of a fleet, stepped by its members' own batches."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.fleet.definition import Fleet
from aoi_gym.fleet.priorities import asked_by
from aoi_gym.mdp import draws
from aoi_gym.mdp.playing.batch import REST, Batch

# Member i's stream is the fleet's plus i times this. It is odd, and unrelated to SplitMix64's step.
_STREAM_SPACING = np.uint64(0xD1342543DE82EF95)
_STREAM_STEP = np.uint64(draws.advance_stream(0))


class Group(NamedTuple):
    """Members that one batch can play together.

    Attributes:
        members: Their numbers in the fleet, in order.
        batch: It has a row for each of them in the first copy, then in the second, and so on.
    """

    members: Ints
    batch: Batch


class FleetBatch:
    """A ``Batch`` of a fleet with one channel."""

    def __init__(self, groups: list[Group], fleet: Fleet, keys: Ints) -> None:
        self.streams = keys
        self._layout = fleet._layout
        self._channels = fleet.channels
        self._groups = groups
        self._shares = fleet._shares
        self._copies = np.arange(len(keys))
        self._masks = self._current_masks()

    def restart(self) -> None:
        for group in self._groups:
            group.batch.restart()
        self._masks = self._current_masks()

    def put(self, copies: int | slice, start: dict[int, Any]) -> None:
        """``start`` has a state for some members, by their numbers."""
        for members, batch in self._groups:
            for place, member in enumerate(members.tolist()):
                if member in start:
                    for copy in np.atleast_1d(self._copies[copies]).tolist():
                        batch.put(copy * len(members) + place, start[member])
        self._masks = self._current_masks()

    def state(self, copy: int) -> tuple[Any, ...]:
        states = {
            member: batch.state(copy * len(members) + place)
            for members, batch in self._groups
            for place, member in enumerate(members.tolist())
        }
        return tuple(states[member] for member in range(len(states)))

    def observations(self) -> Floats:
        return self._observations([group.batch.observations() for group in self._groups])

    def masks(self) -> Bools:
        return self._masks.copy()

    def are_masked(self, actions: Any) -> Bools:
        """Whether each copy's action is for a member that may not send."""
        return ~self._masks[self._copies, actions]

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools]:
        masked = self.are_masked(actions)
        self._share_out_streams()
        self.streams = self.streams + _STREAM_STEP
        sends = self.sends(actions)
        steps = [batch.step(self._of(members, sends)) for members, batch in self._groups]
        return *self._gathered(steps), masked

    def step_to_choice(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        rewards = np.zeros(len(actions))
        slots = np.zeros(len(actions), np.int64)
        while True:
            plays = actions != REST
            self._share_out_streams()
            self.streams = np.where(plays, self.streams + _STREAM_STEP, self.streams)
            sends = np.where(plays[:, None], self.sends(actions.clip(min=0)), REST)
            observations, slot_rewards, masks = self._gathered(
                [
                    batch.step_to_choice(self._of(members, sends), 1)
                    for members, batch in self._groups
                ]
            )
            rewards += slot_rewards
            slots += plays
            plays_on = plays & (slots < limit) & ~masks[:, 1:].any(axis=1)
            if not plays_on.any():
                return observations, rewards, masks, slots
            actions = np.where(plays_on, 0, REST)

    def _share_out_streams(self) -> None:
        for members, batch in self._groups:
            offsets = members.astype(np.uint64) * _STREAM_SPACING
            batch.streams = (self.streams[:, None] + offsets).ravel()

    def sends(self, actions: Any) -> Bools:
        """Shape (copies, members): each member's own action."""
        sends = np.zeros((len(actions), len(self._shares)), bool)
        sends[self._copies, actions - 1] = actions > 0
        return sends

    def _of(self, members: Ints, by_member: np.ndarray) -> Any:
        """One group's part of an array of shape (copies, members), in the order of its rows."""
        return (by_member if len(self._groups) == 1 else by_member[:, members]).ravel()

    def _gathered(self, steps: list[Any]) -> tuple[Floats, Floats, Bools]:
        """The fleet's observations, rewards and masks, from those of its groups."""
        observations, rewards, masks, _ = zip(*steps, strict=True)
        self._masks = self._fleet_masks(masks)
        total_rewards = np.einsum("ij,j->i", self._joined(rewards), self._shares)
        return self._observations(observations), total_rewards, self.masks()

    def _observations(self, by_group: Any) -> Floats:
        pairs = zip(self._groups, by_group, strict=True)
        return self._joined([self._layout.widened(group.members[0], rows) for group, rows in pairs])

    def _current_masks(self) -> Bools:
        return self._fleet_masks([group.batch.masks() for group in self._groups])

    def _fleet_masks(self, by_group: Any) -> Bools:
        masks = np.ones((len(self._copies), 1 + len(self._shares)), bool)
        masks[:, 1:] = self._joined([own[:, 1] for own in by_group])
        return masks

    def _joined(self, by_group: Any) -> Any:
        """One flat row for each copy, from the groups' rows for each of their members."""
        count = len(self._copies)
        if len(by_group) == 1:
            return by_group[0].reshape(count, -1)
        first = by_group[0]
        joined = np.empty((count, len(self._shares), *first.shape[1:]), first.dtype)
        for group, rows in zip(self._groups, by_group, strict=True):
            joined[:, group.members] = rows.reshape(count, -1, *first.shape[1:])
        return joined.reshape(count, -1)


class ChannelsBatch(FleetBatch):
    """With several channels, actions and masks have shape (copies, members).

    It has no use for ``step_to_choice``, as a slot in which no member may send is rare.
    """

    def are_masked(self, actions: Floats) -> Bools:
        return np.asarray(((actions > 0) & ~self._masks).any(axis=1))

    def sends(self, actions: Floats) -> Bools:
        return asked_by(actions, self._masks, self._channels)

    def _fleet_masks(self, by_group: Any) -> Bools:
        return np.ascontiguousarray(self._joined([own[:, 1] for own in by_group]))
