import csv
import json
import re
import runpy
import subprocess
import sys
import warnings

import pytest
from support import DATA, ROOT

from aoi_gym import build_mdp, errors, load_system
from aoi_gym.loading import load_named

RATES = "--gamma 0.4 --mu 0.4"
MACHINE = ROOT / "agents" / "machine.py"
TRACE = ROOT / "docs" / "synthetic_trace.csv"


def test_solve_prints_one_json_object_and_warns_on_standard_error(cli):
    with warnings.catch_warnings(action="always"):
        code, out, err = cli("solve --packets 2 --gamma 0.4 --mu 0.1 --age-cap 50 --json")
    printed = json.loads(out)
    assert (code, printed["thresholds"]) == (0, {"0": 7, "1": None})
    assert printed["average_cost"] == pytest.approx(18.81129347)
    assert err.startswith("warning: The age cap of 50 hides")


def test_solve_prints_the_local_rule_and_labels_a_bound(cli):
    out = cli(f"solve {RATES} --packets 2 --information local")[1]
    assert "w(0) = 5, w(1) = 4, w(2) = 3, w(3) = 2, and w(u) = 0 for u ≥ 4" in out
    assert "lower bound" in cli(f"solve {RATES} --packets 3 --information local")[1]


def test_solve_prints_the_bounds_of_a_tiny_optimum(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    tiny = MACHINE.read_text().replace("6.0", "6e-13").replace("),), level", "),), level * 1e-13")
    (tmp_path / "tiny.py").write_text(tiny)
    out = cli("solve --model tiny.py:Machine --method rvi")[1]
    lower, upper = map(float, re.search(r"between (\S+) and (\S+)\.$", out).groups())
    # It is best to repair at level 2: a cycle takes 1 + 2/0.2 steps, and costs 6 + 1/0.2.
    assert 0 <= lower <= 1e-13 <= upper < 1e-12


def test_each_command_enumerates_a_users_model_once(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    # An agent that plays no step, so that only an enumeration comes to level 8.
    counted = MACHINE.read_text().replace(
        "(level,) = state", "(level,) = state; CALLS.append(state)"
    )
    agent = "\nCALLS = []\ndef agent(task): return lambda seen: seen[:, 0] >= 3\n"
    (tmp_path / "counted.py").write_text(counted + agent)
    calls = load_named("counted.py:CALLS")
    build_mdp(load_named("counted.py:Machine")())
    one_enumeration = calls.count((8,))
    assert one_enumeration > 0
    for line in (
        "solve --model counted.py:Machine",
        "train --model counted.py:Machine --agent counted.py:agent --out run",
        "evaluate run",
        "evaluate run --json --model counted.py:Machine",
    ):
        calls.clear()
        assert cli(line)[0] == 0
        assert calls.count((8,)) == one_enumeration, line


@pytest.mark.slow
def test_train_then_evaluate(cli):
    code, out, err = cli(f"train {RATES} --packets 2 --agent tabular --steps 20000 --out r")
    assert code == 0
    assert "age cap of 20" in err
    for phrase in "optimum", "Zero-Wait-1", "Zero-Wait-2", "Wait-1 (β", "keeps to these ages in":
        assert phrase in out
    own = json.loads(cli("evaluate r --json --deadline 8")[1])
    other = json.loads(cli("evaluate r --json --deadline 8 --mu 0.8")[1])
    assert f"{own['average_age']:.4f}" in out
    assert other["system"]["mu"] == 0.8
    assert 0 < other["deadline_probability"] < own["deadline_probability"] < 1


@pytest.mark.slow
def test_fit_writes_a_system_that_the_other_commands_take(cli, tmp_path):
    printed = json.loads(cli("fit --out link.json --slot 5ms --json", TRACE)[1])
    delays = sorted(float(line.split(",")[1]) for line in TRACE.read_text().splitlines()[2:])
    assert (printed["samples"], printed["lost"], printed["slot_ms"]) == (1000, 0, 5)
    assert printed["median_ms"] == pytest.approx((delays[499] + delays[500]) / 2)
    assert (
        json.loads(cli("solve --system link.json --json")[1])["average_age"]
        == printed["average_age"]
    )
    assert (tmp_path / "link.fit.png").exists()
    out = cli("fit --out link.json --request-cost 2 --details", TRACE)[1]
    assert "wait until the age reaches" in out
    assert load_system("link.json").request_cost == 2


def test_fit_replaces_no_other_file(cli, tmp_path):
    (tmp_path / "t.txt").write_text("5\n7\n6\n")
    assert cli("fit t.txt --out t.txt")[0] == 2
    assert (tmp_path / "t.txt").read_text() == "5\n7\n6\n"


@pytest.mark.slow
def test_paper(cli, tmp_path, monkeypatch):
    code, out, _ = cli("paper --out runs/paper --json")
    folder = tmp_path / "runs/paper"
    failing = [claim["claim"] for claim in json.loads(out)["claims"] if not claim["holds"]]
    assert (code, [name[:11] for name in failing]) == (0, ["Corollary 1", "Corollary 2"])
    assert all("as printed" in name for name in failing)
    figures = {path.stem for path in folder.glob("*.png")}
    assert len(figures) == 9
    assert figures < {path.stem for path in folder.glob("*.csv")}
    rows = csv.DictReader((folder / "action_with_one_update.csv").read_text().splitlines())
    sends = [r["age"] for r in rows if (r["gamma"], r["mu"], r["send"]) == ("0.7", "0.2", "1")]
    assert sends[0] == "21"

    # The script that makes the manual's images would compute the same figures again.
    monkeypatch.setattr("aoi_gym.report.paper.reproduce", lambda folder, on_written: [])
    runpy.run_path(str(ROOT / "baselines/paper_figures.py"))
    made = {path.name for path in (tmp_path / "docs/images").iterdir()}
    assert len(made) == 5
    assert made < {path.name for path in (ROOT / "docs/images").iterdir()}


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("solve --gamma 0 --mu 0.4", "gamma is 0.0"),
        ("solve --gamma 0.4 --mu nan", "mu is nan"),
        ("solve --gamma fast --mu 0.4", "'fast'"),
        ("solve --mu 0.4", "--gamma is missing"),
        (f"solve {RATES} --age-cap 0", "age_cap is 0"),
        (f"solve {RATES} --packets 0", "packets is 0"),
        (f"solve {RATES} --packets 5 --age-cap 500 --method rvi", "limit"),
        (f"solve {RATES} --penalty exp:2", "too fast"),
        (f"solve {RATES} --gama 1", "--gama"),
        ("solve --system nowhere.json", "nowhere.json"),
        ("train --scenario nope", "'nope'"),
        (f"train {RATES} --agent sarsa", "'sarsa'"),
        (f"train {RATES} --agent nowhere:train", "'nowhere:train'"),
        (f"train {RATES} --steps 0", "steps is 0"),
        (f"train {RATES} --seed -1", "seed is -1"),
        ("evaluate nowhere", "not a run folder"),
        (f"evaluate {DATA}/v1/table --packets 3", "keep K"),
        ("bench --steps lots", "'lots'"),
        ("bench --seeds 0", "--seeds is 0"),
        ("fit nowhere.csv", "nowhere.csv"),
        (f"fit {TRACE} --slot 5", "as in 5ms"),
        (f"fit {TRACE} --interval 0s", "--interval"),
        (f"fit {TRACE} --unit days", "'days'"),
        (f"fit {TRACE} --column lag", "'rtt_ms'"),
        (f"fit {TRACE} --where host", "COLUMN=VALUE"),
        (f"fit {TRACE} --where host=a", "no column 'host'"),
        (f"fit {TRACE} --mu 0.5", "--mu"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, tmp_path, line, named):
    code, out, err = cli(line)
    assert (code, out, err.count("\n"), list(tmp_path.iterdir())) == (2, "", 1, [])
    assert named in err


@pytest.mark.parametrize(
    ("line", "extra"), [(f"train {RATES}", "train"), ("lab", "lab"), ("speed", "peers")]
)
def test_a_missing_extra_gets_one_line(cli, monkeypatch, line, extra):
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    code, _, err = cli(line)
    assert (code, err.count("\n")) == (2, 1)
    assert f'pip install ".[{extra}]"' in err


@pytest.mark.slow
def test_imports_stay_light():
    code = """
import sys, aoi_gym.cli
assert not {"numba", "scipy", "torch", "matplotlib"} & sys.modules.keys()
[getattr(aoi_gym, name) for name in aoi_gym.__all__]
aoi_gym.cli.main("solve --gamma 0.4 --mu 0.4".split())
assert not {"torch", "matplotlib"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b""


QUEUE = """
{first_line}
from dataclasses import dataclass
import aoi_gym

@dataclass(frozen=True)
class Queue(aoi_gym.Model):
    size: int = 4
    batches: tuple[int, ...] | None = (0, 1)
    price: float = 3
    actions = ("wait", "serve")

    def start(self):
        return 0

    def step(self, length, action, chance):
        left = max(length - self.batches[action], 0)
        return range(self.size + 1)[: left + chance.flip(0.4) + 1][-1], length + action * self.price
"""


@pytest.mark.slow
@pytest.mark.parametrize("first_line", ["", "from __future__ import annotations"])
def test_a_field_of_type_int_takes_whole_numbers_only(cli, tmp_path, first_line):
    (tmp_path / "line.py").write_text(QUEUE.format(first_line=first_line))
    model = "--model line.py:Queue"
    assert cli(f"train {model} --agent tabular --steps 500 --out run")[0] == 0
    for line, value in (
        (f"solve {model} --set size=4.5", "size is 4.5"),
        (f"solve {model} --set batches=0,1.5", "batches[1] is 1.5"),
        (f"solve {model} --vary size=1:4:3", "size is 2.5"),
        ("evaluate run --set size=4.5", "size is 4.5"),
        (f"evaluate run {model} --set size=4.5", "size is 4.5"),
    ):
        code, _, err = cli(line)
        assert (code, f"{value}: give a whole number" in err) == (2, True)
    # Serving each arrival at once costs 1 + price, in the 40% of the steps that follow one.
    solved = json.loads(cli(f"solve {model} --set size=1e1 --set price=2.5 --json")[1])
    assert solved["average_cost"] == pytest.approx(0.4 * 3.5)
