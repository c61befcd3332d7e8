"""Digests of users' source files, by which a benchmark tells versions of their code apart."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path

from aoi_gym.loading import file_of, files_run_by


def digest_of_file(path: Path) -> str:
    return _digest(path.read_bytes())


def digest_of_agent(target: str, agent: object) -> str:
    """A digest of the agent's file and its imports. With none, it is the file's own digest."""
    # The named file may only wrap or pass on a function that another file defines.
    files = [*files_run_by(target)[-1:], file_of(agent)]
    paths = list(dict.fromkeys(file.resolve() for file in files if file))
    if not paths:
        return "unknown"
    digests = [digest_of_file(path) for path in paths]
    if imports := digest_of_imports(paths[0]):
        digests.append(imports)
    return digests[0] if len(digests) == 1 else _digest(" ".join(digests).encode())


def digest_of_imports(path: Path) -> str | None:
    """A digest of the user's own files that a file imports, directly or through one another.

    The files are parsed, and never run. None means that there are no such files.
    """
    path = path.resolve()
    sources = {path: path.read_bytes()}
    waiting = [path]
    while waiting:
        importer = waiting.pop()
        for imported in _imported_files(importer, sources[importer], home=path.parent):
            if imported not in sources:
                sources[imported] = imported.read_bytes()
                waiting.append(imported)
    del sources[path]
    if not sources:
        return None
    return _digest(" ".join(map(_digest, sources.values())).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _imported_files(importer: Path, source: bytes, home: Path) -> Iterator[Path]:
    """The files that a source's import statements may name. ``home`` is the first file's folder."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules = [alias.name.split(".") for alias in node.names]
            level = 0
        elif isinstance(node, ast.ImportFrom):
            package = node.module.split(".") if node.module else []
            # Each imported name may itself be a module.
            modules = [[*package, alias.name] for alias in node.names]
            level = node.level
        else:
            continue
        for parts in modules:
            if level:
                base = importer.parents[min(level, len(importer.parents)) - 1]
                yield from _files_along(base.parent, [base.name, *parts])
            elif parts[0] != "aoi_gym":
                for folder in _search_folders(home, parts[0]):
                    yield from _files_along(folder, parts)


def _search_folders(home: Path, name: str) -> Iterator[Path]:
    """Where the user's own top-level module of this name may be. Installed libraries are not."""
    folders = (folder.resolve() for folder in (home, *map(Path, sys.path)))
    # A folder without __init__.py may be a package too.
    first = next(
        (each for each in folders if (each / f"{name}.py").is_file() or (each / name).is_dir()),
        home,
    )
    is_standard = first != home and name in sys.stdlib_module_names
    if not (is_standard or first.name in ("site-packages", "dist-packages")):
        yield first
    for folder in home, *home.parents:
        if folder.name == name:
            yield folder.parent


def _files_along(folder: Path, parts: list[str]) -> Iterator[Path]:
    """The file of each package and module in a dotted name, as far as they exist."""
    for part in parts:
        for path in folder / part / "__init__.py", folder / f"{part}.py":
            if path.is_file():
                yield path.resolve()
        folder = folder / part
