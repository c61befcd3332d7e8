"""A run's folder is data: evaluate runs no code that this user has not named."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from support import DATA, ROOT

import aoi_gym
from aoi_gym.loading import load_named

MACHINE = (ROOT / "agents" / "machine.py").read_text()
# It stands for anyone's code, and only leaves a mark in the current folder.
MARKER = "open('ran', 'w').close()\n"
# Repairing at level 3, with a wear of 0.2, from one cycle.
COST = (6 + 3 / 0.2) / (1 + 3 / 0.2)


def train(model, folder):
    aoi_gym.train(model, lambda task: lambda seen: seen[:, 0] >= 3, steps=100, out=folder)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "run"
    train(load_named(f"{ROOT}/agents/machine.py:Machine")(), folder)
    return folder


@pytest.fixture(autouse=True)
def new_user(trained, tmp_path, tmp_path_factory, monkeypatch):
    """Has named no model, and has been sent the folder ``run``."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(trained, tmp_path / "run")
    yield
    for name in "theirs", "pack", "pack.theirs", "mine":
        sys.modules.pop(name, None)


def edit(file, change):
    content = json.loads(Path(file).read_text())
    change(content)
    Path(file).write_text(json.dumps(content))


def name_the_model(name, run="run"):
    edit(f"{run}/settings.json", lambda settings: settings["system"].update(model=name))


def write(file, text):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text(text)


def evaluated(cli, *arguments):
    code, out, err = cli("evaluate --json", *arguments)
    assert code == 0, err
    return json.loads(out)


@pytest.mark.parametrize(
    "name",
    [
        "run/theirs.py:Machine",
        "theirs.py:Machine",
        "run/../pack/theirs.py:Machine",
        "{folder}/theirs.py:Machine",
        "theirs:Machine",
        "pack.theirs:Machine",
        "pack.missing.deeper:Machine",
        "run.theirs:Machine",
        "this:Machine",
        "aoi_gym.__main__:Machine",
        "aoi_gym.models:Fading",
        "__main__:Machine",
        ".theirs:Machine",
        ":Machine",
        "nul\0.py:Machine",
        "x" * 5000 + ".py:Machine",
    ],
    ids=lambda name: ascii(name[:30]),
)
def test_a_model_that_was_never_named_is_not_imported(cli, tmp_path, name):
    for file in "theirs.py", "run/theirs.py", "pack/__init__.py", "pack/theirs.py":
        write(file, MARKER + MACHINE)
    name_the_model(name.format(folder=tmp_path))
    path_before = list(sys.path)

    result = evaluated(cli, "run")
    assert result["stored"] is True
    assert result["average_cost"] == pytest.approx(COST)
    aoi_gym.load_policy("run")
    assert not Path("ran").exists()
    assert not {"this", "theirs", "pack"} & sys.modules.keys()
    assert sys.path == path_before


@pytest.mark.filterwarnings("ignore:The model's file has changed")
@pytest.mark.parametrize("name", ["their files/theirs.py:Machine", "pack.theirs:Machine"])
def test_the_printed_flag_recomputes_and_is_needed_once(cli, name):
    write("pack/__init__.py", "")
    for file in "their files/theirs.py", "pack/theirs.py":
        write(file, MACHINE)
    name_the_model(name)
    edit("run/results.json", lambda results: results.update(average_cost=0.5))

    out = cli("evaluate run")[1]
    assert "Stored evaluation" in out
    assert "0.5000" in out
    stored = evaluated(cli, "run")
    assert out.splitlines()[-1].strip() == stored["recompute_with"]

    recomputed = evaluated(cli, "run", *shlex.split(stored["recompute_with"]))
    assert recomputed["stored"] is False
    assert recomputed["average_cost"] == pytest.approx(COST)
    assert stored.keys() == recomputed.keys() | {"recompute_with"}
    shutil.move("run", "moved")
    assert evaluated(cli, "moved") == recomputed


@pytest.mark.parametrize("flags", ["--set wear=0.5", "--age-cap 9", "--deadline 3", "--system s"])
def test_other_flags_need_the_model(cli, flags):
    write("theirs.py", MARKER + MACHINE)
    name_the_model("theirs.py:Machine")
    code, out, err = cli(f"evaluate run {flags}")
    assert (code, out) == (2, "")
    assert "--model theirs.py:Machine" in err
    assert not Path("ran").exists()


def test_a_model_trained_from_python_needs_no_flag(cli, tmp_path, monkeypatch):
    write("mine.py", MACHINE)
    monkeypatch.syspath_prepend(tmp_path)
    train(__import__("mine").Machine(), "own")
    # As in a new process, which finds the module in the current folder.
    del sys.modules["mine"]
    sys.path.remove(str(tmp_path))
    assert evaluated(cli, "own")["stored"] is False


