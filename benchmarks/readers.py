"""Measure `read_samples` against `pandas.read_csv`, in processor time and in memory.

Each reading has a fresh process, in which both libraries are imported first. Memory is the growth
of that process's peak resident size.
"""

import argparse
import gzip
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from leastbias import InputError, readers

NAMES = [f"x{k}" for k in range(10)]
_DISTINCT_ROWS = 10_000  # formatting every row anew would take longer than the benchmark


class Case(NamedTuple):
    """How a file is written, and what pandas must be told to read it."""

    header: str
    row: str
    options: dict[str, Any]
    labelled: bool = False
    footer: str = ""
    suffix: str = ".txt"


_CSV, _SIX, _SPACED = ",".join(NAMES), ",".join(["{:.6f}"] * 10), " {:.6f}" * 10
CASES = {
    "CSV": Case(_CSV, _SIX, {}),
    "CSV, every digit": Case(_CSV, ",".join(["{!r}"] * 10), {}),
    "CSV with labels": Case(f"frame,{_CSV}", f",{_SIX}", {}, labelled=True),
    "CSV, gzip": Case(_CSV, _SIX, {}, suffix=".gz"),
    "BME, with labels": Case("", _SPACED, {"sep": r"\s+", "header": None}, labelled=True),
    "PLUMED": Case(
        f"#! FIELDS {' '.join(NAMES)}", _SPACED, {"sep": r"\s+", "header": None, "skiprows": 1}
    ),
    "LAMMPS": Case(
        f"LAMMPS (1 Jan 2030)\nStep {' '.join(NAMES[1:])}", _SPACED, {"sep": r"\s+", "skiprows": 1}
    ),
    "CSV, cut and refused": Case(_CSV, _SIX, {}, footer="0.1,0.2"),
}


def write(path: Path, case: Case, rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(_DISTINCT_ROWS, len(NAMES))).tolist()
    lines = [case.row.format(*row) + "\n" for row in values]
    with gzip.open(path, "wt", 1) if case.suffix == ".gz" else path.open("w") as file:
        file.write(case.header and f"{case.header}\n")
        for row in range(rows):
            file.write(f"frame{row}.pdb" * case.labelled + lines[row % _DISTINCT_ROWS])
        file.write(case.footer)


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _read(path: Path, case: Case, ours: bool) -> tuple[float, float, int]:
    """Return the processor time, the elapsed time and the memory that one reading takes."""
    memory, start, clock = _peak_bytes(), time.process_time(), time.perf_counter()
    if not ours:
        pd.read_csv(path, **case.options)
    else:
        with suppress(*[InputError] * bool(case.footer)):
            assert readers.read_samples(path).shape[1] == len(NAMES)
    return time.process_time() - start, time.perf_counter() - clock, _peak_bytes() - memory


def measure(path: Path, case: Case, repeats: int) -> dict[str, float]:
    """Return the least time and memory of each reader, which take turns."""
    results: dict[str, list[tuple[float, float, int]]] = {"leastbias": [], "pandas": []}
    for name in [*results] * repeats:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
            results[name].append(process.submit(_read, path, case, name == "leastbias").result())
    figures = {"file_bytes": float(path.stat().st_size)}
    ours, theirs = (np.min(found, axis=0).tolist() for found in results.values())
    for k, key in enumerate(("cpu_seconds", "elapsed_seconds", "bytes")):
        figures |= {key: ours[k], f"pandas_{key}": theirs[k]}
        figures[f"ratio_of_{key}"] = ours[k] / max(theirs[k], 1e-9)
    return figures


def refusal_of_json(path: Path, entries: int) -> float:
    """Return the seconds that it takes to refuse a JSON file with too many observables."""
    path.write_text(json.dumps({f"x{k}": 0.5 for k in range(entries)}))
    start = time.process_time()
    try:
        readers.read_observations(path)
    except InputError:
        return time.process_time() - start
    raise AssertionError(f"{entries} observables were accepted")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    figures: dict[str, Any] = {"pandas": pd.__version__, "rows": arguments.rows}
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only:
            path = Path(folder, "samples").with_suffix(CASES[name].suffix)
            write(path, CASES[name], arguments.rows)
            figures[name] = measure(path, CASES[name], arguments.repeats)
        figures["json_refusal_seconds"] = {
            entries: refusal_of_json(Path(folder, "observed.json"), entries)
            for entries in (10_001, 100_000, 1_000_000)
        }
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
