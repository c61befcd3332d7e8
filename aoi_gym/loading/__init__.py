"""Users' code, named as ``module:name`` or ``path/file.py:name``.

A file is imported under its own name, as ``import`` would. ``folders`` lets it find the modules
beside it, and ``pickling`` lets a model from a file reach another process.
"""

import hashlib
import importlib
import inspect
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from aoi_gym.errors import InputError
from aoi_gym.loading import folders

# The file of each class and function that was loaded by file. Its module may be unloaded by now.
_files: WeakKeyDictionary[Any, Path] = WeakKeyDictionary()


def load_named(target: str) -> Any:
    """The object that ``target`` names. A module may be on the path or in the current folder."""
    source, _, name = target.rpartition(":")
    if not (source and name):
        raise InputError(f"{target!r} names no object: give module:name or file.py:name.")
    importlib.invalidate_caches()
    try:
        module = import_file(Path(source)) if source.endswith(".py") else _import_module(source)
        return getattr(module, name)
    except (ImportError, AttributeError, SyntaxError, TypeError) as error:
        raise InputError(
            f"{target!r} cannot be loaded ({error}): check its module or file, and its name."
        ) from error


def target_of(definition: Any) -> str:
    """The text that names a function or class: the reverse of ``load_named``."""
    source = loaded_from(definition) or definition.__module__
    return f"{source}:{getattr(definition, '__qualname__', type(definition).__name__)}"


def loaded_from(definition: Any) -> Path | None:
    """The file of a function or class, if it was loaded by file and not as a module."""
    return _files.get(definition) if _is_definition(definition) else None


def file_of(definition: Any) -> Path | None:
    """The file that defines a function or class, if there is one."""
    module = sys.modules.get(definition.__module__)
    file = loaded_from(definition) or getattr(module, "__file__", None)
    return Path(file) if file and Path(file).is_file() else None


def files_run_by(target: str) -> list[Path]:
    """The files that ``load_named`` would run first. Nothing is imported to find them.

    Returns:
        The named file, or a module's file after the ``__init__.py`` of each package above it.
        The list is empty if there is no such file or module.
    """
    source = target.rpartition(":")[0]
    try:
        if source.endswith(".py"):
            return [Path(source).resolve()] if Path(source).is_file() else []
        return _files_of_module(source)
    except (ImportError, OSError, ValueError):
        return []


def _files_of_module(name: str) -> list[Path]:
    top, *inner_names = name.split(".")
    spec = _in_current_folder(top) or find_spec(top)
    specs = [spec]
    for inner_name in inner_names:
        locations = spec.submodule_search_locations if spec else None
        spec = PathFinder.find_spec(inner_name, list(locations or []))
        specs.append(spec)
    if not (spec and spec.has_location):
        return []
    files = [Path(str(spec.origin)) for spec in specs if spec and spec.has_location]

    # A module imports from the folder in which it was found, wherever a link inside that folder
    # leads. So only the folder is resolved, and a link to a file does not pass for that file.
    is_package = files[-1].stem == "__init__"
    root = files[-1].parents[len(inner_names) + is_package]
    return [root.resolve() / file.relative_to(root) for file in files]


def import_file(path: Path) -> ModuleType:
    """A file's module. It runs again only if it, or a module beside it, has been edited."""
    if not path.is_file():
        raise ImportError(f"there is no file {path.absolute()}")
    path = path.resolve()
    folder = folders.prepare(path.parent, path.stem, [path])

    name = path.stem
    is_taken = name in sys.modules and name not in folder.names
    if is_taken or "." in name or folders.origin_of(name) != path:
        # As for queue.py, whose name is a library's.
        name = f"aoi_gym_file_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    folder.names.add(name)
    if name not in sys.modules:
        _run(name, path)

    for module in folders.modules_under({name, *folder.helpers}).values():
        for value in vars(module).values():
            if _is_definition(value) and value.__module__ == module.__name__:
                _files[value] = Path(str(module.__file__))
    return sys.modules[name]


def _import_module(name: str) -> ModuleType:
    top = name.partition(".")[0]
    spec = _in_current_folder(top)
    if spec:
        folders.prepare(Path.cwd(), top, folders.source_files(spec)).names.add(top)
        if top not in sys.modules and spec.origin and spec.origin.endswith(".py"):
            _run(top, Path(spec.origin))
    return importlib.import_module(name)


def _in_current_folder(name: str) -> ModuleSpec | None:
    """This top-level module in the current folder, unless the program has imported its own."""
    if name in sys.modules and folders.folder_using(name) is None:
        return None
    return folders.module_in(Path.cwd(), name)


def _run(name: str, file: Path) -> None:
    """Run a file as a new module."""
    # With a search location, `from . import helper` works too.
    spec = spec_from_file_location(name, file, submodule_search_locations=[str(file.parent)])
    assert spec is not None
    module = module_from_spec(spec)
    sys.modules[name] = module
    # Cached bytecode would miss an edit that is made within a second.
    earlier_setting = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.dont_write_bytecode = earlier_setting


def _is_definition(value: Any) -> bool:
    return inspect.isclass(value) or inspect.isfunction(value)
