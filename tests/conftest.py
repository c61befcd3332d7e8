import gc
import os
import re
import shutil

for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ.setdefault(name, "1")
os.environ.update(SDL_VIDEODRIVER="dummy", MPLBACKEND="agg", MARIMO_SERVER_SKIP_UPDATE_CHECK="1")
# Numba and torch make many long-lived objects, which the collector would scan again and again.
gc.set_threshold(100_000)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest file goes first, so that one process is not left with it at the end."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


@pytest.fixture(autouse=True, scope="session")
def state_folder(tmp_path_factory):
    """The record of named models stays out of the real home folder."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder: (exit code, stdout, stderr)."""
    from aoi_gym.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def jobs_run(monkeypatch):
    """Makes bench run its jobs in this process, and is the list of those that it has run."""
    from aoi_gym.bench import jobs, workers

    done = []

    def in_this_process(planned, worker_count):
        for job in planned:
            done.append(job)
            yield job, jobs.execute(job)

    monkeypatch.setattr(workers, "_in_processes", in_this_process)
    return done


@pytest.fixture
def no_page(monkeypatch):
    """Skips the HTML page, whose figures take most of a small benchmark's time."""
    monkeypatch.setattr("aoi_gym.bench.report.Report._html", lambda report: "")


@pytest.fixture
def page():
    """A page in headless Chromium, which fails the test if it asks for anything from outside."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed, so the page is not tested in a browser.")
    from playwright.sync_api import sync_playwright

    outside = []

    def gate(route):
        outside.append(route.request.url)
        return route.abort()

    with sync_playwright() as playwright:
        running = playwright.chromium.launch(executable_path=browser, args=["--disable-quic"])
        opened = running.new_page(viewport={"width": 1200, "height": 900})
        opened.route(re.compile(r"^(?!http://127\.0\.0\.1:|file:)"), gate)
        yield opened
        running.close()
    assert outside == []
