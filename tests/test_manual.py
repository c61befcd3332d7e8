"""Every code block in the README and docs, and every script, run on a small budget.

Starting Python, Numba and torch takes longer than most of them do. So Python code and plain
``aoi-gym`` commands run in this process. Any other command, such as ``make demo``, runs in a shell.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import small_budget
from public_interface import describe
from support import OTHER_LIBRARIES, ROOT, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted(
    path.relative_to(ROOT)
    for name in ("agents", "baselines")
    for path in (ROOT / name).glob("*.py")
    # The test of aoi-gym paper runs paper_figures.py, so that the figures are computed once.
    if path.stem not in (*OTHER_LIBRARIES, "paper_figures")
)
BIN = Path(sys.executable).parent

# Stand-ins at the front of the path. They cut budgets and keep the install as it is.
COMMANDS = {
    "aoi-gym": f"""
        exec "{BIN}/python" "{small_budget.__file__}" "$@"
    """,
    "pip": f"""
        exec "{BIN}/python" -m pip "$@" --dry-run --no-index --no-build-isolation --quiet
    """,
    # make test is what runs this file, so there it only lists its commands.
    "make": f"""
        [ "$1" = test ] && set -- --dry-run test
        exec {shutil.which("make")} -o .venv/has-train BIN="$(dirname "$0")" ARGS= "$@"
    """,
    # A Slurm of one job, which runs on this machine.
    "sbatch": """
        [ -e "$0.used" ] || { touch "$0.used"; bash "$1" >/dev/null 2>&1 & }
        echo "Submitted batch job 1"
    """,
    "scancel": "true",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Works in a copy of the project, with the stand-ins on the path."""
    folder = tmp_path / "project"
    for name in "agents", "baselines", "docs", "runs/reference":
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "README.md", "LICENSE", "Makefile", "pyproject.toml", "constraints.txt":
        shutil.copy(ROOT / name, folder)

    commands = tmp_path / "commands"
    commands.mkdir()
    for name, script in COMMANDS.items():
        (commands / name).write_text(f"#!/usr/bin/env bash\n{script}")
        (commands / name).chmod(0o755)

    monkeypatch.chdir(folder)
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 1000)
    monkeypatch.setenv("PATH", f"{commands}{os.pathsep}{BIN}", prepend=os.pathsep)
    monkeypatch.setenv("LOGIN_NODE", "127.0.0.1")
    monkeypatch.setenv("MAKEFLAGS", "")
    return folder


def run_shell(block):
    block = block.replace("8786", str(free_port()))
    # Background jobs need one shell for the whole block.
    for command in [block] if "&" in block else block.splitlines():
        program, *arguments = shlex.split(command, comments=True)
        if program == "aoi-gym":
            assert small_budget.main(arguments) == 0
        else:
            subprocess.run(["bash", "-e", "-c", command], check=True, timeout=400)


def run_python(path, *flags):
    """Run a file as ``python FILE FLAGS`` would."""
    source = path.read_text()
    assert "AoI/" not in source or "aoi_gym" in source, "only an import registers the env IDs"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [str(path), *flags])
        patch.syspath_prepend(path.parent)
        runpy.run_path(str(path), run_name="__main__")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks(project, page, no_page, jobs_run, capsys):
    python_blocks = []
    shown_outputs = []
    for language, code in blocks(page):
        assert language in ("sh", "python", "text")
        if language == "sh":
            run_shell(code)
        elif language == "text":
            shown_outputs.append(code)
        elif file_name := re.match(r"# (\w+\.py)\n", code):
            (project / file_name[1]).write_text(code)
        else:
            python_blocks.append(code)
    script = project / "page.py"
    script.write_text("\n".join(python_blocks))
    run_python(script)

    printed = re.sub(r" +\n", "\n", capsys.readouterr().out)
    for output in shown_outputs:
        assert output in printed


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=str)
def test_a_script_runs_and_leaves_the_published_files_as_they_are(
    project, script, no_page, jobs_run
):
    if script.parts[0] == "agents" or script.stem == "arms_figure":
        run_python(script, "--steps", "4000")
    elif script.stem == "ablation":
        run_python(script, "--agent", "tabular", "--steps", "100", "--workers", "1")
    elif script.stem == "gain_coverage":
        run_python(script, "--seeds", "1", "--minutes", "2")
    elif script.stem == "reference_results":
        run_python(script, "--publish")
    else:
        run_python(script)
    records = [path.relative_to(ROOT) for path in ROOT.glob("runs/reference/*/records.jsonl")]
    pages = [page.relative_to(ROOT) for page in PAGES]
    for name in *pages, "docs/synthetic_trace.csv", *records:
        assert (project / name).read_text() == (ROOT / name).read_text()


def anchor_of(heading):
    """The anchor that GitHub gives a heading."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((\S+?)\)", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
        assert anchor in map(anchor_of, headings)


def test_each_figure_and_table_of_results_stands_once():
    """The README may show again what another page has."""
    text = "".join(page.read_text() for page in PAGES[1:])
    images = re.findall(r"!\[.*\]\((.*)\)", text)
    tables = re.findall(r"<!-- .* -->", text)
    assert len({*images, *tables}) == len(images) + len(tables)
    assert {f"images/{path.name}" for path in ROOT.glob("docs/images/*")} <= set(images)


def test_the_page_of_commands_has_them_all():
    rows = re.findall(r"^\| (`\w.*?) \|", (ROOT / "docs/commands.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(rows))) == describe()["flags"].keys()


@pytest.mark.slow
def test_the_wheel_holds_the_whole_package_and_no_other(project):
    package = project / "aoi_gym"
    shutil.copytree(ROOT / "aoi_gym", package, ignore=shutil.ignore_patterns("__pycache__"))
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], check=True)
    with zipfile.ZipFile(next(project.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    files = [path for path in package.rglob("*") if path.is_file()]
    assert packed == {path.relative_to(project).as_posix() for path in files}
