"""Policies as ``.npz`` files of plain arrays, which load without running any stored code.

Every file has ``version`` and ``kind``. The other arrays are:

| kind | arrays |
|---|---|
| ``table`` | ``observations``, and their probabilities as ``sends`` |
| ``network`` | ``activation``, ``depth``, ``weights_i``, ``biases_i``, ``unfamiliar_age`` |
| ``shared`` | ``depth``, ``weights_i``, and ``biases_i`` with a row for each member of a fleet |
| ``pooled`` | ``widths``, ``cells_i``, and the advantages as ``ratings_i`` |

From version 2, a fallback around the policy adds ``low``, ``high``, ``kinds`` and ``actions``.
Version 3 adds ``escape_action``. A fallback without it escapes at random, as in version 2. It also
adds ``feature_mean`` and ``feature_std``, for a network that scales its features, and ``shared``.
Version 4 adds ``clock``, a table whose observations have the steps left as a last column. For a
fleet with several channels it adds ``priorities``, with the arrays of a ``network``, and ``shared
priorities``, with those of ``shared`` and the scaling of the features' mean over the fleet.
"""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.exact.problems import Problem, scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.files import opened_arrays, write_atomically
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.policies.fallback import Fallback, RandomFallback
from aoi_gym.learn.policies.network import ACTIVATIONS, NetworkPolicy, Scaling
from aoi_gym.learn.policies.pooled import PooledPolicy
from aoi_gym.learn.policies.priorities import NetworkPriorities, SharedPriorities
from aoi_gym.learn.policies.shared_network import SharedNetworkPolicy
from aoi_gym.learn.policies.table import ClockTablePolicy, TablePolicy, tabulate
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.solution import Policy
from aoi_gym.views.base import View

VERSION = 4
_MAX_BYTES = 2**30

Arrays = Mapping[str, Any]
Layers = tuple[tuple[Floats, Floats], ...]


def storable(problem: Problem | View | Scorer, policy: Policy) -> Policy | None:
    """The policy in a form that ``write_policy`` takes, or None if it has no such form.

    A policy of this package is that already. Any other becomes a table for this problem.
    """
    if _is_plain_arrays(policy):
        return policy
    return tabulate(scorer_of(problem), policy)


def _is_plain_arrays(policy: Any) -> bool:
    # The classes must match exactly, as a user's subclass may act in a way that no array holds.
    if type(policy) in (Fallback, RandomFallback):
        return type(policy.policy) in (NetworkPolicy, PooledPolicy)
    return type(policy) in (
        NetworkPolicy,
        PooledPolicy,
        SharedNetworkPolicy,
        NetworkPriorities,
        SharedPriorities,
        TablePolicy,
        ClockTablePolicy,
        LookupPolicy,
    )


def write_policy(path: Path, policy: Policy) -> None:
    """Write a policy that ``storable`` returned."""
    content = io.BytesIO()
    np.savez_compressed(content, version=VERSION, **arrays_of(policy))
    write_atomically(path, content.getvalue())


def arrays_of(policy: Any) -> dict[str, Any]:
    """The arrays of a policy's file, by name."""
    if isinstance(policy, Fallback):
        return arrays_of(policy.policy) | _fallback_arrays(policy)
    if isinstance(policy, ClockTablePolicy):
        return arrays_of(policy.table) | {"kind": "clock"}
    if isinstance(policy, LookupPolicy):
        return {"kind": "table", "observations": policy.observations, "sends": policy.probabilities}
    if isinstance(policy, PooledPolicy):
        return _pooled_arrays(policy)
    if isinstance(policy, SharedNetworkPolicy):
        return {"kind": "shared"} | _layer_arrays(policy.layers)
    if isinstance(policy, NetworkPriorities):
        return arrays_of(policy.network) | {"kind": "priorities"}
    if isinstance(policy, SharedPriorities):
        scaling = _scaling_arrays(policy.scaling)
        return arrays_of(policy.network) | scaling | {"kind": "shared priorities"}
    return _network_arrays(policy)


def _fallback_arrays(policy: Fallback) -> dict[str, Any]:
    arrays = {
        "low": policy.low,
        "high": policy.high,
        "kinds": policy.kinds,
        "actions": policy.actions,
    }
    if not isinstance(policy, RandomFallback):
        arrays["escape_action"] = policy.escape_action
    return arrays


def _pooled_arrays(policy: PooledPolicy) -> dict[str, Any]:
    arrays: dict[str, Any] = {"kind": "pooled", "widths": policy.widths}
    for level, cells in enumerate(policy.cells):
        arrays[f"cells_{level}"] = cells
        arrays[f"ratings_{level}"] = policy.advantages[level]
    return arrays


