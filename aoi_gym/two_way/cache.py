"""Results that are kept by their system, since one evaluation asks for them over and over.

A system is frozen, so equal systems act alike, with one exception: a penalty function may read a
variable that has changed since. So each of a user's calls on such a system starts with no results.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

from aoi_gym.two_way.system import System

_Result = TypeVar("_Result")

_MAX_SYSTEMS = 16
_caches: list[Any] = []


def cached(function: Callable[[System], _Result]) -> Callable[[System], _Result]:
    """The function, with its results kept for the latest systems."""
    cached_function = lru_cache(_MAX_SYSTEMS)(function)
    _caches.append(cached_function)
    return cached_function


def clear() -> None:
    for cache in _caches:
        cache.cache_clear()


def clear_if_it_may_have_changed(system: System) -> None:
    """Call this where a user's system arrives."""
    if callable(system.penalty):
        clear()
