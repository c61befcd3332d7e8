"""``aoi-gym lab``, ``lessons`` and ``mark``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from aoi_gym.cli.lab_server import serve_lab
from aoi_gym.cli.options import (
    Discount,
    Horizon,
    Json,
    SystemFlags,
    objective_keywords,
    with_problem_flags,
)
from aoi_gym.cli.printing import print_json, print_table, printable, progress
from aoi_gym.cli.whole_numbers import with_whole_numbers
from aoi_gym.errors import InputError, check_whole
from aoi_gym.files import check_writable, write_atomically
from aoi_gym.report.text import Table, csv_text
from aoi_gym.two_way.system import System
from aoi_gym.two_way.system_file import system_to_dict

if TYPE_CHECKING:
    from aoi_gym.teach.submissions import Marks


@with_problem_flags
def lab(
    flags: SystemFlags,
    discount: Discount = None,
    horizon: Horizon = None,
    port: Annotated[
        int | None, Option(help="The port on 127.0.0.1.  [default: a free one]")
    ] = None,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
) -> None:
    """Open the interactive lab. The system flags set where its sliders start.

    With --model or --env it opens on that problem, to which --discount and --horizon apply.
    """
    system = System(gamma=0.2, mu=0.2, packets=2, age_cap=80)
    objective = objective_keywords(None, discount, horizon)
    changes = flags.changes
    if flags.model or flags.env:
        from aoi_gym.exact.problems import scorer_of

        # A mistake is reported here, and not in the browser.
        problem = scorer_of(flags.problem(), **objective).view.problem
        changes = with_whole_numbers(type(problem), changes) if flags.model else changes
    elif objective:
        raise InputError(f"--{next(iter(objective))} needs --model or --env in the lab: give one.")
    else:
        system = flags.system(default=system)
    own = {"model": flags.model, "env": flags.env, "changes": changes, "objective": objective}
    exit_code = serve_lab({"system": system_to_dict(system), **own}, port, browser=browser)
    raise Exit(exit_code)


def lessons(
    out: Annotated[Path, Option(help="The folder to write them to.")] = Path("lessons"),
    jupyter: Annotated[bool, Option("--jupyter", help="Write .ipynb files.")] = False,
) -> None:
    """Write the lessons, as marimo or Jupyter notebooks."""
    from aoi_gym.teach.notebooks import write_lessons

    paths = write_lessons(out, jupyter=jupyter)
    print(*paths, sep="\n")
    editor = "jupyter lab" if jupyter else "marimo edit"
    print(f"Start with: {editor} {paths[0]}")


def mark(
    paths: Annotated[list[Path], Argument(help="Students' notebooks, or folders of them.")],
    out: Annotated[Path | None, Option(help="A new CSV file, with a row for each answer.")] = None,
    timeout: Annotated[int, Option(help="The most seconds for one cell.")] = 300,
    json: Json = False,
) -> None:
    """Run the lessons that students hand in, and mark their answers.

    This runs the students' code with your rights. Use it only on work that you trust, or on a
    machine with nothing to lose.
    """
    from aoi_gym.teach import submissions

    check_whole("--timeout", timeout, 1)
    if out:
        check_writable(out)
        if out.exists():
            raise InputError(f"{out} exists, and may hold someone's marks: give another --out.")
    notebooks = submissions.notebooks_in(paths)
    marked = {}
    with progress("mark", len(notebooks)) as show:
        for notebook in notebooks:
            marked[str(notebook)] = submissions.mark(notebook, timeout)
            show(len(marked), "")

    if json:
        print_json({"notebooks": {name: marks._asdict() for name, marks in marked.items()}})
    else:
        _print_marks(marked)
    if out:
        rows = [
            {
                "notebook": name,
                "exercise": exercise,
                "mark": int(marks.right.get(exercise, False)),
                "message": marks.messages.get(exercise, ""),
                "problems": " ".join(marks.problems),
            }
            for name, marks in marked.items()
            # A notebook that cannot be read still gets a row.
            for exercise in marks.right or [""]
        ]
        write_atomically(out, csv_text(rows))


def _print_marks(marked: dict[str, "Marks"]) -> None:
    rows = []
    for name, marks in marked.items():
        missed = [exercise for exercise, right in marks.right.items() if not right]
        total = f"{sum(marks.right.values())} of {len(marks.right)}" if marks.right else "–"
        rows.append([name, total, ", ".join(missed) or "–"])
    print_table(Table("Marks", ["notebook", "right", "wrong or not answered"], rows))
    for name, marks in marked.items():
        for problem in marks.problems:
            print(printable(f"{name}: {problem}"))
