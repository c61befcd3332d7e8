"""baselines/reference_results.py, on a group of two runs."""

import runpy
from dataclasses import replace
from pathlib import Path

from support import ROOT

from aoi_gym import System
from aoi_gym.bench import records
from aoi_gym.learn.agents import registry


def test_a_revision_is_replaced_only_when_all_its_runs_are_done(tmp_path, monkeypatch, jobs_run):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "baselines")
    script = runpy.run_path(ROOT / "baselines/reference_results.py")
    problems = {"s": System(0.4, 0.4, 1, 30)}
    script["PARTS"][:] = [script["Part"]("paper", problems, ["tabular"], n, 1) for n in (100, 200)]
    folder = Path("runs/reference/paper")

    def train_and_fold(revision, budgets):
        spec = replace(registry.BUILT_IN["tabular"], revision=revision)
        monkeypatch.setitem(registry.BUILT_IN, "tabular", spec)
        assert script["train"](["paper"], ["tabular"], budgets, workers=1) == 0
        script["fold"]("paper")
        return [record["code"] for record in records.read_collection(folder)]

    assert train_and_fold(1, None) == ["revision 1"] * 2
    assert train_and_fold(1, None) == ["revision 1"] * 2
    assert len(jobs_run) == 2

    assert train_and_fold(2, [100]) == ["revision 1"] * 2
    assert train_and_fold(2, None) == ["revision 2"] * 2
    assert len(jobs_run) == 4
    assert list(folder.glob("results/*")) == []
