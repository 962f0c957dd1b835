"""500 kills at random moments, after each of which the work resumes to the same bits."""

import multiprocessing
import shutil
import signal
import time

import numpy as np
import pytest

import leastbias as lb
from leastbias._methods.density.adaptive import adaptation
from leastbias._storage import frame_writer
from support.user_systems import oscillator

pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning"),  # the runs are very short
]

FORK = multiprocessing.get_context("fork")
KILLS = 125
VORTICES = lb.PointVortices([1, 1, -1, -1])


def simulate(path, seed=1, duration=4):
    options = {"save_every": 0.1, "thermostat": lb.Thermostat({"J2": 0.3}), "threads": 1}
    start = VORTICES.uniform(8, seed=seed)
    return lb.simulate(VORTICES, start, duration=duration, path=path, seed=seed, **options)


def adapt(path):
    options = {"updates": 6, "members": 8, "steps": 5, "window": 2, "threads": 1}
    return lb.adapt(VORTICES, {"J2": 3.0}, path=path, seed=1, **options)


def sweep(path):
    def point(k, seed):
        return simulate(None, seed, duration=k / 10)

    return lb.sweep(point, {"k": [1, 2, 3, 4]}, out=path, executor="serial", progress=False)


def work_of(kind):
    """Return how to do the work, how to finish it, and how much of it is stored."""
    if kind == "sweep":
        return sweep, sweep, lambda path: len(list(path.glob("points/*.nc")))
    system = oscillator() if kind == "System" else None

    def run_system(path):
        options = {"save_every": 0.05, "thermostat": lb.Thermostat({"H": -0.5}), "seed": 1}
        return lb.simulate(system, system.sample(8, seed=1), duration=1, path=path, **options)

    return (
        {"simulate": simulate, "adapt": adapt, "System": run_system}[kind],
        lambda path: lb.resume(path, system=system),
        lambda path: lb.load(path).sizes["time"] if path.exists() else 0,
    )


def started(work, path):
    """Start the work in a child, and return once it has stored something."""

    def with_frequent_checkpoints():
        patch = pytest.MonkeyPatch()
        patch.setattr(frame_writer, "CHUNK_BYTES", 2_000)
        patch.setattr(frame_writer, "SECONDS_BETWEEN_CHECKPOINTS", 0)
        patch.setattr(adaptation, "_SECONDS_PER_PIECE", 0)
        work(path)

    child = FORK.Process(target=with_frequent_checkpoints)
    child.start()
    while not path.exists() and child.is_alive():
        time.sleep(0.002)
    return child


def bits(result):
    return {
        name: (v.dims, v.values.tolist() if v.dtype.kind in "OU" else v.values.tobytes())
        for name, v in result.variables.items()
    }


@pytest.mark.parametrize("kind", ["simulate", "adapt", "System", "sweep"])
def test_every_kill_resumes_to_the_same_bits(tmp_path, kind):
    work, finish, stored = work_of(kind)
    expected, whole = bits(work(tmp_path / "whole")), stored(tmp_path / "whole")
    rng, span, reached, path = np.random.default_rng(0), 0.3, [], tmp_path / "killed" / "work"
    while len(reached) < KILLS:
        child = started(work, path)
        child.join(rng.uniform(0, span))
        child.kill()
        child.join()
        assert child.exitcode in (0, -signal.SIGKILL)
        # The span follows the load of the machine, so that the kills cover all of the work.
        span *= 1.02 if child.exitcode else 0.8
        if child.exitcode:
            reached.append(stored(path))
            assert bits(finish(path)) == expected
        shutil.rmtree(path.parent)
    partial = sum(count < whole for count in reached)
    print(f"{kind}: {KILLS} kills, {partial} of them partway, at {len(set(reached))} stages")
    assert partial > KILLS // 2
    assert len(set(reached)) > 2
