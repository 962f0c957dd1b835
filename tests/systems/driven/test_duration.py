"""`duration=` bounds all the model time, from the making of a system to the end of its fit."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import leastbias as lb
from leastbias import diagnostics
from leastbias.cli import main
from support.driven_models import first

KEPT = np.exp(-0.5)  # of x in a step of 0.5, for dx = −x dt + √2 dW
GAIN = 0.5 / (1 - KEPT)  # the mean that a constant push of 1 gives, when added after the step


class Counted:
    """Makes systems whose functions count the model time that they see."""

    time = 0.0

    def field(self, function, dt, **options):
        def counted(x, t):
            self.time += dt / 4 * len(x)
            return function(x, t)

        field = counted if options.pop("seasonal", False) else lambda x: counted(x, 0)
        return lb.DrivenSystem(field, **{"observables": {"X": first}, "dt": dt} | options)

    def steady(self):
        return self.field(lambda x, t: 1 - x, 0.1, start=[0.0])

    def seasonal(self):
        def flow(x, t):
            return 1 + np.cos(t / 3)[:, None] - x

        return self.field(flow, 0.25, start=[0.0], seasonal=True)

    def noisy(self, size=4, observable=None):
        def step(x, rng):
            self.time += 0.5 * len(x)
            return 1 - KEPT + KEPT * x + np.sqrt(1 - KEPT**2) * rng.normal(size=x.shape)

        observables = {"X": observable or diagnostics.zonal_mean()}
        return lb.DrivenSystem(step=step, observables=observables, start=np.zeros(size), dt=0.5)

    def costly(self):
        return self.noisy(2100)

    def chaotic(self):
        def flow(x, t):
            return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 20

        observables = {"X": diagnostics.zonal_mean()}
        return self.field(flow, 0.02, start=np.arange(8.0), observables=observables)

    def cycle(self):
        def flow(x, t):
            return x[:, ::-1] * [1, -1] + x * (1 - (x * x).sum(axis=1, keepdims=True))

        return self.field(flow, 0.2, start=[0.1, 0.0], observables={"X": lambda x: x[:, 0] ** 2})


@pytest.mark.parametrize(
    ("kind", "duration", "target", "push", "error"),
    [
        ("steady", 500, 1.5, 0.5, 1e-4),
        ("seasonal", 4000, 1.15, 0.15, 0.03 * 0.7),  # the tolerance of a fit
        ("noisy", 2000, 1.5, 0.5 / GAIN, 4 * np.sqrt(2 / 1000 / 4)),
        ("costly", 800, 1.5, 0.5 / GAIN, 4 * np.sqrt(2 / 300 / 2100)),
        ("chaotic", 300, 3.6, None, None),
        ("cycle", 2000, 0.55, None, None),
    ],
)
def test_the_spin_up_is_within_the_duration(kind, duration, target, push, error):
    counted = Counted()
    system = getattr(counted, kind)()
    with lb.errors.collected_warnings():  # a short fit may not confirm itself
        model = lb.correct(system, {"X": target}, duration=duration, epsilon=0, seed=1)
    assert counted.time == pytest.approx(duration, rel=0.05)
    assert model.fit.model_time == pytest.approx(counted.time, rel=0.05)
    assert model.system is system
    if push:
        state = np.ones(system.layout.leaves[0].shape)
        assert model.forcing(state, t=0) == pytest.approx(push, abs=error)
    before = counted.time
    model.simulate(model.sample(1, seed=2), duration=1, seed=2)
    assert counted.time - before < duration / 2  # nor does a run need the whole spin-up


def test_the_spin_up_is_within_the_duration_under_jax():
    counted = Counted()

    def count(x):
        counted.time += 0.02 / 4 * len(x)

    def flow(x):
        if isinstance(x, jax.core.Tracer):
            jax.debug.callback(count, x)
        roll = jax.numpy.roll
        return (roll(x, -1, 1) - roll(x, 2, 1)) * roll(x, 1, 1) - x + 20

    observables = {"X": diagnostics.zonal_mean()}
    system = lb.DrivenSystem(
        flow, observables=observables, start=np.arange(8.0), dt=0.02, backend="jax"
    )
    with lb.errors.collected_warnings():
        model = lb.correct(system, {"X": 3.6}, duration=400, seed=1)
    assert model.fit.model_time == pytest.approx(400, rel=0.05)
    assert counted.time == pytest.approx(400, rel=0.15)  # calls are padded to blocks of one size


def test_a_search_that_cannot_succeed_ends_with_the_duration():
    counted = Counted()
    system = counted.noisy(1, lambda x: np.tanh(x[:, 0]))
    with pytest.raises(lb.InfeasibleError, match="left no time"):
        lb.correct(system, {"X": 1.5}, duration=2e5, seed=1)
    assert counted.time < 1.05 * 2e5


def test_a_search_that_runs_out_of_time_gives_its_best(monkeypatch):
    monkeypatch.setattr("leastbias._methods.driven.fitting.budget._SHARE_FOR_AVERAGE", 100)
    monkeypatch.setattr("leastbias._methods.driven.fitting.steering._LIMIT", 0.01)
    counted = Counted()
    model = lb.correct(counted.noisy(1), {"X": 2}, duration=4e5, seed=1)
    assert model.fit.rounds and counted.time < 1.05 * 4e5
    assert GAIN * model.forcing([0.0]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("kind", "duration"), [("steady", 20), ("noisy", 100), ("chaotic", 5)])
def test_a_duration_that_cannot_hold_a_spin_up_is_refused(kind, duration):
    counted = Counted()
    with pytest.raises(lb.InputError, match=r"too short to spin the model up.*Give"):
        lb.correct(getattr(counted, kind)(), {"X": 1.5}, duration=duration)
    assert counted.time < duration


@pytest.mark.parametrize("options", [{"duration": 2000}, {"samples": 1000}])
def test_a_fit_does_not_depend_on_earlier_calls(options):
    fresh, used = Counted().noisy(), Counted().noisy()
    lb.correct(used, {"X": 1.8}, duration=3000, seed=2)
    states = used.sample(3, seed=1)
    one, other = (lb.correct(system, {"X": 2}, seed=1, **options) for system in (fresh, used))
    assert (one.thermostat().settings(), one.fit) == (other.thermostat().settings(), other.fit)
    np.testing.assert_array_equal(fresh.sample(3, seed=1), states)


def test_a_model_whose_parameter_has_changed_is_spun_up_again():
    level = [1.0]
    system = Counted().field(lambda x, t: level[0] - x, 0.1, start=[0.0])
    system.sample(1)
    level[0] = 50.0
    assert lb.correct(system, {"X": 51}, samples=1000, seed=1).thermostat().spread[0] > 49


def test_a_model_that_blows_up_says_so_on_first_need():
    system = Counted().field(lambda x, t: x * x, 0.1, start=[1.0])
    for call in (lambda: system.sample(1), lambda: lb.correct(system, {"X": 1}, duration=1000)):
        with pytest.raises(lb.ConvergenceError, match="blew up"):
            call()


def test_a_checkpoint_whose_duration_left_out_the_spin_up_carries_on(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "stored/unfinished-duration-1.nc", tmp_path)
    counted = Counted()
    model = lb.correct(counted.seasonal(), {"X": 1.15}, duration=4000, path=path)
    assert model.forcing([1.0], t=0) == pytest.approx(0.15, abs=0.03 * 0.7)
    assert counted.time < model.fit.model_time - 500  # which the file had spent


def test_the_command_spins_up_within_the_fits_duration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "means.csv").write_text("observable,value\nX,1.5\n")
    (tmp_path / "counting.py").write_text(
        f"import runpy\ncounted = runpy.run_path({__file__!r})['Counted']()\n"
        "system = counted.steady()\n"
    )
    line = "correct means.csv --system counting:system --fit-duration 500 --duration 1 --members 2"
    assert main([*line.split(), "--seed=1"]) == 0
    whole = Counted().steady().spin_up_time
    assert 500 < __import__("counting").counted.time < whole
