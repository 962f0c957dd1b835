"""A job's share of the machine: affinity, control groups, and forks."""

import ctypes.util
import os

import pytest

from leastbias._support.threads import thread_count
from support.processes import run_script

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
pytestmark = pytest.mark.skipif(
    CORES < 2 or not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP and two cores"
)


@pytest.mark.parametrize(
    "binding", [{"OMP_PROC_BIND": "spread"}, {"OMP_PLACES": "threads"}], ids=str
)
@pytest.mark.parametrize("first", ["pass", "ctypes.CDLL('libgomp.so.1')"])
def test_openmps_binding_leaves_us_every_core(binding, first):
    script = f"""
        import ctypes, os
        before = os.sched_getaffinity(0)
        {first}
        from leastbias import Thermostat
        print(os.sched_getaffinity(0) == before)
        from leastbias._support.threads import thread_count
        os.sched_setaffinity(0, [min(before)])
        print(thread_count(None))
    """
    assert run_script(script, **binding) == ["True", "1"]


def test_a_sweeps_workers_are_not_bound_to_one_core(tmp_path):
    script = """
        import os, sys
        import leastbias as lb

        def cores(k):
            vortices = lb.PointVortices([1, -1] * 4)
            lb.simulate(vortices, vortices.uniform(64, seed=1), duration=2, threads=2)
            threads = map(int, os.listdir("/proc/self/task"))
            return min(len(os.sched_getaffinity(thread)) for thread in threads)

        cores(0)
        print(lb.sweep(cores, {"k": [1]}, out=sys.argv[1])["value"].item())
    """
    assert run_script(script, tmp_path, OMP_PROC_BIND="true") == [str(CORES)]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"job/step/cpu.max": "max 100000", "job/cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "50000 100000"}, 1),  # a container sees its own group at the top
        ({"cpu/old/cpu.cfs_quota_us": "300000", "cpu/old/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/old/cpu.cfs_quota_us": "-1", "cpu/old/cpu.cfs_period_us": "100000"}, 64),
        ({"other/cpu.max": "100000 100000", "job/cpu.max": "9900000 100000"}, 64),
    ],
)
def test_a_quota_limits_the_threads(tmp_path, monkeypatch, files, expected):
    from leastbias._support import cgroups

    for name, text in {
        "self": "3:cpu,cpuacct:/old\n2:cpuset:/other\n0::/job/step",
        **files,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert thread_count(None) == expected


def test_a_fork_after_another_library_has_used_openmp_does_not_hang():
    script = """
        import ctypes, os, signal

        def in_child(work):
            if (child := os.fork()) == 0:
                signal.alarm(30)
                work()
                os._exit(0)
            print(os.waitpid(child, 0)[1], flush=True)

        def threaded():
            import leastbias as lb
            vortices = lb.PointVortices([1, -1] * 4)
            lb.simulate(vortices, vortices.uniform(64, seed=1), duration=2, threads=2)

        import xarray
        region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
        ctypes.CDLL("libgomp.so.1").GOMP_parallel(region, None, 2, 0)
        in_child(lambda: (threaded(), in_child(threaded)))  # leastbias is loaded after the fork
        from leastbias import simulate
        in_child(threaded)
    """
    assert run_script(script) == ["0", "0", "0"]


def test_a_slurm_job_takes_only_its_own_cores(monkeypatch):
    from leastbias._support.cores import usable_cores

    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert usable_cores() == 1
