"""Running points on the caller's executor."""

import concurrent.futures as futures
import itertools
import queue
from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeAlias

from leastbias._workflows.sweep._point import Outcome, described

SECONDS_BETWEEN_LOOKS = 2.0
_MOST_SUBMITTED = 10_000  # enough to keep a cluster busy, and to make an adaptive one grow

Job: TypeAlias = tuple[Mapping[str, Any], int]  # a point's parameters, and its seed
Outcomes: TypeAlias = Generator[tuple[int, Outcome], None, None]


def on_executor(
    jobs: Mapping[int, Job],
    submit: Callable[[Mapping[str, Any], int], futures.Future],
    look: Callable[[int], None] = lambda left: None,
) -> Outcomes:
    """Yield outcomes as they come. While none does, `look` hears how many are left."""
    waiting, left = iter(jobs.items()), len(jobs)
    keys: dict[futures.Future, int] = {}
    done: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
    try:
        while left:
            for key, job in itertools.islice(waiting, _MOST_SUBMITTED - len(keys)):
                try:
                    future = submit(*job)
                except futures.BrokenExecutor as error:
                    future = futures.Future()
                    future.set_exception(error)
                keys[future] = key
                future.add_done_callback(done.put)
            try:
                future = done.get(timeout=SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                look(left)
            else:
                left -= 1
                yield keys.pop(future), outcome_of(future)
    finally:
        for future in keys:
            future.cancel()


def outcome_of(future: futures.Future) -> Outcome:
    try:
        return future.result()
    except futures.BrokenExecutor:
        return Outcome(error="its process died, perhaps for lack of memory")
    except futures.CancelledError:
        return Outcome(error="it was cancelled, as when its cluster is restarted or shut down")
    except Exception as error:
        return Outcome(error=described(error))