def _network_arrays(policy: NetworkPolicy) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "kind": "network",
        "activation": policy.activation,
        "unfamiliar_age": policy.unfamiliar_age,
        **_layer_arrays(policy.layers),
    }
    return arrays | (_scaling_arrays(policy.scaling) if policy.scaling else {})


def _scaling_arrays(scaling: Scaling) -> dict[str, Any]:
    return {"feature_mean": scaling.mean, "feature_std": scaling.std}


def _layer_arrays(layers: Layers) -> dict[str, Any]:
    arrays: dict[str, Any] = {"depth": len(layers)}
    for layer, (weights, biases) in enumerate(layers):
        arrays[f"weights_{layer}"] = weights
        arrays[f"biases_{layer}"] = biases
    return arrays


def read_policy(path: Path) -> LearnedPolicy:
    """Read a policy file of any version.

    Raises:
        InputError: If the file is missing, damaged, too large, or from a newer release.
    """
    if not path.exists():
        raise InputError(
            f"{path} is missing: the run has not finished, or its policy could not be stored. "
            "Train it again."
        )
    with opened_arrays(path, VERSION, _MAX_BYTES, "restore it or train again") as arrays:
        return _policy_from(arrays)


def _policy_from(arrays: Arrays) -> LearnedPolicy:
    readers: dict[str, Callable[[Arrays], Any]] = {
        "table": _read_table,
        "clock": lambda arrays: ClockTablePolicy(_read_table(arrays)),
        "pooled": _read_pooled,
        "network": _read_network,
        "shared": _read_shared,
        "priorities": lambda arrays: NetworkPriorities(_read_network(arrays)),
        "shared priorities": lambda arrays: SharedPriorities(
            _read_shared(arrays), _read_scaling(arrays)
        ),
    }
    inner: Any = readers[str(arrays["kind"])](arrays)
    policy = _read_fallback(arrays, inner) if "low" in arrays else inner
    try:
        # One call shows whether the shapes fit together.
        policy(np.ones((1, inner.column_count)))
    except InputError:
        raise ValueError("its arrays differ in width") from None
    return policy


def _read_fallback(arrays: Arrays, inner: NetworkPolicy | PooledPolicy) -> Fallback:
    low = _finite(arrays, "low")
    high = _finite(arrays, "high")
    discrete = arrays["kinds"]
    actions = int(arrays["actions"])
    if actions != inner.action_count:
        raise ValueError("its arrays differ in the number of actions")
    if "escape_action" not in arrays:
        return RandomFallback(inner, low, high, discrete, actions)
    escape_action = arrays["escape_action"].tolist()
    try:
        return Fallback(inner, low, high, discrete, actions, escape_action=escape_action)
    except InputError:
        raise ValueError(f"its escape_action is {escape_action!s:.60}") from None


def _read_table(arrays: Arrays) -> TablePolicy:
    return TablePolicy(arrays["observations"], arrays["sends"])


def _read_pooled(arrays: Arrays) -> PooledPolicy:
    widths = _finite(arrays, "widths")
    levels = range(len(widths) + 1)
    cells = [arrays[f"cells_{level}"] for level in levels]
    advantages = [_finite(arrays, f"ratings_{level}") for level in levels]
    for level in levels:
        if cells[level].shape != (len(advantages[level]), widths.shape[1]):
            raise ValueError("its cells do not match its ratings")
    return PooledPolicy(widths, cells, advantages)


def _read_network(arrays: Arrays) -> NetworkPolicy:
    activation = str(arrays["activation"])
    if activation not in ACTIVATIONS:
        raise ValueError(f"the activation {activation!r:.60} is unknown")
    scaling = _read_scaling(arrays) if "feature_mean" in arrays else None
    return NetworkPolicy(_read_layers(arrays), activation, float(arrays["unfamiliar_age"]), scaling)


def _read_shared(arrays: Arrays) -> SharedNetworkPolicy:
    return SharedNetworkPolicy(_read_layers(arrays))


def _read_layers(arrays: Arrays) -> Layers:
    return tuple(
        (_finite(arrays, f"weights_{layer}"), _finite(arrays, f"biases_{layer}"))
        for layer in range(int(arrays["depth"]))
    )


def _read_scaling(arrays: Arrays) -> Scaling:
    scaling = Scaling(_finite(arrays, "feature_mean"), _finite(arrays, "feature_std"))
    if not (scaling.std > 0).all():
        raise ValueError("feature_std has numbers that are not above 0")
    return scaling


def _finite(arrays: Arrays, name: str) -> Floats:
    values = arrays[name]
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has numbers that are not finite")
    return values
