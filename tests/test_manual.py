"""Every code block in the README and docs, and every script, run on a small budget."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import OTHER_LIBRARIES, ROOT, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted(
    path.relative_to(ROOT)
    for name in ("agents", "baselines")
    for path in (ROOT / name).glob("*.py")
    if path.stem not in OTHER_LIBRARIES
)
BIN = Path(sys.executable).parent

# Stand-ins at the front of the path. They cut budgets, stop servers and keep the install as it is.
COMMANDS = {
    "aoi-gym": f"""
        case "$1" in
          train) set -- "$@" --steps 3000 ;;
          bench) [[ "$*" == *--report* ]] && exec "{BIN}/aoi-gym" "$@"
                 [[ "$*" == *--agent* ]] || set -- "$@" --agent tabular --scenario one-close-v1
                 [[ "$*" == *--ladder* ]] || set -- "$@" --steps 3000
                 set -- "$@" --seeds 1 ;;
          lab) timeout 5 "{BIN}/aoi-gym" "$@" --no-browser; [ $? = 124 ]; exit ;;
        esac
        exec "{BIN}/aoi-gym" "$@"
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
def run(tmp_path):
    """Runs a command in a copy of the project."""
    project, commands = tmp_path / "project", tmp_path / "commands"
    project.mkdir(), commands.mkdir()
    for name in "aoi_gym", "agents", "baselines", "docs", "runs/reference":
        # Without its own aoi_gym, a script imports the installed one, whose kernels are compiled.
        target = project / ("source/aoi_gym" if name == "aoi_gym" else name)
        shutil.copytree(ROOT / name, target, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "README.md", "LICENSE", "Makefile", "pyproject.toml", "constraints.txt":
        shutil.copy(ROOT / name, project)
    for name, script in COMMANDS.items():
        (commands / name).write_text(f"#!/usr/bin/env bash\n{script}")
        (commands / name).chmod(0o755)
    path = os.pathsep.join([str(commands), str(BIN), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "LOGIN_NODE": "127.0.0.1", "MAKEFLAGS": ""}

    def run(*command):
        with (tmp_path / "log").open("w") as log:
            code = subprocess.call(
                command, cwd=project, env=environment, stdout=log, stderr=log, timeout=400
            )
        assert code == 0, (tmp_path / "log").read_text()[-3000:]

    run.project = project
    return run


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks(run, page):
    assert {language for language, _ in blocks(page)} <= {"sh", "python"}
    shell, python = (
        "\n".join(code for kind, code in blocks(page) if kind == k) for k in ("sh", "python")
    )
    run("bash", "-e", "-c", shell.replace("8786", str(free_port())))
    run(sys.executable, "-c", python)


@pytest.mark.parametrize("script", SCRIPTS, ids=str)
def test_a_script_runs_and_leaves_the_published_files_as_they_are(run, script):
    flags = ["--steps", "4000"] * (script.parts[0] == "agents")
    run(sys.executable, script, *flags, *["--publish"] * (script.stem == "reference_results"))
    published = ["README.md", "docs/benchmark.md", "docs/synthetic_trace.csv"]
    for name in [
        *published,
        *(path.relative_to(ROOT) for path in ROOT.glob("runs/reference/*/records.jsonl")),
    ]:
        assert (run.project / name).read_text() == (ROOT / name).read_text()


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


def test_the_wheel_holds_the_whole_package_and_no_other(run):
    source = run.project / "source"
    for name in "README.md", "LICENSE", "pyproject.toml":
        shutil.copy(ROOT / name, source)
    shutil.copytree(ROOT / "agents", source / "agents")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "source")
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    files = [path for path in (source / "aoi_gym").rglob("*") if path.is_file()]
    assert packed == {path.relative_to(source).as_posix() for path in files}
