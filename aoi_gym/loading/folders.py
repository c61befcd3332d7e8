"""The folders of users' files, from which each file imports the modules beside it: its helpers.

A folder goes on ``sys.path`` after the installed libraries, so that it hides none of them.

Python holds one module of each name. So a folder's modules are unloaded when one of them has been
edited, and when another folder needs one of their names. What was made from them goes on working.
"""

import ast
import sys
import warnings
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from aoi_gym.errors import AoIWarning, InputError

_LIBRARY_FOLDERS = {"site-packages", "dist-packages", "lib-dynload"}


@dataclass
class Folder:
    """What has been loaded from one folder.

    Attributes:
        names: The top-level names that it uses in ``sys.modules``.
        helpers: Those of them that its files import.
        sources: The content of each file, as it was when it was loaded.
    """

    names: set[str] = field(default_factory=set)
    helpers: set[str] = field(default_factory=set)
    sources: dict[Path, bytes] = field(default_factory=dict)

    def is_edited(self) -> bool:
        return any(
            not file.is_file() or file.read_bytes() != source
            for file, source in self.sources.items()
        )


_folders: dict[Path, Folder] = {}


def prepare(path: Path, name: str, files: list[Path]) -> Folder:
    """Make the folder at ``path`` ready to import the module ``name``, which has these files."""
    if path in _folders and _folders[path].is_edited():
        _unload(path)
    _warn_of_shared_helpers(path)
    _put_on_path(path)
    _free_name(name, path)
    folder = _folders.setdefault(path, Folder())

    # Follow the import statements to every helper, and to the helpers' own.
    sources: dict[Path, bytes] = {}
    unread = list(files)
    while unread:
        file = unread.pop()
        if file in sources or file in folder.sources:
            continue
        sources[file] = file.read_bytes()
        for imported, is_relative in _imports(sources[file]):
            spec = module_in(path, imported)
            if spec and imported != name and (is_relative or _claim_helper(spec, path)):
                unread += source_files(spec)
    folder.sources |= sources
    return folder


def module_in(path: Path, name: str) -> ModuleSpec | None:
    """The module or package of this name in a folder, if there is one."""
    spec = PathFinder.find_spec(name, [str(path)])
    if spec and spec.origin is None and (name in sys.stdlib_module_names or origin_of(name)):
        # A subfolder with no __init__.py gives way to any real module of its name.
        return None
    return spec


def origin_of(name: str) -> Path | None:
    """The file that an import of this top-level name gives."""
    if name in sys.modules:
        file = getattr(sys.modules[name], "__file__", None)
    else:
        spec = find_spec(name)
        file = spec.origin if spec and spec.has_location else None
    return Path(file).resolve() if file else None


def source_files(spec: ModuleSpec) -> list[Path]:
    """A module's file, or all the files of a package."""
    if spec.submodule_search_locations is None:
        return [Path(str(spec.origin))]
    package = Path(next(iter(spec.submodule_search_locations)))
    return [file for file in package.rglob("*.py") if file.is_file()]


def folder_using(name: str) -> Path | None:
    """The folder from which this top-level name was loaded, if it was one of users' folders."""
    return next((path for path, folder in _folders.items() if name in folder.names), None)


def modules_under(top_names: set[str]) -> dict[str, ModuleType]:
    """The imported modules of these top-level names, with their submodules."""
    imported = sys.modules.copy()
    return {name: module for name, module in imported.items() if name.split(".")[0] in top_names}


def _put_on_path(path: Path) -> None:
    """After the libraries and before users' other folders, unless it comes earlier already."""
    libraries = [i for i, entry in enumerate(sys.path) if Path(entry).name in _LIBRARY_FOLDERS]
    place = libraries[-1] + 1 if libraries else len(sys.path)
    if str(path) not in sys.path[:place]:
        others = [entry for entry in sys.path[place:] if entry != str(path)]
        sys.path[place:] = [str(path), *others]


def _claim_helper(spec: ModuleSpec, path: Path) -> bool:
    """Check that an import will find this helper. Return whether it is the folder's to unload."""
    name = spec.name
    _free_name(name, path)
    origin = origin_of(name)
    if spec.origin and origin != Path(spec.origin).resolve():
        clash = f"'import {name}' gives {origin or 'another module'}, and not {spec.origin}"
        is_installed = origin and _LIBRARY_FOLDERS.intersection(origin.parts)
        if not (is_installed or name in sys.stdlib_module_names):
            raise InputError(f"{clash}: rename one of them.")
        warnings.warn(f"{clash}: if you mean that file, rename it.", AoIWarning, stacklevel=2)
        return False
    folder = _folders[path]
    if name in sys.modules and name not in folder.names:
        # The user's program has imported it, and may still be using it.
        return False
    folder.names.add(name)
    folder.helpers.add(name)
    return True


def _warn_of_shared_helpers(path: Path) -> None:
    for other_path, other in _folders.items():
        shared = [name for name in other.helpers if module_in(path, name)]
        if shared and other_path != path:
            warnings.warn(
                f"{other_path} and {path} both have a module {min(shared)}. An import at the top "
                "of a file gets its own, but one in a function or in a child process may get the "
                "other: if you have such an import, rename one of them.",
                AoIWarning,
                stacklevel=2,
            )


def _free_name(name: str, path: Path) -> None:
    """Unload the folder that uses a name, unless it is the one at ``path``."""
    other_path = folder_using(name)
    if other_path and other_path != path:
        _unload(other_path)


def _unload(path: Path) -> None:
    for name in modules_under(_folders.pop(path).names):
        del sys.modules[name]


def _imports(source: bytes) -> list[tuple[str, bool]]:
    """The top-level name in each import statement, and whether the import is relative."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        # Python reports that if the file is ever imported.
        return []
    imports = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [(alias.name.split(".")[0], False) for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            imports.append((node.module.split(".")[0], node.level > 0))
        elif isinstance(node, ast.ImportFrom):
            imports += [(alias.name, True) for alias in node.names]
    return imports
