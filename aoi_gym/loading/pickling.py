"""Pickling a model whose class was loaded by file.

Pickle names a class by its module, which another process, such as a Dask worker, cannot import
unless the folder is on its path. So these models are pickled with their file's path instead.
"""

import copyreg
import pickle
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.loading import folders, import_file, loaded_from


def pickle_by_file(model_class: type) -> None:
    """Let any process unpickle the instances of this class, if it was loaded by file."""
    has_its_own_way = model_class.__reduce__ is not object.__reduce__
    if loaded_from(model_class) and "." not in model_class.__qualname__ and not has_its_own_way:
        copyreg.pickle(model_class, _reduce)


def _reduce(model: Any) -> tuple[Any, ...]:
    state = model.__getstate__()
    return _Blank(type(model), state), (), state


@dataclass
class _Blank:
    """Makes a blank instance. ``copy`` calls it as it is, so a copy never loads the file again."""

    model_class: Any
    state: Any = None

    def __call__(self) -> Any:
        return self.model_class.__new__(self.model_class)

    def __reduce__(self) -> tuple[Any, ...]:
        module_name = self.model_class.__module__
        class_name = self.model_class.__name__
        if getattr(sys.modules.get(module_name), class_name, None) is not self.model_class:
            # The module is unloaded. If the state holds one of its enums or classes, this raises,
            # where cloudpickle would send a copy that the file's code does not recognise.
            pickle.dumps(self.state)
        return _load_blank, (str(loaded_from(self.model_class)), module_name, class_name)


def _load_blank(file: str, module_name: str, class_name: str) -> _Blank:
    module = sys.modules.get(module_name)
    is_same_file = module is not None and folders.origin_of(module_name) == Path(file)
    # The rest of the pickle may have imported the file already, and must share its classes.
    if not is_same_file or folders.folder_using(module_name):
        module = import_file(Path(file))
        sys.modules.setdefault(module_name, module)
    model_class = getattr(module, class_name)
    pickle_by_file(model_class)
    return _Blank(model_class)
