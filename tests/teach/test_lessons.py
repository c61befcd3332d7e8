import ast
import re
import runpy

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import aoi_gym
from aoi_gym.teach import check, compare, marking, show_policy, solution
from aoi_gym.teach.exercises import EXERCISES, Verdict
from aoi_gym.teach.notebooks import LESSONS, Cell, cells_of, for_marimo


def solar(old, new):
    """The solution to 5.1 with one mistake."""
    assert old in solution("5.1")
    names = {"np": np, "aoi_gym": aoi_gym}
    exec(solution("5.1").replace(old, new), names)
    return names["answer"]


WRONG = {
    "1.1": 7,
    "1.2": lambda seen: seen[:, 0] >= 3,
    "2.1": 10 * 2 * 2 * 11,
    "2.2": lambda mdp, values: np.minimum(*(matrix @ values for matrix in mdp.transitions)),
    "3.1": lambda seen: seen[:, 0] >= 5,
    "3.2": 0.78,
    "4.1": lambda q, reward, gain, best, step: q + step * (reward + best - q),
    "4.2": 0.99,
    "5.1": solar("flip(0.8)", "flip(0.7)"),
    "5.2": 1,
    "5.3": lambda seen: seen[:, 0] >= 2,
    "6.1": lambda h: np.argmax(np.array([3.6, 0.6, 0.3]) * h * (h + 2), axis=1),
    "6.2": 0.011,
}


def exercise_in(text):
    return "".join(re.findall(r'^check\("(.*?)"', text, re.MULTILINE))


def solved(text):
    """An exercise's cell with its solution pasted in, as a notebook shows that."""
    return f"{solution(exercise_in(text))!r}\n\n{text.splitlines()[-1]}"


@pytest.mark.parametrize("exercise", EXERCISES)
def test_a_wrong_answer_gets_a_hint_and_none_gets_none(exercise):
    for wrong in WRONG[exercise], "nonsense", np.arange(3):
        verdict = check(exercise, wrong)
        assert not verdict
        assert EXERCISES[exercise].hint in verdict.message
    assert "raised" not in check(exercise, WRONG[exercise]).message
    assert repr(check(exercise, None)) == "Not answered yet."


@pytest.mark.parametrize("exercise", [name for name in EXERCISES if name < "5"])
def test_a_released_solution_stands_alone_and_still_sets_answer(exercise):
    names = {"np": np, "aoi_gym": aoi_gym}
    exec(solution(exercise), names)
    assert names["answer"] is names[f"answer_{exercise.replace('.', '_')}"]
    assert check(exercise, names["answer"])


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("return (1, 0)", "return (1, 3)", "should start at"),
        ("energy > 0", "energy > 1", "(2, 1), what is allowed should be: idle and send"),
        ("(0.2), 3)", "(0.2), 2)", "From (3, 2) by idle, your next states are {(4, 2): 1.0}"),
        ("energy), age", "energy), age + action", "by send, your mean cost is 2.4, and not 1.4"),
    ],
)
def test_a_wrong_model_is_told_its_first_difference(old, new, said):
    assert said in check("5.1", solar(old, new)).message


def test_the_solar_threshold_is_that_of_plain_value_iteration():
    ages, values = np.arange(1, 41), np.zeros((40, 4))
    older = np.minimum(ages, 39)
    for _ in range(1500):
        after = ages[:, None] + 0.8 * values + 0.2 * values[:, [1, 2, 3, 3]]
        idle, send = after[older], 0.8 * after[0, :3] + 0.2 * after[older, :3]
        values = np.column_stack([idle[:, 0], np.minimum(idle[:, 1:], send)])
    assert marking.solar_threshold() == ages[send[:, 0] < idle[:, 1]].min() > 2


def test_each_exercise_is_in_its_lesson_and_lessons_use_public_names():
    found = []
    for lesson in LESSONS:
        codes = [cell.text for cell in cells_of(lesson) if cell.is_code]
        found += filter(None, map(exercise_in, codes))
        assert codes[1].startswith("diagram(")
        for node in ast.walk(ast.parse("\n".join(codes))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "aoi_gym":
                assert node.attr in aoi_gym.__all__
            if isinstance(node, ast.ImportFrom) and node.module.startswith("aoi_gym"):
                assert node.module in ("aoi_gym.teach", "aoi_gym.teach.discounting")
    assert found == list(EXERCISES)


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.stem)
def test_a_lesson_runs_in_marimo_with_its_solutions_pasted_in(lesson, tmp_path):
    cells = [
        Cell(True, solved(cell.text)) if exercise_in(cell.text) else cell
        for cell in cells_of(lesson)
    ]
    (tmp_path / "lesson.py").write_text(for_marimo(cells), encoding="utf-8")
    outputs, _ = runpy.run_path(str(tmp_path / "lesson.py"))["app"].run()
    verdicts = [each.message for each in outputs if isinstance(each, Verdict)]
    assert verdicts == ["Right."] * lesson.read_text(encoding="utf-8").count('check("')


def test_the_untouched_lessons_run_in_a_jupyter_kernel(cli, tmp_path, monkeypatch):
    assert cli("lessons --jupyter")[0] == 0
    assert "may hold someone's answers" in cli("lessons --jupyter")[2]
    files = sorted((tmp_path / "lessons").glob("*.ipynb"))
    assert len(files) == len(LESSONS) == 6
    cells = []
    for file in files:
        assert "marimo" not in file.read_text(encoding="utf-8")
        notebook = nbformat.read(file, 4)
        nbformat.validate(notebook)
        # One kernel for all saves its start, and the reset keeps the lessons apart.
        cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
    notebook.cells = cells
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    client = NotebookClient(notebook, kernel_name=notebook.metadata.kernelspec.name)
    client.create_kernel_manager().ip = "127.0.0.1"
    client.execute(cleanup_kc=True)

    printed = ""
    for cell in (cell for cell in cells if cell.cell_type == "code"):
        assert not [each.text for each in cell.outputs if each.get("name") == "stderr"]
        printed += "".join(each.get("text", "") for each in cell.outputs)
        shown = [each.data for each in cell.outputs if "data" in each]
        if exercise_in(cell.source):
            assert [each["text/plain"] for each in shown] == ["Not answered yet."]
        if re.search(r"^(diagram|plot|show_policy)\(", cell.source, re.MULTILINE):
            assert ["image/png" in each for each in shown] == [True]
    bids = re.findall(r"solver (\S+), formula (\S+)", printed)
    assert np.array(bids, float) == pytest.approx(np.c_[[4, 22.8, 56], [4, 22.8, 56]], abs=0.011)
    learned, optimal = re.findall(r"agent sends from age (\w+), .* age (\w+)", printed)[0]
    assert learned == optimal or "It missed the optimum" in printed


def test_a_table_keeps_a_name_as_text():
    shown = compare(aoi_gym.System(1, 0.5), {"<b>mine": lambda seen: seen[:, 0] > 2})
    assert "&lt;b&gt;mine" in shown._repr_html_()


@pytest.mark.parametrize(
    "fields",
    [
        {"gamma": 1, "mu": 1, "packets": 3, "age_cap": 1},
        {"gamma": 0.4, "mu": 0.4, "packets": 2, "information": "local"},
        {"gamma": 0.5, "update_delay": [0.5, 0, 0.5], "packets": 2},
    ],
)
def test_the_policy_of_an_unusual_system_can_be_shown(fields):
    assert show_policy(aoi_gym.System(**fields)).content.startswith(b"\x89PNG")
