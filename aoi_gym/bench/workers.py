"""Running a benchmark's jobs, in local processes or on a Dask cluster."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from multiprocessing import get_context, parent_process
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.bench.jobs import Job, Record, execute
from aoi_gym.bench.records import store
from aoi_gym.bench.suite import MODELS
from aoi_gym.errors import InputError, require_extra
from aoi_gym.learn.agents.registry import agent_spec, check_installed

# The environment is the only way to tell the fork server anything.
SCENARIOS_TO_SOLVE = "AOI_GYM_SCENARIOS_TO_SOLVE"


def run_missing(
    folders: Mapping[Job, Path],
    *,
    workers: int,
    scheduler: str | None,
    done: Callable[[Job, str | None], None],
) -> None:
    """Run each job and store its result in its folder. ``done`` is told of each, with any error."""
    jobs = list(folders)
    if not jobs:
        return
    if scheduler is None:
        for agent in {job.settings.agent for job in jobs}:
            check_installed(agent)
    for job, outcome in _on_dask(jobs, scheduler) if scheduler else _in_processes(jobs, workers):
        if isinstance(outcome, dict):
            store(job, folders[job], outcome)
        done(job, outcome if isinstance(outcome, str) else None)


def _in_processes(jobs: Sequence[Job], workers: int) -> Iterator[tuple[Job, Record | str]]:
    """One process a run, so that even a crash of the interpreter fails only that run."""
    context = _context(jobs)
    running: set[Any] = set()
    stopping = threading.Event()

    def supervise(job: Job) -> Record | str:
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(job, sender))
        process.start()
        running.add(process)
        if stopping.is_set():
            process.kill()
        sender.close()
        try:
            return receiver.recv()
        except EOFError:
            process.join()
            return f"The run's process died with exit code {process.exitcode}."
        finally:
            process.join()
            running.discard(process)

    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(name, "1")
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(supervise, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        stopping.set()
        pool.shutdown(wait=False, cancel_futures=True)
        for process in list(running):
            process.kill()


def _context(jobs: Sequence[Job]) -> Any:
    """Where forking is safe, runs start from one process that has loaded the slow libraries."""
    if sys.platform != "linux":
        return get_context("spawn")
    recipes = {agent_spec(job.settings.agent) for job in jobs}
    neural = [recipe.target.partition(":")[0] for recipe in recipes if recipe.needs_torch]
    # The first optimiser that torch makes imports its compiler, which takes seconds.
    modules = [*neural, "torch._dynamo"] if neural else []
    context = get_context("forkserver")
    os.environ[SCENARIOS_TO_SOLVE] = " ".join({job.scenario for job in jobs} & MODELS.keys())
    context.set_forkserver_preload([*modules, "aoi_gym.bench.warm_up"])
    return context


def _work(job: Job, sender: Any) -> None:
    def follow_parent() -> None:
        if parent := parent_process():
            parent.join()
        os._exit(1)

    # A benchmark that is killed must not leave its runs training on.
    threading.Thread(target=follow_parent, daemon=True).start()
    # Standard output belongs to the caller's results, so an agent's prints go to standard error.
    os.dup2(2, 1)
    # Forked runs of an agent that seeds nothing would all draw the same numbers.
    np.random.seed()  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.seed()
    with suppress(KeyboardInterrupt):
        sender.send(execute(job))


# Seeding torch and NumPy is global, so threads of one Dask worker must take turns.
_ONE_AT_A_TIME = threading.Lock()


def _execute_alone(job: Job) -> Record | str:
    with _ONE_AT_A_TIME:
        return execute(job)


def _on_dask(jobs: Sequence[Job], scheduler: str) -> Iterator[tuple[Job, Record | str]]:
    require_extra("dask", "--scheduler", "distributed")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}): check the address."
        ) from None
    with client:
        futures = {client.submit(_execute_alone, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = f"{type(error).__name__}: {error}"
            yield futures[future], outcome
