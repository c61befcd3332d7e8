"""Running a benchmark's jobs, in local processes or on a Dask cluster."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from multiprocessing.connection import wait
from typing import Any

import numpy as np

from aoi_gym.bench.jobs import Job, execute
from aoi_gym.bench.records import Record
from aoi_gym.errors import InputError, require_extra
from aoi_gym.learn.agents.registry import check_installed


def run_jobs(
    jobs: Sequence[Job], *, workers: int, scheduler: str | None = None
) -> Generator[tuple[Job, Record], None, None]:
    """Run the jobs, and yield each with its record as it ends. A failure stops no other job.

    Args:
        jobs: The runs to do, which start in this order.
        workers: How many local processes work at a time.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
    """
    if not jobs:
        return
    if scheduler:
        yield from _on_dask(jobs, scheduler)
        return
    for target in {job.target for job in jobs if isinstance(job.target, str)}:
        check_installed(target)
    with _settings_for_workers():
        yield from _in_processes(jobs, workers)


@contextmanager
def _settings_for_workers() -> Iterator[None]:
    """A new process is to use one thread, and is not to run the caller's script again."""
    unset = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} - os.environ.keys()
    os.environ.update(dict.fromkeys(unset, "1"))
    main = sys.modules["__main__"]
    # multiprocessing imports the main module in each process, unless it has this name.
    own_spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = own_spec
        for name in unset:
            os.environ.pop(name, None)


class _Worker:
    """A process that does the jobs that it is sent, one at a time."""

    def __init__(self, context: Any) -> None:
        self._connection, its_connection = context.Pipe()
        self._process = context.Process(target=_serve, args=(its_connection,))
        self._process.start()
        its_connection.close()

    def run(self, job: Job) -> Record:
        """The job's record. If the process dies, that is the job's error."""
        with suppress(EOFError, OSError):
            self._connection.send(job)
            # The agent's own child processes may hold the pipe open after this one has died.
            wait([self._connection, self._process.sentinel])
            if self._connection.poll():
                return self._connection.recv()
        self._process.join()
        return job.record(error=f"The run's process died with exit code {self._process.exitcode}.")

    def close(self) -> None:
        """Let the process end by itself, so that what an agent has printed or logged is flushed."""
        with suppress(OSError):
            self._connection.send(None)
        self._process.join()
        self._connection.close()

    def kill(self) -> None:
        self._process.kill()


def _in_processes(jobs: Sequence[Job], workers: int) -> Iterator[tuple[Job, Record]]:
    """Each thread hands jobs to a process, so a crash of the interpreter fails only one run.

    Starting Numba and PyTorch takes longer than a short run, so built-in runs reuse a process. A
    user's code gets a new process for each run, since it may keep state from one run to the next.
    """
    context = _process_context(jobs)
    alive: set[_Worker] = set()
    idle: list[_Worker] = []
    lock = threading.Lock()
    stopping = threading.Event()

    def take_worker(job: Job) -> _Worker:
        with lock:
            if idle and not job.runs_users_code:
                return idle.pop()
        worker = _Worker(context)
        alive.add(worker)
        if stopping.is_set():
            worker.kill()
        return worker

    def run(job: Job) -> Record:
        worker = take_worker(job)
        record = worker.run(job)
        if job.runs_users_code or "error" in record:
            worker.close()
            alive.discard(worker)
        else:
            idle.append(worker)
        return record

    threads = ThreadPoolExecutor(workers)
    try:
        futures = {threads.submit(run, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        stopping.set()
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in list(alive):
            worker.kill()


def _process_context(jobs: Sequence[Job]) -> Any:
    """Where forking is safe, workers start from one process that has imported the libraries."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    specs = {job.spec for job in jobs}
    neural_modules = [spec.target.partition(":")[0] for spec in specs if spec.needs_torch]
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, *neural_modules])
    return context


def _serve(connection: Any) -> None:
    """The life of a worker process. It ends when it is sent None."""
    # A benchmark that is killed must not leave its runs training on.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # Standard output belongs to the caller's results, so an agent's prints go to standard error.
    os.dup2(2, 1)
    # Forked runs of an agent that seeds nothing would all draw the same numbers.
    np.random.seed()  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].seed()
    with suppress(KeyboardInterrupt, EOFError):
        for job in iter(connection.recv, None):
            connection.send(execute(job))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
    os._exit(1)


def _on_dask(jobs: Sequence[Job], scheduler: str) -> Iterator[tuple[Job, Record]]:
    require_extra("dask", "A Dask scheduler", "distributed")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}): check the address."
        ) from None
    with client:
        futures = {client.submit(_execute_on_dask, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures[future]
            try:
                record = future.result()
            except Exception as error:
                # The job killed its workers, or could not be sent to one.
                record = job.record(error=f"{type(error).__name__}: {error}")
            yield job, record


# Seeding torch and NumPy is global, so the threads of one Dask worker must take turns.
_ONE_AT_A_TIME = threading.Lock()


def _execute_on_dask(job: Job) -> Record:
    with _ONE_AT_A_TIME:
        record = execute(job)
    if "daemonic processes are not allowed to have children" in record.get("error", ""):
        record["error"] += (
            ". Dask's workers are daemons by default: start them with "
            "DASK_DISTRIBUTED__WORKER__DAEMON=False in their environment."
        )
    return record
