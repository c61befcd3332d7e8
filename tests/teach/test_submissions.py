import csv
import json
from pathlib import Path

import pytest

from aoi_gym.teach import submissions
from aoi_gym.teach.notebooks import LESSONS, Cell, cells_of, for_jupyter, for_marimo

RIGHT_POLICY = "def answer_1_2(observations):\n    return observations[:, 0] >= 4"


def hand_in(path, *codes):
    convert = for_jupyter if path.endswith(".ipynb") else for_marimo
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    cells = [*cells_of(LESSONS[0])[:2], *(Cell(True, code) for code in codes)]
    Path(path).write_text(convert(cells), encoding="utf-8")


@pytest.mark.slow
def test_a_class_is_marked_and_one_mistake_costs_no_other_mark(cli):
    hand_in("class/a/one.ipynb", "%%time\n!ls\nanswer_1_1 = later", RIGHT_POLICY, "later = 8")
    hand_in("class/b.py", "answer_1_1 = typo", RIGHT_POLICY, "open('litter', 'w'); exit()")
    hand_in("class/a/.ipynb_checkpoints/one.ipynb", "answer_1_1 = 0")
    Path("class/=c.ipynb").write_text("{")
    Path("class/helper.py").write_text("answer_1_1 = 8")
    code, out, _ = cli("mark class --out marks.csv")
    assert code == 0
    assert "class/b.py: Code cell 2 raised NameError" in out
    rows = csv.DictReader(Path("marks.csv").read_text().splitlines())
    assert [(row["notebook"], row["exercise"], row["mark"]) for row in rows] == [
        ("class/=c.ipynb", "", "0"),
        ("class/a/one.ipynb", "1.1", "1"),
        ("class/a/one.ipynb", "1.2", "1"),
        ("class/b.py", "1.1", "0"),
        ("class/b.py", "1.2", "1"),
    ]
    assert not list(Path().rglob("litter"))
    assert "may hold someone's marks" in cli("mark class --out marks.csv")[2]


@pytest.mark.slow
def test_an_endless_notebook_is_stopped(cli):
    hand_in("loop.ipynb", "answer_1_1 = 8", "while True: pass")
    marks = json.loads(cli("mark loop.ipynb --timeout 1 --json")[1])["notebooks"]["loop.ipynb"]
    assert marks["right"] == {"1.1": False, "1.2": False}
    assert "stopped after 1 s" in marks["problems"][0]


def test_every_form_in_which_marimo_saves_a_cell_is_read(tmp_path):
    (tmp_path / "saved.py").write_text(
        "import marimo\napp = marimo.App()\n"
        "with app.setup:\n    low = 4\n"
        "@app.function\ndef answer_1_2(seen):\n    return seen[:, 0] >= low\n"
        "app._unparsable_cell(r'''answer_1_1 = (''', name='_')\n"
        "if __name__ == '__main__':\n    app.run()\n"
    )
    marks = submissions._run(submissions._code_cells(tmp_path / "saved.py"))
    assert marks.right == {"1.1": False, "1.2": True}
    assert ["SyntaxError" in problem for problem in marks.problems] == [True]


def test_no_notebook_is_an_error(cli):
    assert "does not exist" in cli("mark nowhere")[2]
    assert "no lesson in ." in cli("mark .")[2]
