"""The time and the memory of `leastbias field update`, beside those of its files alone.

The baseline reads the means and the checkpoint with xarray, and writes as many values as the new
checkpoint and the forcing have, through to the disk. Each update is a process of its own. Its time
leaves out the imports, and its memory is the peak beyond what they take.

Usage: python field_update.py [MEANS] [SEGMENTS]
"""

import contextlib
import io
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

import leastbias.cli.field  # noqa: F401
from leastbias.cli import main

LEVELS, COLUMNS = 50, 500


def write_field(path: str, rows: int, seed: int, size: float) -> None:
    """Write single precision, with a third of it land."""
    shape, chunks = (LEVELS, rows, COLUMNS), (1, rows, COLUMNS)
    noise = da.random.default_rng(seed).standard_normal(shape, chunks=chunks).astype("f4")
    values = da.where(np.arange(COLUMNS) % 150 < 50, np.float32("nan"), 15 + size * noise)
    xr.Dataset({"T": (("lev", "y", "x"), values)}).to_netcdf(path)


def command(line: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(line.split()) in (0, 3)


def read_files() -> None:
    for path in Path("means.nc"), *Path("fit").glob("checkpoint-*.nc"):
        with xr.open_dataset(path, cache=False) as dataset:
            for variable in dataset.data_vars.values():
                variable.to_numpy()


def write_files() -> float:
    """Return the seconds that it takes to write the folder's files again."""
    seconds = 0.0
    for path in Path("fit").glob("*.nc"):
        dataset, begun = xr.load_dataset(path).drop_encoding(), time.perf_counter()
        dataset.to_netcdf("copy.nc")
        with Path("copy.nc").open("rb") as file:
            os.fsync(file.fileno())
        seconds += time.perf_counter() - begun
        Path("copy.nc").unlink()
    return seconds


def measured(work: Callable[..., Any], *arguments: Any) -> tuple[float, float, float]:
    """Return the seconds, and the peak bytes before and after."""

    def peak() -> float:
        status = Path("/proc/self/status").read_text()
        return 1024 * float(status.partition("VmHWM:")[2].split()[0])

    before, begun = peak(), time.perf_counter()
    seconds = work(*arguments)
    return seconds or time.perf_counter() - begun, before, peak()


def in_a_process(work: Callable[..., Any], *arguments: Any) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, work, *arguments).result()


if __name__ == "__main__":
    means = float(sys.argv[1]) if sys.argv[1:] else 1e7
    segments = int(sys.argv[2]) if sys.argv[2:] else 12
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rows, field_bytes = round(means / LEVELS / COLUMNS), 4 * means
        write_field("observed.nc", rows, 0, 5.0)
        start = f"field start observed.nc --segment 360 --dt 1 --segments {segments} --out fit"
        print(f"start: peak {in_a_process(command, start)[2] / 1e9:.2f} GB")
        for segment in range(1, segments + 1):
            # A miss that falls and then stays gets the most work.
            write_field("means.nc", rows, segment, 10.0 if segment == 1 else 1.0)
            reading = in_a_process(read_files)[0]
            seconds, before, peak = in_a_process(command, "field update fit means.nc")
            files = reading + in_a_process(write_files)[0]
            print(
                f"segment {segment}: {seconds:.2f} s, {seconds / files:.1f} times its files; "
                f"{(peak - before) / field_bytes:.1f} fields, peak {peak / 1e9:.2f} GB",
                flush=True,
            )
        print(f"check: peak {in_a_process(command, 'field check fit')[2] / 1e9:.2f} GB")
