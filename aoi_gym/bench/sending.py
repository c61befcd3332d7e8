"""Sending objects from a script or a notebook to other processes, and telling their versions apart.

A worker cannot import what a notebook defines, and in a user's module it would not see a setting
that has been changed since the import. So cloudpickle sends the user's code whole, with the values
that it uses. That pickle differs from one process to the next. So the digest is of what the code
does: its bytecode, its arguments, and the values of the global names that it uses.
"""

import dis
import hashlib
import inspect
import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from aoi_gym.bench.sources import digest_of_file, digest_of_imports
from aoi_gym.errors import InputError
from aoi_gym.loading import file_of

# What Python adds to a class. It says nothing of what the class does, or has where it is written.
_BOOKKEEPING = ("__dataclass_", "__firstlineno__", "__slotnames__", "__doc__", "_abc_", "__weakref")
_CANNOT_PICKLE = pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError
_CACHED: Any = type(lru_cache(len))
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class Parcel(NamedTuple):
    """An object as it was when it was packed."""

    content: bytes
    digest: str

    def open(self) -> Any:
        return pickle.loads(self.content)


def pack(value: Any, label: str) -> Parcel:
    """``label`` names the object in an error."""
    whole_modules = _own_modules(value)
    content, description = io.BytesIO(), io.BytesIO()
    try:
        with _sent_whole(whole_modules):
            _Sender(content).dump(value)
    except _CANNOT_PICKLE as error:
        raise InputError(
            f"{label} cannot be sent to another process ({error}): let it, and the modules of "
            "yours that it uses, open files and connections only when they are called."
        ) from None
    try:
        _Describer(description, whole_modules).dump(value)
    except _CANNOT_PICKLE:
        # This is sure to change with the object, and may change without it.
        description = content
    return Parcel(content.getvalue(), hashlib.sha256(description.getvalue()).hexdigest()[:12])


def _own_modules(value: Any) -> set[str]:
    """The value's module, and those in the folder of that, of the script, or the current one."""
    while isinstance(value, partial):
        value = value.func
    names = {"__main__", getattr(value, "__module__", "__main__")}
    names = {name for name in names if not _is_library(name)}
    folders = [Path.cwd(), *(file.parent for file in map(_file_named, names) if file)]
    for name in list(sys.modules):
        file = None if _is_library(name) else _file_named(name)
        if file and file.suffix == ".py" and any(map(file.is_relative_to, folders)):
            names.add(name)
    return names


@contextmanager
def _sent_whole(names: set[str]) -> Iterator[None]:
    names = names - cloudpickle.list_registry_pickle_by_value()
    modules = [module for name in names if (module := sys.modules.get(name))]
    # A module may be known under a second name.
    modules = [module for module in modules if sys.modules.get(module.__name__) is module]
    with ExitStack() as stack:
        for module in dict.fromkeys(modules):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _file_named(module_name: str) -> Path | None:
    file = getattr(sys.modules.get(module_name), "__dict__", {}).get("__file__")
    return Path(file).absolute() if isinstance(file, str) else None


def _is_library(module_name: str) -> bool:
    if module_name == "__main__" or module_name not in sys.modules:
        return False
    file = str(_file_named(module_name) or "")
    is_installed = not file or "-packages" in file or file.startswith(_STANDARD_LIBRARY)
    return is_installed or module_name.partition(".")[0] == "aoi_gym"


class _Sender(cloudpickle.Pickler):
    """cloudpickle alone would send only the name of a function under ``functools.cache``."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and not _is_library(value.__module__):
            return _cached_again, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached_again(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


class _Describer(pickle.Pickler):
    """Writes bytes that are the same for objects that act alike, in any process."""

    def __init__(self, stream: io.BytesIO, whole_modules: set[str]) -> None:
        super().__init__(stream, protocol=4)
        # Otherwise the bytes would show which equal values are one object.
        self.fast = True
        self._whole_modules = whole_modules
        self._digest_of_imports = cache(digest_of_imports)
        # By id, the number of each object that may hold itself, and the object to keep it alive.
        self._met: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, value: Any) -> Any:
        """What to write in the place of a value, or None to write the value."""
        if hasattr(value, "__dict__"):
            if id(value) in self._met:
                return "again", self._met[id(value)][0]
            self._met[id(value)] = len(self._met), value
        if isinstance(value, set | frozenset):
            return "set", sorted(value, key=repr)
        if isinstance(value, MappingProxyType):
            return "mapping", dict(value)
        if isinstance(value, CodeType):
            return "code", value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, classmethod | staticmethod | _CACHED):
            return type(value).__name__, value.__wrapped__
        if isinstance(value, property | cached_property):
            return "property", value.fget if isinstance(value, property) else value.func
        if inspect.isdatadescriptor(value):
            return ("descriptor",)
        if isinstance(value, ModuleType):
            return self._of_module(value)
        if isinstance(value, FunctionType | type):
            return self._of_definition(value)
        # The pickles of these hold an address, or a random name.
        if "torch" in sys.modules and sys.modules["torch"].is_tensor(value):
            return "tensor", value.detach().cpu().numpy(), value.requires_grad
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return "compiled", value.py_func
        return None

    def _of_module(self, module: ModuleType) -> Any:
        name = module.__name__
        if name in self._whole_modules:
            return "module", {k: v for k, v in vars(module).items() if not k.startswith("__")}
        return "module", name, _digests_of_files(name)

    def _of_definition(self, definition: Any) -> Any:
        module, name = definition.__module__ or "builtins", definition.__qualname__
        is_local = "<" in name and not (_is_library(module) and isinstance(definition, type))
        if not (is_local or module in self._whole_modules or module not in sys.modules):
            return "name", module, name, _digests_of_files(module)
        if isinstance(definition, type):
            members = {k: v for k, v in vars(definition).items() if not k.startswith(_BOOKKEEPING)}
            return "class", name, definition.__bases__, members
        used = sorted(_names_in(definition.__code__) & definition.__globals__.keys())
        file = None if _is_library(module) else file_of(definition)
        return (
            "function",
            definition.__code__,
            definition.__defaults__,
            definition.__kwdefaults__,
            vars(definition),
            [cell.cell_contents for cell in definition.__closure__ or ()],
            [(each, definition.__globals__[each]) for each in used],
            # A function may import a file only when it is called.
            file and self._digest_of_imports(file),
        )


def _names_in(code: CodeType) -> set[str]:
    """Those that are looked up as global names, also in inner functions."""
    steps = dis.get_instructions(code)
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return names.union(*(_names_in(each) for each in code.co_consts if isinstance(each, CodeType)))


def _digests_of_files(module_name: str) -> Any:
    """Of a user's module that the worker imports, and of what that imports."""
    file = _file_named(module_name)
    if _is_library(module_name) or not (file and file.is_file()):
        return None
    return digest_of_file(file), digest_of_imports(file)