@pytest.mark.parametrize("name", ["mine:Machine", "mine.py:Machine"])
def test_another_file_of_the_same_name_is_not_trusted(cli, tmp_path, monkeypatch, name):
    write("mine.py", MACHINE)
    write("archive/mine.py", MARKER + MACHINE)
    name_the_model(name)
    assert cli(f"solve --model {name}")[0] == 0
    assert evaluated(cli, "run")["stored"] is False
    monkeypatch.chdir("archive")
    assert evaluated(cli, "../run")["stored"] is True
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["mine:Machine", "pack.mine:Machine"])
def test_a_link_to_a_trusted_file_brings_no_other_code_with_it(cli, tmp_path, monkeypatch, name):
    write("mine.py", MACHINE)
    assert cli("solve --model mine.py:Machine")[0] == 0
    name_the_model(name)
    write("archive/pack/__init__.py", MARKER)
    for link in "archive/mine.py", "archive/pack/mine.py":
        Path(link).symlink_to(tmp_path / "mine.py")
    monkeypatch.chdir("archive")
    assert evaluated(cli, "../run")["stored"] is True
    assert not Path("ran").exists()


@pytest.mark.filterwarnings("ignore:The model's file has changed", "ignore:'import colorsys'")
@pytest.mark.parametrize("name", ["mine.py:Machine", "mine:Machine"])
def test_a_file_beside_a_trusted_one_hides_no_library(cli, monkeypatch, name):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    write("colorsys.py", MARKER)
    write("mine.py", f"import colorsys\n{MACHINE}")
    name_the_model(name)
    assert evaluated(cli, "run", "--model", name)["stored"] is False
    assert not Path("ran").exists()


def test_a_record_under_the_current_folder_does_not_count(cli, tmp_path, monkeypatch):
    write("theirs.py", MACHINE)
    name_the_model("theirs.py:Machine")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    evaluated(cli, "run", "--model", "theirs.py:Machine")
    monkeypatch.setenv("XDG_STATE_HOME", "state")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert evaluated(cli, "run")["stored"] is True
    evaluated(cli, "run", "--model", "theirs.py:Machine")
    (entry,) = Path("home/.local/state/aoi-gym/models").iterdir()
    assert entry.read_text() == f"{tmp_path / 'theirs.py'}\n"


def test_a_state_folder_that_cannot_be_written_stops_nothing(cli, tmp_path, monkeypatch):
    write("mine.py", MACHINE)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "mine.py"))
    with pytest.warns(aoi_gym.AoIWarning, match="will need --model: set XDG_STATE_HOME"):
        train(load_named("mine.py:Machine")(), "own")
    assert evaluated(cli, "own", "--model", "mine.py:Machine")["stored"] is False
    assert evaluated(cli, "own")["stored"] is True


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("a; b $(c) 'd'.py:Machine", "a; b $(c) 'd'.py:Machine"),
        ("a\x1b[2J.py:Machine", "FILE.py:Machine"),
        ("a\nb.py:\x9bM", "FILE.py:Class"),
        ("a\u202eb.py:Machine", "FILE.py:Machine"),
        ("__main__:Machine", "FILE.py:Machine"),
        ("a:make.<locals>.Machine", "FILE.py:Machine"),
    ],
)
def test_stored_text_reaches_neither_the_shell_nor_the_terminal(cli, name, printed):
    name_the_model(name)
    edit("run/results.json", lambda results: results["baselines"][0].update(policy="\x1b[2J"))
    edit("run/results.json", lambda results: results.update(doubt="\x1b[2J"))
    out = cli("evaluate run")[1]
    assert shlex.split(out.splitlines()[-1]) == ["--model", printed]
    assert out.replace("\n", "").isprintable()


def test_a_run_with_no_results_names_the_flag(cli):
    Path("run/results.json").unlink()
    code, _, err = cli("evaluate run")
    assert code == 2
    assert f"--model {ROOT}/agents/machine.py:Machine" in err


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("results", lambda content: content.pop("gap")),
        ("results", lambda content: content.update(average_cost="low")),
        ("results", lambda content: content.update(baselines=[3])),
        ("settings", lambda content: content.update(columns=3)),
        ("settings", lambda content: content["system"].update(model=["theirs:Machine"])),
        ("settings", lambda content: content["system"].update(attributes=[])),
    ],
)
def test_a_damaged_file_is_named(cli, file, change):
    edit(f"run/{file}.json", change)
    code, out, err = cli("evaluate run")
    assert (code, out) == (2, "")
    assert f"{file}.json is damaged" in err


def test_the_agents_name_imports_nothing(cli):
    write("theirs.py", MARKER)
    edit("run/settings.json", lambda settings: settings.update(agent="theirs.py:train"))
    assert not evaluated(cli, "run", "--model", f"{ROOT}/agents/machine.py:Machine")["stored"]
    assert not Path("ran").exists()


def test_a_benchmarks_report_imports_nothing(cli):
    write("theirs.py", MARKER)
    shutil.copytree(DATA / "v2" / "bench", "bench")

    def name_their_code(record):
        record["agent"] = "theirs.py:train"
        record["system"] |= {"model": "theirs.py:Machine", "source": "0"}

    for file in Path("bench/results").iterdir():
        edit(file, name_their_code)
    assert cli("bench --report --out bench")[0] == 0
    assert not Path("ran").exists()
