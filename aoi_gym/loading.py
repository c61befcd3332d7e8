"""Users' code, named as ``module:name`` or ``path/file.py:name``.

A file's folder becomes a package under this module, with the folder's path as its name. So two
files with one name never meet, and any process can unpickle what they define: it imports this
module first, which tells Python where to find the rest.
"""

import builtins
import importlib
import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any
from urllib.parse import quote, unquote

from aoi_gym.errors import InputError

# Only a package may have modules under it.
__path__: list[str] = []


def load_named(target: str) -> Any:
    """The object that ``target`` names. A module may be on the path or in the current folder."""
    source, _, name = target.rpartition(":")
    if not (source and name):
        raise InputError(f"{target!r} names no object: give module:name or file.py:name.")
    try:
        module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
        return getattr(module, name)
    except (ImportError, AttributeError, SyntaxError, TypeError) as error:
        reason = str(error).replace(f"{__name__}.", "")
        raise InputError(
            f"{target!r} cannot be loaded ({reason}): check its module or file, and its name."
        ) from error


def target_of(thing: Any) -> str:
    """The text that names a function or class: the reverse of ``load_named``."""
    module = str(thing.__module__)
    if module.startswith(f"{__name__}."):
        module = str(sys.modules[module].__file__)
    return f"{module}:{getattr(thing, '__qualname__', type(thing).__name__)}"


def _import_module(name: str) -> ModuleType:
    if name.partition(".")[0] not in sys.modules and str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    importlib.invalidate_caches()
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise ImportError(f"there is no file {path.absolute()}")
    path = path.resolve()
    package = f"{__name__}.{_escaped(str(path.parent))}"
    loaded = {name: each for name, each in sys.modules.items() if name.startswith(f"{package}.")}
    loaders = (module.__loader__ for module in loaded.values())
    # A notebook or a Dask worker outlives an edit, and must not go on with the old code.
    if any(isinstance(loader, _Loader) and loader.is_stale() for loader in loaders):
        for name in package, *loaded:
            del sys.modules[name]
    importlib.invalidate_caches()
    return importlib.import_module(f"{package}.{_escaped(path.stem)}")


def _escaped(text: str) -> str:
    """A dot would split a module's name."""
    return quote(text).replace(".", "%2E")


class _Finder:
    """Finds the folders under this module, and the files in them."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(f"{__name__}."):
            return None
        folder, *inner = map(unquote, name.removeprefix(f"{__name__}.").split("."))
        if not inner:
            # Last on the path, it hides nothing, and serves what importlib or pickle look for.
            sys.path += [] if folder in sys.path else [folder]
            package = ModuleSpec(name, None, is_package=True)
            package.submodule_search_locations = [folder]
            return package
        file = Path(path[0], f"{inner[-1]}.py")
        spec = spec_from_file_location(name, file) if file.is_file() else None
        spec = spec or PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path, folder)
        return spec


class _Loader(SourceFileLoader):
    """Runs a file with an ``import`` statement that looks in its own folder first."""

    def __init__(self, name: str, path: str, folder: str) -> None:
        super().__init__(name, path)
        self.folder, self.source = folder, Path(path).read_bytes()

    def is_stale(self) -> bool:
        return not Path(self.path).is_file() or Path(self.path).read_bytes() != self.source

    def get_code(self, fullname: str) -> CodeType:
        """Cached bytecode would miss an edit that is made within a second."""
        return self.source_to_code(self.source, self.path)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        super().exec_module(module)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top, package = name.partition(".")[0], f"{__name__}.{_escaped(self.folder)}"
        # C code passes a list, and then looks for the plain name in sys.modules.
        if level or fromlist == [] or not self._is_sibling(top):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{package}.{name}", fromlist=fromlist or ("__name__",))
        return module if fromlist else sys.modules[f"{package}.{top}"]

    def _is_sibling(self, name: str) -> bool:
        """As for a script, but that the file itself and libraries in use are never hidden."""
        spec = PathFinder.find_spec(name, [self.folder])
        if spec is None or spec.origin == self.path or name == __package__:
            return False
        if name in sys.modules:
            file = getattr(sys.modules[name], "__file__", None) or ""
            installed = "site-packages" in file or "dist-packages" in file
            if installed or name in sys.stdlib_module_names or file == spec.origin:
                return False
        # A folder without __init__.py gives way to any real module of its name.
        elsewhere = None if spec.origin else PathFinder.find_spec(name)
        return not (elsewhere and elsewhere.origin)


sys.meta_path.insert(0, _Finder)
