"""A path that cannot be written is refused before the work."""

import os
from pathlib import Path

import pytest

import aoi_gym
import aoi_gym.learn.train  # It must not be first imported while one of its imports is patched.
from aoi_gym.files import check_writable

RATES = "--gamma 0.4 --mu 0.4"
SYSTEM = aoi_gym.System(0.4, 0.4, age_cap=20)
# Each command, the function that starts its work, and a file that it writes with --out out.
COMMANDS = [
    (f"solve {RATES} --vary mu=0.2,0.4", "report.sweep._Runner.row", "out/sweep.pdf"),
    (
        f"train {RATES} --age-cap 20 --agent tabular",
        "learn.loop.make_settings",
        "out/settings.json",
    ),
    ("fit trace.csv", "traces.reading.read_trace", "out.fit.png"),
    ("paper", "report.paper.FIGURES", "out/claims.md"),
    ("animate", "report.animation.animate_optimum", "out"),
    ("mark notebook.py", "teach.submissions.notebooks_in", "out"),
]


@pytest.mark.parametrize(("line", "work", "written"), COMMANDS)
def test_a_command_refuses_before_its_work(cli, monkeypatch, line, work, written):
    monkeypatch.setattr(f"aoi_gym.{work}", [None] if work.endswith("FIGURES") else None)
    Path("file").touch()
    Path(written).mkdir(parents=True)
    for out, reason in ("file/out", "file is not a folder"), ("out", "it is a folder"):
        code, text, errors = cli(line, "--out", out)
        assert (code, text) == (2, "")
        assert errors.splitlines()[-1].startswith(f"error: {out}")
        assert errors.endswith(f" cannot be written ({reason}): give another path.\n")


def test_lessons_names_the_path(cli):
    Path("file").touch()
    assert "cannot be written (file is not a folder)" in cli("lessons --out file")[2]


@pytest.mark.parametrize(
    "write",
    [
        lambda path: aoi_gym.sweep(SYSTEM, {"mu": [0.2]}, out=path),
        lambda path: aoi_gym.train(SYSTEM, "tabular", out=path),
        lambda path: aoi_gym.save_system(SYSTEM, path),
    ],
    ids=["sweep", "train", "save_system"],
)
def test_a_function_raises_an_input_error(tmp_path, monkeypatch, write):
    monkeypatch.setattr("aoi_gym.learn.train.make_settings", None)
    (tmp_path / "file").touch()
    with pytest.raises(aoi_gym.InputError, match=r"out.* cannot be written") as caught:
        write(tmp_path / "file" / "out")
    assert isinstance(caught.value, OSError)


def test_the_check_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "file", tmp_path / "new" / "folder" / "file")
    assert not any(tmp_path.iterdir())


def test_the_check_finds_other_faults(tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError(13, "Permission denied")

    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("nowhere")
    # Nothing is denied to root, who may be running this.
    monkeypatch.setattr(Path, "touch", refuse)
    reasons = {"pipe": "not a regular file", "link/file": "not a folder", "file": "denied"}
    for name, reason in reasons.items():
        with pytest.raises(aoi_gym.InputError, match=reason):
            check_writable(tmp_path / name)
