"""The view of a ``System``."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.two_way import cache, cap
from aoi_gym.two_way.dynamics.batch import SystemBatch
from aoi_gym.two_way.dynamics.observation import layout
from aoi_gym.two_way.dynamics.state import row_of
from aoi_gym.two_way.system import System, cost_is_age
from aoi_gym.views.base import View


class SystemView(View):
    actions = ("idle", "send")
    env_id = "AoI/KPacket-v0"
    env_keyword = "system"

    def __init__(self, system: System) -> None:
        cache.clear_if_it_may_have_changed(system)
        self.problem = system
        self.name = str(system)
        self.columns = tuple(layout(system))
        self.age_cap = system.age_cap
        self.cost_is_age = cost_is_age(system)

    def batch(self, keys: Ints) -> SystemBatch:
        return SystemBatch(self.problem, keys)

    def bounds(self) -> tuple[Floats, Floats]:
        high = np.array(list(layout(self.problem).values()), np.float32)
        return np.zeros_like(high), high

    def start_of(self, state: Any) -> Ints:
        return row_of(self.problem, state)

    def fields(self) -> tuple[str, ...]:
        return tuple(vars(self.problem))

    def with_cap(self) -> System:
        if self.age_cap:
            return self.problem
        return self.with_fields(age_cap=cap.sufficient_cap(self.problem))
