"""Fresh interpreters and Dask clusters on this machine, for tests."""

import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager


def run_script(source, *arguments, cwd=None, **environment):
    """Run Python code as a script of its own, and return the lines that it printed."""
    inherited = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)],
        env=inherited | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, f"exit status {done.returncode}\n{done.stderr}"
    return done.stdout.splitlines()


@contextmanager
def loopback_client(folder, *, workers=1, threads=1, processes=False):
    """Yield the client of a new cluster that listens on the loopback address alone."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=processes,
            protocol="tcp",
            host="127.0.0.1",
            local_directory=folder,
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
