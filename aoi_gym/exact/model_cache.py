"""The views of models that have a cache key, kept from one call to the next."""

import copy
from collections import OrderedDict
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.mdp.definition.model import Model
from aoi_gym.views.model import ModelView

# The views of models that have a cache key are kept, up to this many states in all.
_MAX_CACHED_STATES = 2_000_000
_cached_views: OrderedDict[Any, Any] = OrderedDict()


def view_of_model(model: Model) -> ModelView:
    # The view gets a copy, as a model that is not frozen may be changed later.
    if model.cache_key() is None:
        return ModelView(copy.copy(model))
    key = type(model), model.cache_key()
    if not _is_hashable(key):
        raise InputError(
            f"{type(model).__name__}.cache_key returned {key[1]!r:.60}, which is unhashable: "
            "return a tuple of plain values, or None."
        )
    view = _cached_views.pop(key, None) or ModelView(copy.copy(model))
    while _cached_states() > _MAX_CACHED_STATES:
        _cached_views.popitem(last=False)
    _cached_views[key] = view
    return view


def _is_hashable(key: Any) -> bool:
    try:
        hash(key)
    except TypeError:
        return False
    return True


def _cached_states() -> int:
    """Each view counts for 1,000 more, so that small ones cannot pile up without end."""
    return sum(len(view.enumeration.states) + 1000 for view in _cached_views.values())
