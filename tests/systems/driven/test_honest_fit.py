"""A fit says how near it came, and what else it changed, and survives an interruption."""

import dataclasses
import itertools
import os
import re
import signal
import subprocess
import sys
import types

import numpy as np
import pytest

import leastbias as lb
from leastbias._methods.driven.fitting import journal
from leastbias._support import progress
from leastbias.cli import main
from support.driven_models import example, first, linear, lorenz63

QUICK = {"samples": 2_000, "seed": 1, "threads": 1}


def test_a_fit_that_goes_part_of_the_way_is_not_passed_in_silence():
    def henon(x):
        return np.column_stack([1 - 1.4 * x[:, 0] ** 2 + x[:, 1], 0.3 * x[:, 0]])

    system = lb.DrivenSystem(
        step=henon, observables={"X": first}, start=lambda rng, n: rng.uniform(0, 0.1, (n, 2)), dt=1
    )
    try:
        model = lb.correct(system, {"X": 0.2925}, epsilon=0.003, **QUICK)
    except (lb.SamplingWarning, lb.InfeasibleError) as remark:
        assert re.search("fresh run|nearest", str(remark))
    else:
        mean = float(model.simulate(duration=2000, seed=2).X.mean())
        assert abs(mean - 0.2925) < (0.2925 - 0.2568) / 3


@pytest.mark.parametrize("other", [3, 2.2])
def test_means_that_contradict_each_other_are_refused(other):
    system = linear(
        b=0,
        observables={"a": first, "b": lambda x: 2 * x[:, 0]},
        start=lambda rng, n: rng.normal(size=(n, 3)),
    )
    with pytest.raises(lb.InfeasibleError, match="nearest"):
        lb.correct(system, {"a": 1, "b": other}, **QUICK | {"samples": 1000})


def test_a_worse_fit_does_not_pass_more_easily():
    model = lb.correct(linear(), {"X": 4}, epsilon=2, **QUICK)
    run = model.simulate(duration=40, seed=2)
    missed = float(run.X.mean() + 0.3 * run.X.std())
    survey = dataclasses.replace(model._survey, expected={"X": missed}, errors={"X": 1.0})
    with pytest.warns(lb.SamplingWarning, match="misses X") as caught:
        assert not dataclasses.replace(model, _survey=survey).check(run).verdict.agrees
    assert "larger epsilon" not in str(caught[0].message)


def test_the_means_hold_from_the_start_and_members_that_stay_apart_bring_a_warning():
    options = {"observables": {"X": first}, "dt": 0.1}
    right = lb.DrivenSystem(
        lambda x: x - x**3, start=lambda rng, n: rng.uniform(0.5, 1.5, (n, 1)), **options
    )
    model = lb.correct(right, {"X": 1.05}, **QUICK)
    with pytest.warns(lb.SamplingWarning, match="from the system's start"):
        model.check(model.simulate(-np.ones((32, 1)), duration=20, seed=2))
    both = lb.DrivenSystem(lambda x: x - x**3, start=[[-1.2], [0.7], [1.4]], **options)
    with pytest.warns(lb.SamplingWarning, match="stay apart"):
        lb.correct(both, {"X": 0.4}, **QUICK)


def test_a_model_shows_its_means_and_side_effects(tmp_path):
    system = lorenz63(forcings={"rho": lambda x: x[:, [0]] * [0, 1.0, 0]})
    model = lb.correct(system, {"Z": 25.0}, **QUICK | {"samples": 20_000})
    assert model.multipliers["rho"] == pytest.approx(-1.45, abs=0.2)
    header, row = repr(model).splitlines()[:2]
    assert header.split()[:4] == ["observable", "observed", "uncorrected", "corrected"]
    assert [float(word) for word in row.split()[1:4]] == pytest.approx([25, 23.55, 25], abs=0.2)
    spread = re.search(r"spread of state\[2\] goes from ([\d.]+)", " ".join(repr(model).split()))
    assert float(spread[1]) == pytest.approx(8.62, rel=0.03)  # the uncorrected run is a short one
    assert model.side_effects["sizes"] == pytest.approx({"forcing": 0.1, "noise": 0}, abs=0.02)
    model.save(tmp_path / "model.nc")
    loaded = lb.load(tmp_path / "model.nc", system=system)
    assert loaded.side_effects == model.side_effects
    assert len(lb.plots.side_effects(loaded)[2].patches) == 6


def test_the_side_effects_of_a_damping_have_their_closed_form():
    def step(x, dt, rng):  # an exact step of dx = −x dt + √2 dW
        return x * np.exp(-dt) + np.sqrt(-np.expm1(-2 * dt)) * rng.normal(size=x.shape)

    system = lb.DrivenSystem(
        step=step, observables={"X2": lambda x: x[:, 0] ** 2}, start=[0.0], dt=0.05
    )
    spreads, times = lb.correct(system, {"X2": 0.5}, seed=1).side_effects["fields"]["state[0]"]
    assert spreads == pytest.approx([1, 0.5**0.5], rel=0.06)
    assert times == pytest.approx([1, 0.5], rel=0.3)  # frames are 0.5 apart


