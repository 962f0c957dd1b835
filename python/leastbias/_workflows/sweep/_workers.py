"""Where points run: in this process, in local ones, or on the caller's executor or cluster."""

import concurrent.futures as futures
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import cloudpickle
import loky
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from leastbias._support.threads import thread_share
from leastbias.errors import InputError, collected_warnings

# One thread, since the last bits of linear algebra depend on how many there are.
_SERIAL_BLAS = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@dataclass
class Outcome:
    result: xr.Dataset | None = None
    error: str = ""
    warnings: list[str] = field(default_factory=list)


# Given the thread count, a job computes one point.
Job: TypeAlias = Callable[[int], Any]
Outcomes: TypeAlias = Generator[tuple[int, Outcome], None, None]


def run_jobs(jobs: Mapping[int, Job], executor: Any, cores: int) -> Outcomes:
    """Yield each job's key and outcome as it finishes."""
    if executor is None:
        return _in_processes(jobs, cores)
    if executor == "serial":
        return _serially(jobs, cores)
    if isinstance(executor, str):
        return _on_scheduler(jobs, executor)
    if hasattr(executor, "get_executor"):  # a Dask client
        return _on_executor(jobs, executor.get_executor(pure=False))
    if hasattr(executor, "submit"):
        return _on_executor(jobs, executor)
    raise InputError(
        f'executor must be None, "serial", a scheduler\'s address, a Dask client or '
        f"an Executor, not {executor!r}"
    )


def _attempt(job: Job | bytes, threads: int) -> Outcome:
    outcome = Outcome()
    token = thread_share.set(threads)
    try:
        with collected_warnings() as outcome.warnings:
            outcome.result = _as_dataset(
                (cloudpickle.loads(job) if isinstance(job, bytes) else job)(threads)
            )
    except (Exception, SystemExit) as error:
        outcome.error = _described(error)
    finally:
        thread_share.reset(token)
    return outcome


def _described(error: BaseException) -> str:
    return traceback.format_exception_only(error)[0].strip().removeprefix("leastbias.errors.")


def _as_dataset(result: Any) -> xr.Dataset:
    if hasattr(result, "to_xarray"):
        result = result.to_xarray()
    if isinstance(result, xr.DataArray):
        result = {"value" if result.name is None else result.name: result}
    if not isinstance(result, xr.Dataset):
        arrays = result if isinstance(result, Mapping) else {"value": result}
        result = xr.Dataset(
            {
                name: value
                if isinstance(value, xr.DataArray)
                else ([f"{name}_{axis}" for axis in range(np.ndim(value))], np.asarray(value))
                for name, value in arrays.items()
            }
        )
    for name, variable in result.variables.items():
        if variable.dtype.kind not in "biufU" and not all(
            isinstance(v, str) for v in variable.values.flat
        ):
            raise InputError(
                f"the result's {name!r} must hold real numbers or text, not {variable.values!r}"
            )
    # With coordinates, axes of different lengths can be lined up.
    bare = {dim: np.arange(size) for dim, size in result.sizes.items() if dim not in result.coords}
    return result.assign_coords(bare).compute().drop_encoding().drop_attrs()


def _outcome_of(future: futures.Future) -> Outcome:
    try:
        return future.result()
    except futures.BrokenExecutor:
        return Outcome(error="its process died, perhaps for lack of memory")
    except Exception as error:
        return Outcome(error=_described(error))


def _packed(job: Job) -> bytes:
    """Lambdas, and functions from scripts and notebooks, can only travel this way."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise InputError(
            f"the function or its arguments cannot go to another process ({error}); "
            'use executor="serial"'
        ) from None


def _serially(jobs: Mapping[int, Job], cores: int) -> Outcomes:
    for key, job in jobs.items():
        with threadpool_limits(1, "blas"):
            outcome = _attempt(job, cores)
        yield key, outcome


def _on_executor(jobs: Mapping[int, Job], executor: futures.Executor) -> Outcomes:
    pack = (lambda job: job) if isinstance(executor, futures.ThreadPoolExecutor) else _packed
    keys = {executor.submit(_attempt, pack(job), 1): key for key, job in jobs.items()}
    try:
        for future in futures.as_completed(keys):
            yield keys.pop(future), _outcome_of(future)
    finally:
        for future in keys:
            future.cancel()


def _on_scheduler(jobs: Mapping[int, Job], address: str) -> Outcomes:
    if ":" not in address:
        raise InputError(f'{address!r} is neither "serial" nor an address such as tcp://host:8786')
    if not jobs:
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask; install leastbias with its extra, [cluster]"
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"found no Dask scheduler at {address}: {error}") from None
    with client:
        yield from _on_executor(jobs, client.get_executor(pure=False))


def _in_processes(jobs: Mapping[int, Job], cores: int) -> Outcomes:
    """Each worker has a pool to itself, so that one that dies takes only its own point with it."""
    waiting = list(jobs.items())[::-1]
    threads = max(1, cores // max(1, len(jobs)))
    environment = {"OMP_NUM_THREADS": str(threads), **_SERIAL_BLAS}
    idle: list[Any] = []
    busy: dict[futures.Future, tuple[int, Any]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < cores:
                key, job = waiting.pop()
                packed = _packed(job)
                pool = (
                    idle.pop()
                    if idle
                    else loky.ProcessPoolExecutor(
                        1, env=environment, initializer=_follow, initargs=(os.getpid(),)
                    )
                )
                busy[pool.submit(_attempt, packed, threads)] = key, pool
            for future in futures.wait(busy, return_when=futures.FIRST_COMPLETED).done:
                key, pool = busy.pop(future)
                if not isinstance(future.exception(), futures.BrokenExecutor):
                    idle.append(pool)
                yield key, _outcome_of(future)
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
