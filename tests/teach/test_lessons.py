import json
import re
import runpy

import numpy as np
import pytest

import aoi_gym
from aoi_gym.teach import check, solution
from aoi_gym.teach.exercises import EXERCISES
from aoi_gym.teach.serving import LESSONS

WRONG = {
    "1.1": 7,
    "1.2": lambda seen: seen[:, 0] >= 3,
    "2.1": 10 * 2 * 2 * 11,
    "2.2": lambda mdp, values: np.minimum(*(matrix @ values for matrix in mdp.transitions)),
    "3.1": lambda seen: seen[:, 0] >= 5,
    "3.2": 0.78,
    "4.1": lambda q, reward, gain, best, step: q + step * (reward + best - q),
    "4.2": 0.99,
}


@pytest.mark.parametrize("exercise", EXERCISES)
def test_the_solution_passes_and_wrong_answers_fail(exercise):
    names = {"np": np, "aoi_gym": aoi_gym}
    exec(solution(exercise), names)
    assert check(exercise, names["answer"])
    for wrong in WRONG[exercise], None, "nonsense":
        assert not check(exercise, wrong)


@pytest.mark.parametrize("number", range(1, 5))
def test_a_lesson_runs_and_its_starting_answers_fail(number):
    lesson = LESSONS[number - 1]
    _, names = runpy.run_path(str(lesson))["app"].run()
    exercises = re.findall(r'check\("(.*?)"', lesson.read_text())
    assert exercises == [name for name in EXERCISES if name.startswith(f"{number}.")]
    for exercise in exercises:
        assert not check(exercise, names[f"answer_{exercise.replace('.', '_')}"])


def test_lessons_export_to_jupyter_and_never_replace_answers(cli, tmp_path):
    assert cli("lessons --jupyter")[0] == 0
    notebooks = sorted((tmp_path / "lessons").glob("*.ipynb"))
    assert len(notebooks) == 4
    for notebook in notebooks:
        cells, names = json.loads(notebook.read_text())["cells"], {}
        assert any(cell["cell_type"] == "markdown" for cell in cells)
        for cell in cells:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), names)
        assert names["reveal"] is False
    assert "may hold someone's answers" in cli("lessons --jupyter")[2]
