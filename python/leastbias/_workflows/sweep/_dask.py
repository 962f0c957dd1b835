"""Running points on a Dask cluster, which may lose its workers or its scheduler."""

import concurrent.futures as futures
import sys
import warnings
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from leastbias._workflows.sweep._executors import Job, Outcomes, on_executor
from leastbias._workflows.sweep._packing import LARGE, Packer, attempt_packed
from leastbias._workflows.sweep._point import Task
from leastbias.errors import InputError, LeastBiasError

_SECONDS_TO_ANSWER = 10


def on_scheduler(task: Task, jobs: Mapping[int, Job], address: str) -> Outcomes:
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
        yield from on_client(task, jobs, client, client.get_executor(pure=False))


def on_client(task: Task, jobs: Mapping[int, Job], client: Any, executor: Any) -> Outcomes:
    cluster = _Cluster(client, executor, Packer(task))
    with closing(on_executor(jobs, cluster.submit, cluster.look)) as outcomes:
        for key, outcome in outcomes:
            # The client cancels every point when it loses its scheduler, but no point has failed.
            if outcome.error:
                cluster.require_scheduler()
            yield key, outcome


class _Cluster:
    def __init__(self, client: Any, executor: Any, packer: Packer) -> None:
        self._client, self._executor, self._packer = client, executor, packer
        self._scheduler = f"the Dask scheduler at {getattr(client.scheduler, 'address', '?')}"
        self._sent: dict[bytes, Any] = {}
        self._awaited = ""

    def submit(self, point: Mapping[str, Any], seed: int) -> futures.Future:
        if self._is_lost():  # raised in its turn, after the outcomes that have come already
            raise futures.BrokenExecutor
        pieces = [self._once(p) if len(p) > LARGE else p for p in self._packer.pieces(point)]
        return self._executor.submit(attempt_packed, seed, 1, *pieces)

    def _once(self, piece: bytes) -> Any:
        # As a task, since data that is scattered is lost with the workers that hold it.
        if piece not in self._sent:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._sent[piece] = self._client.submit(bytes, piece, pure=False)
        return self._sent[piece]

    def _is_lost(self) -> bool:
        stream = self._client.scheduler_comm
        return self._client.status != "running" or stream is None or stream.closed()

    def require_scheduler(self) -> None:
        if self._is_lost():
            raise LeastBiasError(
                f"the connection to {self._scheduler} is lost. The finished points are stored, so "
                "run the sweep again on a working cluster to do the rest"
            )

    def look(self, left: int) -> None:
        """Say what the sweep is waiting for, if that is not its points."""
        self.require_scheduler()
        try:
            workers = self._client.nthreads(callback_timeout=_SECONDS_TO_ANSWER)
            awaited = "" if workers else f"a worker, since {self._scheduler} has none"
        except OSError:  # a timeout is one too
            self.require_scheduler()
            awaited = f"{self._scheduler}, which does not answer"
        if awaited and awaited != self._awaited:
            print(
                f"The sweep is waiting for {awaited}. It has {left} points left, and the finished "
                "ones are stored, so Ctrl-C loses nothing.",
                file=sys.stderr,
                flush=True,
            )
        self._awaited = awaited
