import importlib
import shutil
import sys

import numba
import pytest

from aoi_gym import progress
from aoi_gym.mdp import compiling

# A package whose kernel reaches other files in each way that it can: through an inlined part,
# through another kernel, and through a constant that is worked out from a third file.
FILES = {
    "__init__": "",
    "top": """
from aoi_gym.mdp.compiling import kernel
from edited import constants
from edited.middle import middle

@kernel
def top():
    return middle() + constants.OFFSET

def multiple_of_middle(factor):
    @kernel
    def multiple():
        return factor * middle()
    return multiple
""",
    "middle": """
from aoi_gym.mdp.compiling import kernel
from .bottom import bottom

@kernel
def middle():
    return 10 * bottom()
""",
    "bottom": """
from aoi_gym.mdp.compiling import inlined

@inlined
def bottom():
    return 1
""",
    "constants": "import edited.base\nOFFSET = 2 * edited.base.BASE",
    "base": "BASE = 0",
    "unrelated": "NAME = 0",
}


class Package:
    def __init__(self, folder):
        self.folder = folder
        self.cache = folder / "__pycache__"
        folder.mkdir()
        for name, source in FILES.items():
            (folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        file = self.folder / f"{name}.py"
        file.write_text(file.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.split(".")[0] == "edited"]:
            del sys.modules[name]

    def restart(self):
        """The top module, as a new process would import it."""
        self.forget()
        importlib.invalidate_caches()
        importlib.import_module("edited.unrelated")
        return importlib.import_module("edited.top")


def answer_and_cache_hit(kernel):
    return kernel(), bool(kernel.compiled.stats.cache_hits)


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    package = Package(tmp_path / "edited")
    yield package
    package.forget()


def test_the_cache_notices_an_edit_to_any_file_that_a_kernel_depends_on(package):
    assert answer_and_cache_hit(package.restart().top) == (10, False)
    assert answer_and_cache_hit(package.restart().top) == (10, True)
    package.edit("unrelated", "0", "1")
    assert answer_and_cache_hit(package.restart().top) == (10, True)
    package.edit("bottom", "return 1", "return 2")
    assert answer_and_cache_hit(package.restart().top) == (20, False)
    package.edit("base", "0", "3")
    assert answer_and_cache_hit(package.restart().top) == (26, False)


def test_the_cache_follows_the_code_that_a_running_process_has_imported(package):
    top = package.restart()
    package.edit("bottom", "return 1", "return 2")
    assert top.multiple_of_middle(3)() == 30
    for name in "bottom", "middle", "top":
        importlib.reload(sys.modules[f"edited.{name}"])
    assert top.multiple_of_middle(3)() == 60


def test_a_kernel_inside_a_function_is_cached_for_each_value_that_it_takes_from_it(package):
    top = package.restart()
    assert answer_and_cache_hit(top.multiple_of_middle(2)) == (20, False)
    assert answer_and_cache_hit(top.multiple_of_middle(3)) == (30, False)
    assert answer_and_cache_hit(top.multiple_of_middle(2)) == (20, True)


@pytest.mark.skipif(sys.platform == "win32", reason="The user's cache folder cannot be moved.")
def test_a_kernel_runs_with_no_cache_folder(package, tmp_path, monkeypatch):
    # No folder can be made under a regular file, whatever the user's permissions are.
    package.cache.touch()
    for variable in "HOME", "XDG_CACHE_HOME":
        monkeypatch.setenv(variable, str(package.cache))
    top = package.restart().top
    assert top() == 10
    assert top.compiled.stats.cache_path is None


@pytest.mark.parametrize("call", [lambda top: top(), lambda top: top.for_types("()")()])
def test_a_kernel_runs_when_its_cache_folder_is_lost_after_the_import(package, call):
    top = package.restart().top
    shutil.rmtree(package.cache)
    package.cache.touch()
    assert call(top) == 10


def test_a_kernel_runs_when_it_compiles_and_then_cannot_be_saved(package):
    top = package.restart().top
    # A link that leads nowhere looks like an empty cache, but nothing can be written through it.
    shutil.rmtree(package.cache)
    package.cache.symlink_to(package.folder / "missing" / "folder")
    assert top() == 10


def test_a_kernel_runs_and_is_cached_if_numba_lacks_the_private_option(package, monkeypatch):
    monkeypatch.setattr(compiling, "_REFCOUNT_OPTION", "_removed_from_numba")
    assert answer_and_cache_hit(package.restart().top) == (10, False)
    assert answer_and_cache_hit(package.restart().top) == (10, True)


@pytest.mark.parametrize("error", ["OSError", "KeyError"])
def test_a_kernels_own_error_reaches_its_caller(package, error):
    package.edit("top", "return middle() + constants.OFFSET", f"raise {error}('its own')")
    with pytest.raises((OSError, KeyError), match="its own"):
        package.restart().top()


def test_compiling_is_announced_once_and_reading_the_cache_is_not(package, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_announces_compiling", True)
    package.restart().top()
    assert capsys.readouterr().err.count("Compiling") == 1
    progress.announce_compiling()
    package.restart().top()
    assert capsys.readouterr().err == ""
