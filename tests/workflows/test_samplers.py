"""Samplers and searches that know their limits, and raise no false alarm."""

import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from support.paper import MULTIPLIERS, OBSERVED, STRONG, named
from support.twin import deviations, moments
from support.user_systems import oscillator

EIGHT = lb.PointVortices(STRONG)
THERMOSTAT = lb.Thermostat(named(MULTIPLIERS[0]))


@pytest.mark.parametrize("members", [1, 200])
def test_frozen_microcanonical_chains_say_so(members):
    system = lb.PointVortices([2, 0.7, -0.5, 1, -1])
    with pytest.warns(lb.SamplingWarning, match="have not mixed"):
        system.microcanonical(members, energy=0.3, momentum=(0, 0, 2), seed=1)


def test_a_search_shortens_its_stride_before_it_gives_up():
    means, sigma = named([0.6186, 1.343, 0.4694, 2.570, 0.894]), [0.17, 0.34, 0.21, 1.0, 0.41]
    model = lb.correct(EIGHT, means, sigma=sigma, samples=20_000, seed=1)
    # The exact fit has ⟨C⟩ = observed + σ²λ. H^2 has a tail so long that it is left out.
    values = moments(STRONG, model.sample(4000, seed=2))[:, [0, 1, 3, 4]]
    aims = np.array(
        [means[k] + s * s * model.multipliers[k] for k, s in zip(means, sigma, strict=True)]
    )
    assert np.abs(deviations(values[:, None], aims[[0, 1, 3, 4]])).max() < 4
    assert model.multipliers == pytest.approx(named([-6.5, 0.48, 0.43, 0.30, -0.58]), rel=0.3)


def test_selected_metropolis_samples_count_as_samples():
    samples = lb.metropolis(EIGHT, {}, samples=20_000, members=20_000, seed=1)
    chance = np.exp(-0.15 * (samples.J[:, 0] ** 2).sum("axis"))
    chosen = samples.isel(member=np.random.default_rng(2).random(20_000) < chance.values)
    model = lb.correct(EIGHT, {"H": 0.0}, prior=chosen, samples=10_000, seed=3)
    assert model.prior_multipliers["J2"] == pytest.approx(0.15, abs=0.08)
    with pytest.raises(lb.InputError, match="another system: its circulation"):
        lb.correct(lb.PointVortices(2 * np.array(STRONG)), {"H": 0.0}, prior=samples)


@pytest.mark.filterwarnings("ignore:Metropolis chains still remember")
def test_a_density_with_a_far_peak_is_sampled_in_bounded_work(monkeypatch):
    sweeps, walk = [], lb.PointVortices.walk

    def counted(self, states, potential, **options):
        sweeps.append(len(states) * options["sweeps"])
        return walk(self, states, potential, **options)

    monkeypatch.setattr(lb.PointVortices, "walk", counted)
    model = lb.Model(EIGHT, lb.Observations({}), named([-0.76, 0.45, 3.38, -0.001, -0.37]), 0)
    model.sample(1024, seed=1)
    assert sum(sweeps) < 1024 * 5000


@pytest.mark.parametrize(
    "options", [{"thermostat": THERMOSTAT, "keep": [2]}, {"hold_energy": 1e-7}], ids=["xi", "held"]
)
@pytest.mark.parametrize("first", [0, 0.4, 0.54])
def test_a_run_in_memory_is_continued_exactly(options, first):
    start, options = EIGHT.uniform(3, seed=1), {"save_every": 0.2, "seed": 2, **options}
    whole = lb.simulate(EIGHT, start, duration=1.3, **options)
    part = lb.simulate(EIGHT, start, duration=first, **options)
    xr.testing.assert_identical(lb.resume(lb.resume(part, duration=0.7), duration=1.3), whole)
    xr.testing.assert_identical(lb.resume(part), part)
    last = lb.resume(part.isel(time=[-1]), duration=1.3)
    xr.testing.assert_identical(last, whole.isel(time=slice(-last.sizes["time"], None)))


def test_an_adaptive_run_in_memory_is_continued_exactly():
    options = {"members": 16, "steps": 5, "seed": 1}
    whole, part = (lb.adapt(EIGHT, {"J2": 6}, updates=n, **options) for n in (6, 2))
    xr.testing.assert_identical(lb.resume(part, duration=0.3), whole)


@pytest.mark.parametrize("cut", [{"member": [1]}, {"time": [0]}, {"vortex": [0, 1]}])
def test_a_selection_is_not_continued(cut):
    run = lb.simulate(EIGHT, EIGHT.uniform(2, seed=1), duration=0.1, thermostat=THERMOSTAT)
    with pytest.raises(lb.InputError, match="carried on"):
        lb.resume(run.isel(cut), duration=1)


def test_a_continuation_that_repeats_its_noise_warns():
    options = {"duration": 5, "thermostat": THERMOSTAT}
    end = lb.simulate(EIGHT, EIGHT.uniform(4, seed=1), seed=7, **options).position[:, -1]
    lb.simulate(EIGHT, end, seed=8, **options)
    with pytest.warns(lb.SamplingWarning, match="repeats that one's noise.*resume"):
        lb.simulate(EIGHT, end, seed=7, **options)


def test_a_models_own_run_is_a_sound_prior():
    model = lb.correct(EIGHT, named(OBSERVED[0]), samples=20_000, seed=1)
    again = lb.correct(
        EIGHT, {"J2": 5.0}, prior=model.simulate(duration=20, seed=2), samples=20_000, seed=3
    )
    assert again.fit.means["J2"] == pytest.approx(5)


def test_adapt_meets_the_lowest_energy_without_alarm():
    for seed in range(1, 6):  # one path in eight has no divergent step, and so proves nothing
        history = lb.adapt(EIGHT, named(OBSERVED[-2]), updates=400, seed=seed)
        assert lb.check(history).verdict
        if history["divergent"].any():
            return
    pytest.fail("no run had a divergent step")


@pytest.mark.parametrize("members", [1, 3, 20])
def test_rounding_noise_is_not_a_drift(members):
    start = EIGHT.microcanonical(members, energy=0, seed=1)
    observed = lb.observe(lb.simulate(EIGHT, start, duration=20, dt=0.005), ["H", "J2", "Jz"])
    assert abs(observed["J2"]) < 1e-20 and observed.errors["H"] < 1e-3


@pytest.mark.parametrize("members", [1, 4])
def test_short_sound_runs_of_a_system_raise_no_alarm(members):
    system = oscillator(dt=0.01)
    for seed in range(16):
        start = system.sample(members, seed=seed)
        run = lb.simulate(system, start, duration=5, thermostat=lb.Thermostat({}), seed=seed)
        assert np.ptp(run.H.values) > 0


def test_vortices_with_other_python_observables_are_refused(tmp_path):
    def system(size):
        return lb.PointVortices(STRONG, observables={"f": lambda H: size * np.tanh(H)})

    thermostat, path = lb.Thermostat({"f": 1}), tmp_path / "run.nc"
    lb.simulate(system(1), EIGHT.uniform(1, seed=1), duration=0.1, thermostat=thermostat, path=path)
    with pytest.raises(lb.InputError, match="other values"):
        lb.resume(path, duration=0.2, system=system(2))
    assert lb.resume(path, duration=0.2, system=system(1)).time[-1] == 0.2
