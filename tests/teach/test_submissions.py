import csv
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import ROOT

from aoi_gym.teach import submissions
from aoi_gym.teach.notebooks import LESSONS, Cell, cells_of, for_jupyter, for_marimo

NOTEBOOKS = ROOT / "tests" / "data" / "notebooks"
RIGHT_POLICY = "def answer_1_2(observations):\n    return observations[:, 0] >= 4"


def hand_in(path, *codes):
    convert = for_jupyter if path.endswith(".ipynb") else for_marimo
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    cells = [*cells_of(LESSONS[0])[:2], *(Cell(True, code) for code in codes)]
    Path(path).write_text(convert(cells), encoding="utf-8")


@pytest.mark.slow
def test_students_get_the_marks_that_they_saw(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    endless = NOTEBOOKS / "endless_last_cell.ipynb"
    others = sorted(set(NOTEBOOKS.iterdir()) - {endless})
    assert len(others) == 7
    # The endless one mostly sleeps, so it runs beside the others.
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(submissions.mark, endless, 12)
        marks = {file.stem: submissions.mark(file, 300) for file in others}
        marks[endless.stem] = waiting.result()

    for name, each in marks.items():
        answers_both = name not in ("plot_shown", "private_name", "slider")
        assert each.right == {"1.1": answers_both, "1.2": True}, name
    assert {name: each.problems for name, each in marks.items() if each.problems} == {
        "draft_runs_again": ["Code cell 6 raised NameError (name 'agse' is not defined)."],
        "endless_last_cell": [
            "Code cell 8 was stopped after 12 s. If it is only slow, raise --timeout."
        ],
    }


@pytest.mark.slow
def test_a_class_is_marked_and_one_mistake_costs_no_other_mark(cli):
    hand_in(
        "class/a/one.ipynb",
        "open('litter', 'w'); exit(); check('1.1', 0)",
        "import os; os._exit(1)",
        "%%time\nanswer_1_1 = 8\ncheck('1.1', answer_1_1)",
        "check('1.1', 3)",
        RIGHT_POLICY,
    )
    hand_in("class/a/.ipynb_checkpoints/one.ipynb", "answer_1_1 = 0")
    # All the forms in which marimo saves a cell.
    Path("class/b.py").write_text(
        "import marimo\napp = marimo.App()\n"
        "with app.setup:\n    low = 4\n"
        "@app.function\ndef answer_1_2(seen):\n    return seen[:, 0] >= low\n"
        "app._unparsable_cell(r'''half = (''', name='_')\n"
        "@app.cell\ndef _():\n    answer_1_1 = typo\n"
        "if __name__ == '__main__':\n    app.run()\n"
    )
    Path("class/=c.ipynb").write_text("{")
    Path("class/a/figure.pdf").touch()
    Path("class/d.pdf").touch()
    Path("class/helper.py").write_text("answer_1_1 = 8")
    code, out, _ = cli("mark class --out marks.csv")
    assert code == 0
    assert re.findall(r"^class/(\S+): (.*?(?:raised \w+|ended Python|cannot))", out, re.M) == [
        ("=c.ipynb", "It cannot"),
        ("a/one.ipynb", "Code cell 2, which checks 1.1, raised SystemExit"),
        ("a/one.ipynb", "Code cell 3 ended Python"),
        ("b.py", "The cell at line 8 raised syntax"),
        ("b.py", "The cell at line 10 raised NameError"),
        ("d.pdf", "It cannot"),
    ]
    rows = csv.DictReader(Path("marks.csv").read_text().splitlines())
    assert [(row["notebook"], row["exercise"], row["mark"]) for row in rows] == [
        ("class/=c.ipynb", "", "0"),
        ("class/a/one.ipynb", "1.1", "1"),
        ("class/a/one.ipynb", "1.2", "1"),
        ("class/b.py", "1.1", "0"),
        ("class/b.py", "1.2", "1"),
        ("class/d.pdf", "", "0"),
    ]
    assert not list(Path().rglob("litter"))
    assert "may hold someone's marks" in cli("mark class --out marks.csv")[2]


def test_a_missing_package_is_named_before_any_notebook_runs(cli, monkeypatch):
    hand_in("one.ipynb", "answer_1_1 = 8")
    monkeypatch.setattr("aoi_gym.errors.find_spec", lambda name: None if name == "nbclient" else 1)
    code, _, error = cli("mark one.ipynb")
    assert code != 0
    assert "needs nbclient, from the extra 'lab'" in error


def test_no_notebook_is_an_error(cli):
    assert "does not exist" in cli("mark nowhere")[2]
    assert "no lesson in ." in cli("mark .")[2]
