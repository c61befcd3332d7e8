import sys

import pytest

from aoi_gym.bench import jobs, workers


@pytest.fixture(autouse=True)
def own_path(monkeypatch):
    """Loading a user's module may add its folder to the path."""
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def jobs_run(monkeypatch):
    """Makes bench run its jobs in this process, and is the list of those that it has run."""
    done = []

    def in_this_process(planned, worker_count):
        for job in planned:
            done.append(job)
            yield job, jobs.execute(job)

    monkeypatch.setattr(workers, "_in_processes", in_this_process)
    return done
