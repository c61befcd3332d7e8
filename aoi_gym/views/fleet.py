"""The view of a ``Fleet``."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.fleet.batch import ChannelsBatch, FleetBatch, Group
from aoi_gym.fleet.definition import Fleet, Member
from aoi_gym.fleet.priorities import CheckedPriorities, channel_counts
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.solution import Policy
from aoi_gym.two_way.dynamics.batch import SystemBatch, all_but_links
from aoi_gym.two_way.system import System
from aoi_gym.views.base import View


class FleetView(View):
    """A fleet. ``views`` has one for each member, and equal members share theirs."""

    env_id = "AoI/Fleet-v0"
    env_keyword = "fleet"

    def __init__(self, fleet: Fleet, view_of: Callable[[Member], View]) -> None:
        self.problem = fleet
        self.name = str(fleet)
        self.members = len(fleet.members)
        self.channels = fleet.channels
        self._view_of = view_of
        views = {first: view_of(fleet.members[first]) for first in np.unique(fleet._firsts)}
        for first, view in views.items():
            if not view.can_always_idle():
                raise InputError(
                    f"Member {first}, {view.name}, masks its action 0 in some state: let it idle "
                    "in every state, as it must while another member sends."
                )
        self.views = [views[first] for first in fleet._firsts]
        numbers = range(self.members)
        self.actions = ("idle", *(f"send_{number}" for number in numbers))
        self.columns = tuple(
            f"member_{number}.{name}" for number in numbers for name in fleet._layout.names
        )
        self.cost_is_age = all(view.cost_is_age for view in views.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._view_of, (self.problem,)

    def of_another(self, problem: Any) -> View:
        return self._view_of(problem)

    def batch(self, keys: Ints) -> FleetBatch:
        groups = []
        for members in self._groups:
            views = [self.views[member] for member in members]
            own_keys = np.zeros(len(keys) * len(members), np.uint64)
            batch: Any
            if isinstance(views[0].problem, System):
                systems = [view.problem for view in views]
                batch = SystemBatch(systems[0], own_keys, links_of=systems)
            else:
                batch = views[0].batch(own_keys)
            groups.append(Group(members, batch))
        return (ChannelsBatch if self.channels > 1 else FleetBatch)(groups, self.problem, keys)

    def checked_policy(self, policy: Policy, steps_left: int | None = None) -> CheckedPolicy:
        if self.channels > 1:
            return CheckedPriorities(self.channels, policy, steps_left)
        return super().checked_policy(policy, steps_left)

    def usage_of(self, batch: Any, actions: Any, names: Sequence[str]) -> Floats:
        if self.channels > 1:
            counts = channel_counts(batch.sends(actions), self.channels)
            return (self.usage_now(batch, names) * counts).sum(axis=2)
        return super().usage_of(batch, actions, names)

    @cached_property
    def _groups(self) -> list[Ints]:
        """Members that one batch can play: equal models, or systems that differ only in links."""
        groups: dict[Hashable, list[int]] = {}
        for number, view in enumerate(self.views):
            key = all_but_links(view.problem) if isinstance(view.problem, System) else view
            groups.setdefault((key, view.columns), []).append(number)
        return [np.array(members) for members in groups.values()]

    def bounds(self) -> tuple[Floats, Floats]:
        by_view = {view: view.bounds() for view in set(self.views)}
        lows, highs = [], []
        for member, view in enumerate(self.views):
            low, high = by_view[view]
            lows.append(self.problem._layout.widened(member, low))
            # A Box warns of a column whose bounds are equal.
            highs.append(self.problem._layout.widened(member, high, filler=1))
        return np.concatenate(lows), np.concatenate(highs)

    def start_of(self, state: Any) -> dict[int, Any]:
        if not (isinstance(state, list | tuple) and len(state) == self.members):
            raise InputError(
                f"The state is {state!r:.60}: give a list with a state for each of the "
                f"{self.members:,} members."
            )
        return {number: self.views[number].start_of(own) for number, own in enumerate(state)}

    def fields(self) -> tuple[str, ...]:
        by_member = [view.fields() for view in dict.fromkeys(self.views)]
        shared = (name for name in by_member[0] if all(name in own for own in by_member))
        return "members", "weights", "channels", *shared
