import ast
import re
import runpy
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

import aoi_gym
from aoi_gym import closed_form
from aoi_gym.teach import solution
from aoi_gym.teach.checking import Verdict
from aoi_gym.teach.exercises import EXERCISES
from aoi_gym.teach.notebooks import LESSONS, Cell, cells_of, for_marimo, write_lessons


def exercise_in(text):
    return "".join(re.findall(r'^check\("(.*?)"', text, re.MULTILINE))


def solved(text):
    """An exercise's cell with its solution pasted in, as a notebook shows that."""
    return f"{solution(exercise_in(text))!r}\n\n{text.splitlines()[-1]}"


def test_each_exercise_is_in_its_lesson_and_lessons_use_public_names():
    exercises = []
    for lesson in LESSONS:
        codes = [cell.text for cell in cells_of(lesson) if cell.is_code]
        exercises += filter(None, map(exercise_in, codes))
        assert re.search(r"^(diagram|show_\w+)\(", codes[1], re.MULTILINE)
        for node in ast.walk(ast.parse("\n".join(codes))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "aoi_gym":
                assert node.attr in aoi_gym.__all__
            if isinstance(node, ast.ImportFrom) and node.module.startswith("aoi_gym"):
                assert node.module in ("aoi_gym.teach", "aoi_gym.teach.discounting")
    assert exercises == list(EXERCISES)


@pytest.mark.slow
@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.stem)
def test_a_lesson_runs_in_marimo_with_its_solutions_pasted_in(lesson, tmp_path):
    cells = [
        Cell(True, solved(cell.text)) if exercise_in(cell.text) else cell
        for cell in cells_of(lesson)
    ]
    (tmp_path / "lesson.py").write_text(for_marimo(cells), encoding="utf-8")
    outputs, _ = runpy.run_path(str(tmp_path / "lesson.py"))["app"].run()
    verdicts = [output.message for output in outputs if isinstance(output, Verdict)]
    assert verdicts == ["Right."] * lesson.read_text(encoding="utf-8").count('\ncheck("')
    if lesson.stem == "lesson_8_cliff":
        # The lesson's text says how these four compare.
        (table,) = [output.table for output in outputs if hasattr(output, "table")]
        returns = {row[0]: float(row[1].replace("−", "-")) for row in table.rows}
        assert returns["Q-learning, greedy"] == -13 > returns["SARSA, greedy"] >= -17
        assert returns["Q-learning, exploring"] < 1.5 * returns["SARSA, exploring"]


def test_the_command_writes_valid_jupyter_notebooks_and_replaces_none(cli, tmp_path):
    assert cli("lessons --jupyter")[0] == 0
    assert "may hold someone's answers" in cli("lessons --jupyter")[2]
    paths = sorted((tmp_path / "lessons").glob("*.ipynb"))
    assert len(paths) == len(LESSONS) == 8
    for path in paths:
        assert "marimo" not in path.read_text(encoding="utf-8")
        nbformat.validate(nbformat.read(path, 4))


def run_in_jupyter(paths):
    """The notebooks' code cells, with their outputs. They share a kernel, slow to start."""
    cells = []
    for path in paths:
        notebook = nbformat.read(path, 4)
        # The reset keeps the lessons apart.
        cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
    notebook.cells = cells
    client = NotebookClient(notebook, kernel_name=notebook.metadata.kernelspec.name)
    client.create_kernel_manager().ip = "127.0.0.1"
    client.execute(cleanup_kc=True)
    return [cell for cell in cells if cell.cell_type == "code"]


@pytest.mark.slow
def test_the_untouched_lessons_run_in_a_jupyter_kernel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    printed = ""
    for cell in run_in_jupyter(write_lessons(tmp_path, jupyter=True)):
        assert [output.text for output in cell.outputs if output.get("name") == "stderr"] == []
        printed += "".join(output.get("text", "") for output in cell.outputs)
        shown = [output.data for output in cell.outputs if "data" in output]
        if exercise_in(cell.source):
            assert [formats["text/plain"] for formats in shown] == ["Not answered yet."]
        if re.search(r"^(diagram|plot|show_\w+)\(.*\)$", cell.source, re.MULTILINE):
            assert ["image/png" in formats for formats in shown] == [True]

    # The bids of lesson 6 are those of Kadota and others' formula, w p h (h + (2 − p) / p) / 2.
    bids = re.findall(r"source 0 bids (\S+)\. ", printed)
    assert bids == [f"{3.6 * age * (age + 1.1 / 0.9) / 2:.1f}" for age in (1, 2, 3, 4)]

    # Lesson 4 goes on to say that an agent ends a step or two off, and loses little by it. So its
    # seeded agent must do that, and the loss that it prints must be that of Theorem 4.
    assert "The agent sends from age 7, and the optimum from age 8." in printed
    (loss,) = re.findall(r"It missed the optimum. That adds (\S+)% to the age", printed)
    expected_loss = closed_form.wait_1(1, 0.1, beta=7) / closed_form.wait_1(1, 0.1, beta=8) - 1
    assert float(loss) == pytest.approx(100 * expected_loss, abs=0.005)


@pytest.mark.parametrize(("beta", "verdict"), [(8, "It found the optimum"), (9, "It missed")])
def test_lesson_4_says_whether_a_policy_is_optimal(beta, verdict, capsys):
    (cell,) = [cell for cell in cells_of(LESSONS[3]) if "It found the optimum" in cell.text]
    system = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
    policy = aoi_gym.policies.wait_1(system, beta)
    run = SimpleNamespace(policy=policy, result=aoi_gym.evaluate(system, policy))
    exec(cell.text, {"aoi_gym": aoi_gym, "system": system, "run": run, "show_policy": print})
    assert verdict in capsys.readouterr().out
