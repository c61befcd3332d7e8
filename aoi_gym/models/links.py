"""The two links of ``TwoWay``, with loss, for the models that build on them.

Their state is the sink's ``age``, the number of ``requests`` on the request link, and ``updates``,
the ages of the updates on the update link, oldest first.
"""

from functools import partial
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.mdp.definition.model import Chance

Ages = tuple[int, ...]


def serve(
    age: int,
    requests: int,
    updates: Ages,
    chance: Chance,
    *,
    gamma: float,
    mu: float,
    age_cap: int,
    request_loss: float = 0.0,
    update_loss: float = 0.0,
) -> tuple[int, int, Ages]:
    """Play one slot, and return the new age, requests and updates.

    ``requests`` includes one that is sent in this slot. The first request finishes with probability
    ``gamma``, and the first update with ``mu``. Each is then lost with its link's probability.
    """
    if updates and chance.flip(mu):
        if not chance.flip(update_loss):
            age = updates[0]
        updates = updates[1:]
    updates = tuple(min(update + 1, age_cap) for update in updates)
    if requests and chance.flip(gamma):
        requests -= 1
        if not chance.flip(request_loss):
            updates += (0,)
    return min(age + 1, age_cap), requests, updates


def observe(age: int, requests: int, updates: Ages, max_updates: int) -> tuple[int, ...]:
    """The age, the requests, the count of updates, and their ages padded with 0."""
    padding = (0,) * (max_updates - len(updates))
    return (age, requests, len(updates), *updates, *padding)


def render(age: int, requests: int, updates: Ages) -> str:
    """A line for each link, with R for a request, and U and its age for an update."""
    request_link = " ".join(["R"] * requests)
    update_link = " ".join(f"U{update}" for update in updates)
    return (
        f"controller --> [{request_link:^9}] --> sensor\n"
        f"  age {age:<4} <-- [{update_link:^9}] <-- sensor\n"
    )


def zero_waits(packets: int) -> dict[str, Any]:
    """The policies that keep 1, 2, … ``packets`` requests active, by name."""
    return {f"Zero-Wait-{count}": partial(_has_room, count) for count in range(1, packets + 1)}


def always_send(observations: Floats) -> Floats:
    """The policy that sends in every slot in which it may."""
    return np.ones(len(observations))


def _has_room(packets: int, observations: Floats) -> Bools:
    requests = observations[:, 1]
    updates = observations[:, 2]
    return requests + updates < packets
