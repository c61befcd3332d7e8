"""Numba's decorators, with a cache that notices edits to other files."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from numba import njit
from numba.extending import is_jitted

from aoi_gym.errors import InputError

# For the parts of a kernel, which are compiled into it.
inlined = njit(inline="always")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and keep the result on disk.

    Nothing checks its indices, so its caller must call ``check_shape`` on what it is given.
    """
    # Numba watches only the function's own file, but it names the cache file after the function.
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    baked_in = repr([Path(__file__).read_bytes(), enclosed, _baked_in(function.__module__, set())])
    function.__qualname__ += "_" + hashlib.sha256(baked_in.encode()).hexdigest()[:12]
    # With nothing allocated, reference counting (_nrt) would only slow it.
    return njit(cache=True, _nrt=False)(function)


def check_shape(name: str, array: Any, *lengths: int | None) -> None:
    """Refuse an array that a kernel would read or write past. ``None`` is any length."""
    shape = array.shape
    if shape == lengths:
        return
    if len(shape) != len(lengths) or any(
        length not in (None, found) for length, found in zip(lengths, shape, strict=True)
    ):
        wanted = str(lengths).replace("None", "n")
        raise InputError(f"The {name} have shape {shape}: give shape {wanted}.")


def _baked_in(module: str, seen: set[str]) -> list[Any]:
    """A module's constants, and the source of each module whose compiled parts it can call."""
    seen.add(module)
    found: list[Any] = []
    for name, value in sorted(vars(sys.modules[module]).items()):
        if name.isupper() and isinstance(value, int | float):
            found.append((name, value))
        other = value.py_func.__module__ if is_jitted(value) else None
        if isinstance(value, ModuleType) and value.__name__.startswith("aoi_gym."):
            other = value.__name__
        if other and other not in seen:
            found += [Path(sys.modules[other].__file__ or "").read_bytes(), _baked_in(other, seen)]
    return found
