"""Sending objects from a script or a notebook to other processes, and telling their versions apart.

A worker cannot import what a notebook defines, so cloudpickle sends the code itself. Such code has
no file to make a digest of, and its pickle differs from one session to the next. So its digest is
of what it does: its bytecode, its arguments, and the values of the global names that it uses.
"""

import dis
import hashlib
import inspect
import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from aoi_gym.bench.sources import digest_of_file, digest_of_imports
from aoi_gym.errors import InputError
from aoi_gym.loading import file_of

# What Python adds to a class. It says nothing of what the class does, or has where it is written.
_BOOKKEEPING = ("__dataclass_", "__firstlineno__", "__slotnames__", "__doc__", "_abc_", "__weakref")


class Parcel(NamedTuple):
    """An object as it was when it was packed."""

    content: bytes
    digest: str

    def open(self) -> Any:
        return pickle.loads(self.content)


def pack(value: Any, label: str) -> Parcel:
    """``label`` names the object in an error."""
    definition = value
    while isinstance(definition, partial):
        definition = definition.func
    own_module = getattr(definition, "__module__", "__main__")
    try:
        with _sent_whole(own_module):
            content = cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{label} cannot be sent to another process ({error}): let it open files and "
            "connections itself, when it is called."
        ) from None
    stream = io.BytesIO()
    try:
        _Describer(stream, own_module).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
        # This is sure to change with the object, and may change without it.
        stream = io.BytesIO(content)
    return Parcel(content, hashlib.sha256(stream.getvalue()).hexdigest()[:12])


@contextmanager
def _sent_whole(module_name: str) -> Iterator[None]:
    """A worker may not find the user's module, and would not see what was changed in it."""
    module = sys.modules.get(module_name)
    registered = cloudpickle.list_registry_pickle_by_value()
    if module is None or _is_library(module_name) or module_name in registered:
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _is_library(module_name: str) -> bool:
    module = sys.modules.get(module_name)
    if module is None or module_name == "__main__":
        return False
    file = getattr(module, "__file__", None)
    is_installed = not file or "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    return is_installed or module_name.partition(".")[0] == "aoi_gym"


class _Describer(pickle.Pickler):
    """Writes bytes that are the same for objects that act alike, in any session."""

    def __init__(self, stream: io.BytesIO, own_module: str) -> None:
        super().__init__(stream, protocol=4)
        # Otherwise the bytes would show which equal values are one object.
        self.fast = True
        self._whole_modules = {own_module, "__main__"}
        self._met: set[int] = set()

    def persistent_id(self, value: Any) -> Any:
        """What to write in the place of a value, or None to write the value."""
        if isinstance(value, set | frozenset):
            return "set", sorted(value, key=repr)
        if isinstance(value, MappingProxyType):
            return "mapping", dict(value)
        if isinstance(value, CodeType):
            return "code", value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, classmethod | staticmethod):
            return type(value).__name__, value.__func__
        if isinstance(value, property | cached_property):
            return "property", value.fget if isinstance(value, property) else value.func
        if inspect.isdatadescriptor(value):
            return ("descriptor",)
        if isinstance(value, ModuleType):
            return "module", value.__name__, _digests_of_files(value.__name__)
        if isinstance(value, FunctionType | type):
            return self._described(value)
        return None

    def _described(self, definition: Any) -> Any:
        module, name = definition.__module__ or "builtins", definition.__qualname__
        is_local = "<" in name and not (_is_library(module) and isinstance(definition, type))
        is_whole = (module in self._whole_modules or module not in sys.modules) and not _is_library(
            module
        )
        if not (is_whole or is_local):
            return "name", module, name, _digests_of_files(module)
        if id(definition) in self._met:
            return "again", name
        self._met.add(id(definition))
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
            [cell.cell_contents for cell in definition.__closure__ or ()],
            [(each, definition.__globals__[each]) for each in used],
            file and digest_of_imports(file),
        )


def _names_in(code: CodeType) -> set[str]:
    """Those that are looked up as global names, also in inner functions."""
    names = {
        each.argval
        for each in dis.get_instructions(code)
        if each.opname.startswith(("LOAD_GLOBAL", "LOAD_NAME"))
    }
    return names.union(*(_names_in(each) for each in code.co_consts if isinstance(each, CodeType)))


def _digests_of_files(module_name: str) -> Any:
    """Of a user's module, which the worker imports, and of what that imports."""
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if _is_library(module_name) or not (file and Path(file).is_file()):
        return None
    return digest_of_file(Path(file)), digest_of_imports(Path(file))
