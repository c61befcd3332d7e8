"""What the Makefile would install. Nothing is downloaded."""

import os
import subprocess

import pytest
from packaging.requirements import Requirement
from support import ROOT


def installs(*arguments):
    """The pip commands that make would run."""
    environment = os.environ | {"MAKEFLAGS": "", "TORCH_INDEX": ""}
    command = ["make", "--dry-run", "--always-make", *arguments]
    lines = subprocess.check_output(command, cwd=ROOT, env=environment, text=True).splitlines()
    return [line for line in lines if "pip install" in line]


@pytest.mark.parametrize("target", ["demo", "pytest", "test-lowest", "test-examples"])
def test_pip_shows_its_progress_and_only_torch_comes_from_the_given_index(target):
    (usual,) = installs(target)
    assert " -c " in usual and "--quiet" not in usual and "--index-url" not in usual
    torch, rest = installs(target, "TORCH_INDEX=file:///wheels")
    assert torch.endswith("--no-deps --index-url file:///wheels -c constraints.txt torch")
    assert rest == usual


def test_the_manual_needs_no_torch():
    assert installs("docs", "TORCH_INDEX=file:///wheels") == installs("docs")


def test_all_pins_hold_where_the_tests_run_and_none_that_lacks_a_wheel_elsewhere():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if line and not line.startswith("#")]

    def left_to_pip(platform, python):
        where = {"sys_platform": platform, "python_version": python}
        return {pin.name for pin in pins if pin.marker and not pin.marker.evaluate(where)}

    assert left_to_pip("linux", "3.11") == set()
    assert left_to_pip("linux", "3.15") >= {"numpy", "scipy", "torch"}
    assert "torch" in left_to_pip("darwin", "3.11")
