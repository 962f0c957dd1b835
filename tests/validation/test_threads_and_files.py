"""Many threads that stream runs and read them, in processes of their own in case they crash."""

import os
import signal
import subprocess
import sys
import time

import pytest

import leastbias as lb
from support.processes import loopback_client, run_script

pytestmark = pytest.mark.validation

STREAM_AND_READ = """
import os
import leastbias as lb

def stream_and_read(k, folder):
    vortices, path = lb.PointVortices([1, -1] * 4, core_radius=0.5), f"{folder}/{k}.nc"
    start = vortices.uniform(64, seed=k)
    options = {"duration": 6, "save_every": 0.02, "seed": k, "threads": 1}
    run, expected = (lb.simulate(vortices, start, path=p, **options) for p in (path, None))
    assert os.path.getsize(path) > 4 * 2**20 and not run.position.variable._in_memory
    parts = [{"member": m} for m in range(0, 64, 8)]
    same = all(run.isel(part).equals(expected.isel(part)) for part in parts)
    if k % 2:
        run.close()  # the rest are left to the garbage collector
    same &= run.H.equals(expected.H)
    os.remove(path)
    return same
"""


def test_four_threads_stream_and_read_200_runs(tmp_path):
    driver = """
import sys
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(4) as pool:
    print(sum(pool.map(stream_and_read, range(200), [sys.argv[1]] * 200)))
"""
    assert run_script(STREAM_AND_READ + driver, tmp_path) == ["200"]


def test_a_dask_worker_with_four_threads_does_too(tmp_path):
    script = {"__name__": "__main__"}
    exec(STREAM_AND_READ, script)
    with loopback_client(tmp_path, threads=4, processes=True) as client:
        before = client.run(os.getpid)
        result = lb.sweep(
            script["stream_and_read"],
            {"k": range(200)},
            settings={"folder": str(tmp_path)},
            out=tmp_path / "sweep",
            executor=client,
        )
        assert client.run(os.getpid) == before  # a worker that crashed would have been replaced
    assert result["value"].sum() == 200


def test_a_scheduler_that_is_killed_is_named(tmp_path):
    cluster = f"""
import asyncio, distributed
local = {{"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}}
async def serve():
    async with distributed.Scheduler(port=0, **local) as scheduler:
        async with distributed.Worker(
            scheduler.address, nthreads=1, local_directory={str(tmp_path)!r}, **local
        ):
            print(scheduler.address, flush=True)
            await asyncio.sleep(300)
asyncio.run(serve())
"""
    with subprocess.Popen([sys.executable, "-c", cluster], stdout=subprocess.PIPE) as process:
        try:
            with pytest.raises(lb.LeastBiasError, match=r"scheduler at .* is lost"):
                lb.sweep(
                    lambda k: time.sleep(0.2) or k,
                    {"k": range(100)},
                    out=tmp_path,
                    executor=process.stdout.readline().decode().strip(),
                    progress=lambda point, stored: process.send_signal(signal.SIGKILL),
                )
        finally:
            process.kill()
    assert 1 <= len(list((tmp_path / "points").iterdir())) < 100
