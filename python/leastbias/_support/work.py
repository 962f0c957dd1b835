"""How a long call is to work, whatever it computes."""

from typing import Any, NamedTuple

from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._support.threads import thread_count


class Work(NamedTuple):
    seed: int
    threads: int
    progress: bool | None

    @classmethod
    def checked(cls, seed: Any, threads: Any, progress: bool | None) -> "Work":
        """Return the user's options, with the defaults filled in."""
        return cls(seed_or_fresh(seed), thread_count(threads), progress)

    def part(self, *labels: str | int) -> "Work":
        """Return the same, with random numbers that are independent of the other parts'."""
        return self._replace(seed=child_seed(self.seed, *labels))
