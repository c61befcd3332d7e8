"""Policies as ``.npz`` files of plain arrays, which load without running any stored code."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.files import check_version, write_atomically
from aoi_gym.mdp.calling import UnrepeatableError, has_memory, send_chances
from aoi_gym.mdp.network import ACTIVATIONS, NetworkPolicy
from aoi_gym.mdp.tables import LookupPolicy
from aoi_gym.solution import Policy
from aoi_gym.two_way.chain import exact_occupancy
from aoi_gym.two_way.system import System

VERSION = 1
_MAX_BYTES = 2**30


def storable(system: System, policy: Policy) -> NetworkPolicy | LookupPolicy | None:
    """The policy in a form that can be stored, if it has one.

    A user's policy becomes a table of every choice that its exact evaluation asks for.
    """
    if isinstance(policy, NetworkPolicy | LookupPolicy):
        return policy
    if has_memory(policy):
        return None
    asked: list[tuple[Floats, Floats]] = []

    def recorder(observations: Floats) -> Floats:
        asked.append((observations.copy(), send_chances(policy, observations)))
        return asked[-1][1]

    try:
        exact_occupancy(system, recorder)
    except (TooLargeError, UnrepeatableError):
        return None
    observations, sends = map(np.concatenate, zip(*asked, strict=True))
    observations, first = np.unique(observations, axis=0, return_index=True)
    return LookupPolicy(observations, sends[first])


def write_policy(path: Path, policy: NetworkPolicy | LookupPolicy) -> None:
    arrays: dict[str, Any]
    if isinstance(policy, LookupPolicy):
        arrays = {"kind": "table", "observations": policy.observations, "sends": policy.sends}
    else:
        arrays = {"kind": "network", "activation": policy.activation, "depth": len(policy.layers)}
        arrays["unfamiliar_age"] = policy.unfamiliar_age
        for depth, (weights, biases) in enumerate(policy.layers):
            arrays |= {f"weights_{depth}": weights, f"biases_{depth}": biases}
    content = io.BytesIO()
    np.savez_compressed(content, version=VERSION, **arrays)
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


def _build(arrays: Any) -> Policy:
    if arrays["kind"] == "table":
        return LookupPolicy(arrays["observations"], arrays["sends"])
    depth, activation = range(int(arrays["depth"])), str(arrays["activation"])
    layers = tuple((arrays[f"weights_{i}"], arrays[f"biases_{i}"]) for i in depth)
    if activation not in ACTIVATIONS or not all(np.isfinite(a).all() for ab in layers for a in ab):
        raise ValueError("the network has an unknown activation or weights that are not finite")
    policy = NetworkPolicy(layers, activation, float(arrays["unfamiliar_age"]))
    # One call shows whether the shapes fit together.
    policy(np.ones((1, len(layers[0][0]) // 2)))
    return policy
