"""What a sweep of small points costs beyond its function, and how that grows with their number.

Each size runs in a process of its own. Time is CPU time, and memory is the growth of the peak
resident size over that of a sweep of two points.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import leastbias as lb


def small(k: int) -> dict[str, object]:
    return {"square": k * k, "pair": [k, 0.5]}


def seconds(points: int, folder: str) -> float:
    start = time.process_time()
    lb.sweep(small, {"k": range(points)}, out=folder, executor="serial", progress=False)
    return time.process_time() - start


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def costs(points: int) -> tuple[float, float, float]:
    """Return the seconds and megabytes of a first run, and the seconds of a repeat."""
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            seconds(2, f"{folder}/warm")
        before = peak_megabytes()
        first = seconds(points, folder)
        return first, peak_megabytes() - before, seconds(points, folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000, help="the smaller of the two sizes")
    points = parser.parse_args().points
    rows = {}
    for size in (points, 10 * points):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[f"{size:,}"] = list(pool.submit(costs, size).result())
    rows["ratio"] = [large / little for little, large in zip(*rows.values(), strict=True)]
    print(f"{'points':>8}{'first run, s':>16}{'memory, MB':>16}{'repeat, s':>16}")
    for name, row in rows.items():
        print(f"{name:>8}" + "".join(f"{value:16.1f}" for value in row))


if __name__ == "__main__":
    main()
