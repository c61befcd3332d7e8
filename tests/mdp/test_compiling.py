import importlib
import sys

import pytest
from numba.extending import is_jitted

from aoi_gym.traces import pipelining
from aoi_gym.two_way.dynamics import batch, slot, transitions

PART = "from aoi_gym.mdp.compiling import inlined\n{}\n@inlined\ndef {}():\n    return {}\n"
TOP = """from aoi_gym.mdp.compiling import kernel
from edited_middle import middle
from edited_constants import OFFSET
@kernel
def top():
    return middle() + OFFSET
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports a kernel afresh and calls it: (its answer, whether it came from the cache)."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited_top.py").write_text(TOP)
    middle = PART.format("from edited_bottom import bottom", "middle", "10 * bottom()")
    (tmp_path / "edited_middle.py").write_text(middle)

    def run(bottom, offset):
        (tmp_path / "edited_bottom.py").write_text(PART.format("", "bottom", bottom))
        (tmp_path / "edited_constants.py").write_text(f"OFFSET = {offset}")
        importlib.invalidate_caches()
        top = importlib.import_module("edited_top").top
        answer = top(), bool(top.stats.cache_hits)
        for name in "top", "middle", "bottom", "constants":
            del sys.modules[f"edited_{name}"]
        return answer

    return run


def test_the_cache_notices_an_edit_to_an_inlined_file_or_a_constant(run):
    assert run(1, 0) == (10, False)
    assert run(1, 0) == (10, True)
    assert run(2, 0) == (20, False)
    assert run(2, 5) == (25, False)


@pytest.mark.parametrize("module", [batch, transitions, pipelining])
def test_every_kernel_that_plays_a_slot_is_cached_under_the_slots_source(
    module, tmp_path, monkeypatch
):
    def names():
        spec = importlib.util.find_spec(module.__name__)
        fresh = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(fresh)
        compiled = [*filter(is_jitted, vars(fresh).values())]
        compiled += [fresh._stepper(None, 0)] if module is batch else []
        return {each.py_func.__qualname__ for each in compiled if each.stats.cache_path}

    before = names()
    (tmp_path / "slot.py").write_text("# edited")
    monkeypatch.setattr(slot, "__file__", str(tmp_path / "slot.py"))
    assert before and not before & names()
