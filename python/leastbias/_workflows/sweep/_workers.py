"""Where points run: in this process, in local ones, or on the caller's executor or cluster."""

import concurrent.futures as futures
import functools
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import loky
from threadpoolctl import ThreadpoolController

from leastbias._workflows.sweep._dask import on_client, on_scheduler
from leastbias._workflows.sweep._executors import Job, Outcomes, on_executor, outcome_of
from leastbias._workflows.sweep._packing import Packer, attempt_packed
from leastbias._workflows.sweep._point import Task, attempt
from leastbias.errors import InputError

# One thread, since the last bits of linear algebra depend on how many there are.
_SERIAL_BLAS = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def run_jobs(task: Task, jobs: Mapping[int, Job], executor: Any, cores: int) -> Outcomes:
    """Yield each job's key and outcome as it finishes."""
    run = _runner(executor, cores)
    if jobs:
        yield from run(task, jobs)


def _runner(executor: Any, cores: int) -> Callable[[Task, Mapping[int, Job]], Outcomes]:
    if executor is None:
        return functools.partial(_in_processes, cores=cores)
    if executor == "serial":
        return functools.partial(_serially, cores=cores)
    if isinstance(executor, str):
        if ":" not in executor:
            raise InputError(
                f'{executor!r} is neither "serial" nor an address such as tcp://host:8786'
            )
        return functools.partial(on_scheduler, address=executor)
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if hasattr(getattr(executor, "_client", None), "scheduler_comm"):  # a Dask client's executor
        return functools.partial(on_client, client=executor._client, executor=executor)
    if hasattr(executor, "submit"):
        return functools.partial(_on_any_executor, executor=executor)
    raise InputError(
        f'executor must be None, "serial", a scheduler\'s address, a Dask client or '
        f"an Executor, not {executor!r}"
    )


def _serially(task: Task, jobs: Mapping[int, Job], cores: int) -> Outcomes:
    modules = 0
    for key, (point, seed) in jobs.items():
        if modules != len(sys.modules):  # the search is slow, and only an import brings a library
            libraries, modules = ThreadpoolController(), len(sys.modules)
        with libraries.limit(limits=1, user_api="blas"):
            outcome = attempt(task, point, seed, cores)
        yield key, outcome


def _on_any_executor(task: Task, jobs: Mapping[int, Job], executor: futures.Executor) -> Outcomes:
    if isinstance(executor, futures.ThreadPoolExecutor):
        return on_executor(jobs, lambda point, seed: executor.submit(attempt, task, point, seed, 1))
    packer = Packer(task)
    return on_executor(
        jobs, lambda point, seed: executor.submit(attempt_packed, seed, 1, *packer.pieces(point))
    )


def _in_processes(task: Task, jobs: Mapping[int, Job], cores: int) -> Outcomes:
    """Each worker has a pool to itself, so that one that dies takes only its own point with it."""
    packer, waiting = Packer(task), list(jobs.items())[::-1]
    threads = max(1, cores // max(1, len(jobs)))
    # Bound threads would go to the same first cores in every worker.
    environment = {"OMP_NUM_THREADS": str(threads), "OMP_PROC_BIND": "false", **_SERIAL_BLAS}
    idle: list[Any] = []
    busy: dict[futures.Future, tuple[int, Any]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < cores:
                key, (point, seed) = waiting.pop()
                pieces = packer.pieces(point)
                pool = (
                    idle.pop()
                    if idle
                    else loky.ProcessPoolExecutor(
                        1, env=environment, initializer=_follow, initargs=(os.getpid(),)
                    )
                )
                busy[pool.submit(attempt_packed, seed, threads, *pieces)] = key, pool
            for future in futures.wait(busy, return_when=futures.FIRST_COMPLETED).done:
                key, pool = busy.pop(future)
                if not isinstance(future.exception(), futures.BrokenExecutor):
                    idle.append(pool)
                yield key, outcome_of(future)
    finally:
        for pool in idle:
            pool.shutdown()
        for _, pool in busy.values():
            pool.shutdown(kill_workers=True)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