class Counted:
    """A model that counts its steps, and can be interrupted."""

    def __init__(self):
        self.calls, self.last = 0, np.inf
        self.system = lb.DrivenSystem(
            step=self.step, observables={"X": first}, start=[0.0], dt=0.25
        )

    def step(self, x, dt, rng):
        self.calls += 1
        if self.calls > self.last:
            raise KeyboardInterrupt
        return x - dt * x + (2 * dt) ** 0.5 * rng.normal(size=x.shape)

    def fit(self, last=np.inf, target=1.0, **options):
        self.calls, self.last = 0, last
        return lb.correct(self.system, {"X": target}, samples=4_000, **options)


def test_an_interrupted_fit_carries_on_to_the_same_result(tmp_path):
    model, path = Counted(), tmp_path / "fit.nc"
    whole, calls = model.fit(seed=3), model.calls
    for options in ({"seed": 3}, {}):
        with pytest.raises(KeyboardInterrupt):
            model.fit(0.4 * calls, path=path, **options)
    with pytest.raises(lb.InputError, match="has not finished"):
        lb.load(path, system=model.system)
    with pytest.raises(lb.InputError, match="another observed mean"):
        model.fit(target=2.0, path=path)
    carried_on = model.fit(path=path)
    assert model.calls < 0.6 * calls
    assert (carried_on.multipliers, carried_on.fit) == (whole.multipliers, whole.fit)
    assert repr(lb.load(path, system=model.system)) == repr(whole)
    assert model.fit(target=2.0, path=path, overwrite=True, seed=1).observed == {"X": 2}


def test_a_file_that_is_no_checkpoint_is_left_as_it_is(tmp_path):
    (path := tmp_path / "notes.nc").write_text("mine")
    with pytest.raises(lb.InputError, match="netCDF"):
        lb.correct(linear(), {"X": 2}, path=path)
    assert path.read_text() == "mine"


def test_the_command_carries_on_after_a_kill(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "means.csv").write_text("observable,value\nX,2.5\n")
    (tmp_path / "mortal.py").write_text(
        "import os, leastbias as lb\n"
        "def flow(x):\n"
        "    if 'DIES' in os.environ and os.path.exists('out/checkpoint.nc'):\n"
        "        os.kill(os.getpid(), 9)\n"
        "    return 1 - x\n"
        "system = lb.DrivenSystem(flow, observables={'X': lambda x: x[:, 0]}, start=[0.0], "
        "dt=0.1)\n"
    )
    line = ["correct", "means.csv", "--system", "mortal:system", "--duration", "5", "--out", "out"]
    killed = subprocess.run(
        [sys.executable, "-m", "leastbias", *line], env=os.environ | {"DIES": "1"}, check=False
    )
    assert killed.returncode == -signal.SIGKILL
    seed = journal.stored_seed("out/checkpoint.nc", overwrite=False)
    assert main(line) == 0
    assert f"with seed {seed}" in " ".join(capsys.readouterr().out.split())
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "multipliers.csv",
        "model.nc",
        "run.nc",
        "correction.png",
        "side_effects.png",
    }


def test_progress_gives_the_present_miss_and_a_fair_estimate(monkeypatch, capsys):
    model = Counted()
    # A clock that counts the model's steps is the same on any machine.
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: model.calls / 40))
    said = []
    monkeypatch.setattr(progress, "_say", lambda line: said.append((model.calls / 40, line)))
    model.calls = 0
    lb.correct(model.system, {"X": 1}, seed=1, progress=True)
    assert sum("largest miss" in line for _, line in said) >= 3
    ratios = [
        int(found[1]) * {"s": 1, "min": 60}[found[2]] / (model.calls / 40 - time)
        for time, line in said
        if (found := re.search(r"about (\d+) (s|min) left", line)) and time < 0.8 * model.calls / 40
    ]
    assert ratios and min(ratios) > 1 / 3 and max(ratios) < 3


def test_a_short_spin_up_announces_no_long_wait(monkeypatch):
    calls, said = itertools.count(), []
    clock = [0.0]

    def slow(x):  # takes a minute in all, by that clock
        clock[0] = next(calls) / 10
        return 1 - x

    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(progress, "_say", said.append)
    monkeypatch.setattr("leastbias._support.chunks.ChunkSize.steps", lambda *_: 8)
    lb.DrivenSystem(slow, observables={"X": first}, start=[0.0], dt=0.1).uncorrected  # noqa: B018
    assert clock[0] < 400 and not said


def test_chaos_that_is_only_a_transient_gets_the_noise_that_keeps_it_going():
    # Damped to these means, Lorenz 96 falls onto travelling waves unless it has some noise.
    model = lb.correct(example("lorenz96").coarse(), {"X": 3.77, "X2": 39.9}, **QUICK)
    late = model.simulate(duration=200, members=64, seed=2).X2.sel(time=slice(150, None))
    assert model.thermostat().epsilon > 0
    assert float(late.mean()) == pytest.approx(39.9, abs=0.2 * float(late.std()))
