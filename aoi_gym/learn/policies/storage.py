"""Policies as ``.npz`` files of plain arrays, which load without running any stored code."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.files import check_version, write_atomically
from aoi_gym.learn.policies.fallback import Fallback, RandomFallback
from aoi_gym.learn.policies.network import ACTIVATIONS, NetworkPolicy
from aoi_gym.learn.policies.pooled import PooledPolicy
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.solution import Policy

VERSION = 3
_MAX_BYTES = 2**30

Stored = Fallback | NetworkPolicy | PooledPolicy | LookupPolicy


def storable(problem: Problem, policy: Policy) -> Stored | None:
    """The policy in a form that can be stored, if it has one.

    A user's policy becomes a table of every choice that its exact evaluation asks for.
    """
    inner = policy.policy if isinstance(policy, Fallback) else policy
    if isinstance(policy, Stored) and isinstance(
        inner, NetworkPolicy | PooledPolicy | LookupPolicy
    ):
        return policy
    if has_memory(policy):
        return None
    asked: list[tuple[Floats, Floats]] = []
    caller = CheckedPolicy(policy)

    def recorder(observations: Floats, action_masks: Bools) -> Floats:
        asked.append((observations.copy(), caller(observations, action_masks)))
        return asked[-1][1]

    view = view_of(problem)
    try:
        view.occupancy(recorder)
    except (TooLargeError, UnrepeatableError):
        return None
    nothing = np.empty((0, len(view.columns)), np.float32), np.empty((0, len(view.actions)))
    observations, probabilities = map(np.concatenate, zip(nothing, *asked, strict=True))
    observations, first = np.unique(observations, axis=0, return_index=True)
    return LookupPolicy(
        observations, probabilities[first, 1] if len(view.actions) == 2 else probabilities[first]
    )


def write_policy(path: Path, policy: Stored) -> None:
    content = io.BytesIO()
    np.savez_compressed(content, version=VERSION, **_arrays(policy))
    write_atomically(path, content.getvalue())


def read_policy(path: Path) -> Policy:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise TooLargeError(f"{path} unpacks to over 1 GiB: give a policy file.")
        with np.load(path, allow_pickle=False) as arrays:
            check_version(path, arrays["version"].item(), VERSION)
            return _build(arrays)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"{path} is missing: the run has not finished, or its policy could not be stored. "
            "Train it again."
        ) from None
    except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}): restore it or train again.") from None


def _arrays(policy: Any) -> dict[str, Any]:
    if isinstance(policy, Fallback):
        around = {name: getattr(policy, name) for name in ("low", "high", "kinds", "actions")}
        if not isinstance(policy, RandomFallback):
            around["escape_action"] = policy.escape_action
        return _arrays(policy.policy) | around
    if isinstance(policy, LookupPolicy):
        return {"kind": "table", "observations": policy.observations, "sends": policy.sends}
    arrays: dict[str, Any]
    if isinstance(policy, PooledPolicy):
        arrays = {"kind": "pooled", "widths": policy.widths}
        for level, (cells, ratings) in enumerate(zip(policy.cells, policy.ratings, strict=True)):
            arrays |= {f"cells_{level}": cells, f"ratings_{level}": ratings}
        return arrays
    arrays = {"kind": "network", "activation": policy.activation, "depth": len(policy.layers)}
    for depth, (weights, biases) in enumerate(policy.layers):
        arrays |= {f"weights_{depth}": weights, f"biases_{depth}": biases}
    return arrays | {"unfamiliar_age": policy.unfamiliar_age}


def _build(arrays: Any) -> Policy:
    policy, width = _READERS[str(arrays["kind"])](arrays)
    if "low" in arrays:
        low, high = _finite(arrays, "low"), _finite(arrays, "high")
        kinds, actions = arrays["kinds"], int(arrays["actions"])
        if "escape_action" in arrays:
            escape_action = int(arrays["escape_action"])
            policy = Fallback(policy, low, high, kinds, actions, escape_action=escape_action)
        else:
            policy = RandomFallback(policy, low, high, kinds, actions)
    try:
        # One call shows whether the shapes fit together.
        policy(np.ones((1, width)))
    except InputError:
        raise ValueError("its arrays differ in width") from None
    return policy


def _read_table(arrays: Any) -> tuple[Any, int]:
    policy = LookupPolicy(arrays["observations"], arrays["sends"])
    return policy, policy.observations.shape[1]


def _read_pooled(arrays: Any) -> tuple[Any, int]:
    widths = _finite(arrays, "widths")
    levels = range(len(widths) + 1)
    cells = [arrays[f"cells_{level}"] for level in levels]
    ratings = [_finite(arrays, f"ratings_{level}") for level in levels]
    if [each.shape for each in cells] != [(len(each), widths.shape[1]) for each in ratings]:
        raise ValueError("its cells do not match its ratings")
    return PooledPolicy(widths, cells, ratings), widths.shape[1]


def _read_network(arrays: Any) -> tuple[Any, int]:
    depth, activation = range(int(arrays["depth"])), str(arrays["activation"])
    layers = tuple((_finite(arrays, f"weights_{i}"), _finite(arrays, f"biases_{i}")) for i in depth)
    if activation not in ACTIVATIONS:
        raise ValueError(f"the activation {activation!r:.60} is unknown")
    policy = NetworkPolicy(layers, activation, float(arrays["unfamiliar_age"]))
    return policy, len(layers[0][0]) // 2


def _finite(arrays: Any, name: str) -> Floats:
    if not np.isfinite(values := arrays[name]).all():
        raise ValueError(f"{name} has numbers that are not finite")
    return values


_READERS = {"table": _read_table, "pooled": _read_pooled, "network": _read_network}
