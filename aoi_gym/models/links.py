"""The two links of ``TwoWay``, with loss, for the models that build on them."""

from functools import partial
from typing import Any

from aoi_gym.arrays import Bools, Floats
from aoi_gym.mdp.chance import Chance

Ages = tuple[int, ...]


def serve(
    links: tuple[int, int, Ages],
    chance: Chance,
    rates: tuple[float, float],
    cap: int,
    losses: tuple[float, float] = (0, 0),
) -> tuple[int, int, Ages]:
    """One slot of the sink's age, the requests and the updates' ages.

    ``rates`` and ``losses`` are the request link's and then the update link's.
    """
    age, requests, updates = links
    if updates and chance.flip(rates[1]):
        if not chance.flip(losses[1]):
            age = updates[0]
        updates = updates[1:]
    updates = tuple(min(update + 1, cap) for update in updates)
    if requests and chance.flip(rates[0]):
        requests -= 1
        if not chance.flip(losses[0]):
            updates += (0,)
    return min(age + 1, cap), requests, updates


def observe(age: int, requests: int, updates: Ages, places: int) -> tuple[int, ...]:
    return age, requests, len(updates), *updates, *(0,) * (places - len(updates))


def zero_waits(packets: int) -> dict[str, Any]:
    """The policies that keep 1, 2, … ``packets`` requests active."""
    return {f"Zero-Wait-{count}": partial(_has_room, count) for count in range(1, packets + 1)}


def render(age: int, requests: int, updates: Ages) -> str:
    on_the_way = " ".join(f"U{update}" for update in updates)
    return (
        f"controller --> [{' '.join('R' * requests):^9}] --> sensor\n"
        f"  age {age:<4} <-- [{on_the_way:^9}] <-- sensor\n"
    )


def _has_room(packets: int, observations: Floats) -> Bools:
    return observations[:, 1] + observations[:, 2] < packets
