"""Numba's decorators, with a disk cache that is never stale and can be done without.

Numba builds the constants and functions that a kernel uses into its machine code, but it notices
edits only to the kernel's own file. So the rule here is wider: a kernel is compiled again whenever
its file changes, or any file of the package that it imports, directly or not.
"""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache, cached_property
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.extending import is_jitted, typeof_impl

from aoi_gym.errors import InputError
from aoi_gym.progress import on_compiling

# For the parts of a kernel, which are compiled into it.
inlined = numba.njit(inline="always")

# This option turns off the counting of references to arrays, which a kernel does not need, as it
# allocates nothing. With counting, a large batch takes up to twice as long. The option is private
# to Numba, so a kernel is compiled without it if Numba refuses it.
_REFCOUNT_OPTION = "_nrt"

_sources: dict[ModuleType, tuple[ModuleSpec | None, bytes]] = {}
_kernels: dict[Callable[..., Any], "Kernel"] = {}


class Kernel:
    """A function that is compiled when it is first called, and cached on disk if possible."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba names its cache files after the function, so each version gets files of its own.
        function.__qualname__ += "_" + _version_of(function)
        self.function = function
        self._options = {"cache": True, _REFCOUNT_OPTION: False}
        self.compiled = self._jit()
        _kernels[function] = self

    @property
    def is_cached(self) -> bool:
        return self._options["cache"]

    @cached_property
    def as_part(self) -> Any:
        """The function as another kernel calls it."""
        return numba.njit(self.function)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.compiled(*arguments)
        except (OSError, KeyError) as error:
            self._drop_option_that_caused(error)
        return self(*arguments)

    def for_types(self, signature: str) -> Callable[..., Any]:
        """The machine code for one signature. It is quicker to call, as it checks no types."""
        if not is_jitted(self.compiled):
            # NUMBA_DISABLE_JIT is set.
            return self.function
        try:
            return self.compiled.compile(signature)
        except (OSError, KeyError) as error:
            self._drop_option_that_caused(error)
        return self.for_types(signature)

    def _jit(self) -> Any:
        try:
            return numba.njit(**self._options)(self.function)
        except RuntimeError:
            # Numba found no folder that it can write to.
            self._options["cache"] = False
            return numba.njit(**self._options)(self.function)

    def _drop_option_that_caused(self, error: OSError | KeyError) -> None:
        """Prepare to compile again, or raise the error if no option is to blame."""
        if isinstance(error, OSError) and self._options["cache"]:
            self._options["cache"] = False
        elif _REFCOUNT_OPTION in self._options and _REFCOUNT_OPTION in str(error):
            del self._options[_REFCOUNT_OPTION]
        else:
            raise error
        self.compiled = self._jit()


class _CompileListener(event.Listener):
    """Numba calls this when it compiles a function, but not when it reads one from the cache."""

    def on_start(self, started: Any) -> None:
        if compiling := _kernels.get(started.data["dispatcher"].py_func):
            on_compiling(is_kept=compiling.is_cached)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileListener())


def kernel(function: Callable[..., Any]) -> Kernel:
    """Compile a function that allocates nothing. It takes its arguments by position.

    Nothing checks its indices, so its caller must call ``check_shape`` on what it is given.
    """
    return Kernel(function)


@typeof_impl.register(Kernel)
def _type_of_kernel(callee: Kernel, context: Any) -> Any:
    """Lets one kernel call another, which is then compiled and cached as a part of the caller."""
    return numba.typeof(callee.as_part)


def check_shape(name: str, array: Any, *lengths: int | None) -> None:
    """Refuse an array that a kernel would read or write past. ``None`` is any length."""
    shape = array.shape
    if shape == lengths:
        return
    fits = len(shape) == len(lengths) and all(
        wanted in (None, actual) for wanted, actual in zip(lengths, shape, strict=True)
    )
    if not fits:
        wanted_shape = str(lengths).replace("None", "n")
        raise InputError(f"The {name} have shape {shape}: give shape {wanted_shape}.")


def _version_of(function: Callable[..., Any]) -> str:
    """A digest of all that can go into a function's machine code."""
    modules = {sys.modules[function.__module__]}
    unread = list(modules)
    while unread:
        new_modules = _imports_of(unread.pop()) - modules
        modules |= new_modules
        unread.extend(new_modules)

    digest = hashlib.sha256()
    for module in sorted(modules, key=lambda module: module.__name__):
        digest.update(_source_of(module))
    # A kernel that is defined inside a function is compiled for the values that it takes from it.
    for cell in function.__closure__ or ():
        digest.update(repr(cell.cell_contents).encode())
    return digest.hexdigest()[:12]


def _source_of(module: ModuleType) -> bytes:
    """A module's source. It is read once for each import, as a later edit is not what runs."""
    # `importlib.reload` keeps the module object, but gives it a new spec.
    spec, source = _sources.get(module, (None, None))
    if source is None or spec is not module.__spec__:
        source = Path(module.__file__).read_bytes() if module.__file__ else b""
        _sources[module] = module.__spec__, source
    return source


def _imports_of(module: ModuleType) -> set[ModuleType]:
    """The modules of its own package that a module imports at its top level."""
    package = module.__name__.split(".")[0]
    names = _imported_names(_source_of(module), module.__package__)
    own_names = [name for name in names if name.split(".")[0] == package]
    return {sys.modules[name] for name in own_names if name in sys.modules}


@cache
def _imported_names(source: bytes, parent_package: str | None) -> list[str]:
    names = []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            relative_name = "." * statement.level + (statement.module or "")
            origin = resolve_name(relative_name, parent_package)
            # What is imported from a package may itself be a module.
            names += [origin, *(f"{origin}.{alias.name}" for alias in statement.names)]
    return names
