"""What a fit tells its user of a model that does not answer, has not settled or is harmed."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import leastbias as lb
from leastbias.cli import main
from support.drawn_fields import MISTAKES, trial
from support.field_models import BIAS, CLIMATE, OBSERVED, Linear, field, finished, fitted, started


def judged(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.SamplingWarning)
        return fit.check()


def misreading(model, tendency, rate):
    def run(forcing):
        parts = {"T_tendency": tendency * forcing.T_tendency, "T_rate": rate * forcing.T_rate}
        return model.mean(forcing.assign(parts))

    return run


@pytest.mark.parametrize(
    ("kind", "reads", "form", "message", "by"),
    [
        ("quick", (0, 0), "both", "does not answer", 4),
        ("slow", (0, 0), "relaxation", "does not answer", 4),
        ("quick", (1 / 86400, 1 / 86400), "both", "same unit of time", 4),
        ("quick", (0, 1), "both", "does not answer", 9),
        ("quick", (0, 0), "tendency", "does not answer", 8),
        ("quick", (-1, 1), "both", "right sign", 8),
        ("slow", (-1, 0), "tendency", "drives T away", 5),
    ],
)
def test_a_model_that_misreads_the_forcing_is_told_early(kind, reads, form, message, by):
    fit = started(form=form)
    with pytest.raises(lb.SamplingWarning, match=message):
        finished(fit, misreading(Linear(kind, noise=0.02), *reads))
    assert fit.history.sizes["segment"] <= by


def test_a_deaf_model_fails_though_its_bias_is_no_larger_than_its_weather():
    model, fit = Linear(noise=1.2, bias=0.1 * BIAS), started()
    with pytest.warns(lb.SamplingWarning, match="does not answer"):
        finished(fit, misreading(model, 0, 0))
    assert not judged(fit).verdict.agrees


@pytest.mark.parametrize("form", ["both", "tendency"])
def test_a_very_quick_model_is_not_taken_for_a_deaf_one(form):
    assert fitted(Linear("very quick", noise=0.1), form=form).check().verdict


def test_a_relaxation_with_the_wrong_sign_is_refused_with_that_cause():
    with pytest.raises(lb.InputError, match="right sign"):
        finished(started(), misreading(Linear(), -1, -1))


def test_a_script_whose_steady_model_ignores_the_forcing_ends(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    OBSERVED.to_netcdf("observed.nc")
    start = "field start observed.nc --segment 1 --segments 6 --dt 0.001 --out fit"
    statuses = [main(start.split())]
    for _ in range(4):
        Linear().mean().to_netcdf("means.nc")
        statuses.append(main(["field", "update", "fit", "means.nc"]))
    assert statuses == [0, 0, 0, 0, 2] and "add the forcing" in capsys.readouterr().err


@pytest.mark.parametrize("offset", [273.15, -273.15])
def test_kelvins_for_celsius_are_refused_at_once(offset):
    climate = CLIMATE + 273.15 * (offset < 0)
    with pytest.raises(lb.InputError, match="look like"):
        started(field(climate, units="")).update(field(climate + BIAS + offset, units=""))
    started(field(climate, units="m")).update(field(climate + BIAS + offset, units="m"))


class Surface:
    """A quick surface over a reservoir. In the end it is its bias plus a twelfth of a tendency."""

    def __init__(self, years, *, exchange=12.0, noise=0.0, shows=False):
        self.years, self.exchange, self.noise, self.shows = years, exchange, noise, shows
        self.deep, self.rng = BIAS, np.random.default_rng(0)

    def mean(self, forcing):
        tendency, rate = (forcing[name].to_numpy().ravel() for name in ("T_tendency", "T_rate"))
        top = (12 * BIAS + self.exchange * self.deep + tendency) / (12 + self.exchange + rate)
        top = top + self.noise * self.rng.normal(size=len(top))
        self.deep = self.deep + (top - self.deep) / self.years
        deep = field(CLIMATE + self.deep, "deep") if self.shows else {}
        return field(CLIMATE + top).assign(deep)


@pytest.mark.parametrize(("years", "noise"), [(100, 0), (1000, 0), (100, 0.02)])
def test_a_slow_reservoir_has_not_settled(years, noise):
    verdict = judged(fitted(Surface(years, noise=noise))).verdict
    assert not verdict and "has not settled" in verdict.text and "slow reservoir" in verdict.text


@pytest.mark.parametrize("years", [15, 40])
def test_what_is_yet_to_come_is_estimated(years):
    fit = fitted(Surface(years))
    lasting = field(BIAS)["T"] + fit.forcing["T_tendency"] / 12
    said = re.search(r"level off at ([\d.]+) K", judged(fit).verdict.text)
    expected = (lasting**2).weighted(np.cos(np.radians(lasting.lat))).mean() ** 0.5
    assert float(said[1]) == pytest.approx(float(expected), rel=0.1)


def test_a_reservoir_that_has_filled_is_no_fault():
    assert fitted(Surface(2), segments=30).check().verdict


def test_a_trend_that_noise_hides_is_owned_to_and_shows_in_the_reservoir():
    hidden = fitted(Surface(300, noise=0.1)).check().verdict
    assert re.search(r"could hide a slow trend of \d+%", hidden.text)
    seen = judged(fitted(Surface(300, noise=0.1, shows=True))).verdict
    assert not seen and re.search("deep was not observed.* still drifts", seen.text)


def test_a_far_start_does_not_excuse_a_fit_that_is_still_on_its_way():
    model = Linear("very quick")
    model.x = model.x + 3000
    fit = fitted(model, segments=10)
    assert model.error(fit.forcing) > 0.2 and not judged(fit).verdict


def test_the_tolerance_is_a_tenth_of_the_models_own_bias_and_not_of_its_start():
    for start, lapse in (0, 0.05), (5, 0.05), (5, 0.3):
        model, fit = Linear(), started()
        fit.update(model.mean() + start)
        while not fit.done:  # with a miss that appears only once the forcing is frozen
            fit.update(model.mean(fit.forcing) + lapse * (fit.forcing.phase == "frozen"))
        assert ("miss the observed" in judged(fit).verdict.text) == (lapse > 0.1)


def with_records(model, swings):
    """Return a run whose twelve records swing about the model's mean, by a size for each phase."""

    def run(forcing):
        wave = xr.DataArray(np.resize([1.0, -1.0], 12), dims="time")
        return model.mean(forcing) + swings.get(forcing.phase, 0) * wave

    return run


@settings(max_examples=4, deadline=None)
@given(st.floats(0.25, 2))
def test_the_table_shows_how_far_the_mean_and_the_spread_moved(ratio):
    run = with_records(Linear(), {"uncorrected": 1, "frozen": ratio})
    check = judged(finished(started(weights=1, segments=8), run))
    own = CLIMATE + BIAS
    expected = [-BIAS.mean(), CLIMATE.std() / own.std(), ratio]
    np.testing.assert_allclose(
        check.loc["T", ["moved", "spread", "variability"]].tolist(), expected, 1e-2
    )
    assert check.levels["moved"].iloc[0] == pytest.approx(-BIAS[:8].mean(), rel=1e-2)


@pytest.mark.parametrize(
    ("observed", "swing", "passes"), [(0.5, 0.4, 1), (0.5, 0.8, 0), (-0.5, 0.8, 1)]
)
def test_a_tracer_that_goes_negative_between_its_means_fails(observed, swing, passes):
    model = Linear(bias=2 - CLIMATE)
    run = with_records(model, {"uncorrected": swing, "frozen": swing})
    verdict = judged(finished(started(field(0 * CLIMATE + observed), segments=12), run)).verdict
    assert bool(verdict) == passes
    assert ("never negative in the model alone, and now 50%" in verdict.text) != passes


def test_a_field_that_is_not_observed_may_lose_its_sign(tmp_path):
    model, fit = Linear(), started(segments=12)
    finished(fit, lambda f: model.mean(f).assign(ice=lambda d: d["T"] - OBSERVED["T"] - 0.5))
    assert fit.check().verdict  # it had both signs
    model, fit = Linear(bias=1 + BIAS), started(segments=12)
    finished(fit, lambda f: model.mean(f).assign(ice=lambda d: d["T"] - OBSERVED["T"] - 0.5))
    fit.save(tmp_path / "fit.nc")
    verdict = judged(lb.load(tmp_path / "fit.nc")).verdict
    assert not verdict.agrees and "ice was never negative" in verdict.text


@pytest.mark.parametrize(
    ("dim", "labels"), [("season", [0, 1, 2, 3]), ("part", ["DJF", "JJA", "MAM", "SON"])]
)
def test_seasons_are_refused(dim, labels):
    with pytest.raises(lb.InputError, match="can only follow months"):
        started(OBSERVED.expand_dims({dim: labels}))


def test_many_fields_are_not_rejected_for_their_number():
    """Their weather is a tenth of their bias, so each is near the tolerance."""
    rng, names, passed = np.random.default_rng(0), [f"f{k}" for k in range(25)], 0

    def run(forcing):
        tendency, rate = (
            np.array([forcing[f"{name}_{part}"] for name in names]) for part in ("tendency", "rate")
        )
        means = 20 + (12 + tendency + 1.2 * rng.normal(size=len(names))) / (12 + rate)
        return xr.Dataset(dict(zip(names, means, strict=True)))

    for _ in range(3):
        fit = finished(started(xr.Dataset(dict.fromkeys(names, 20.0))), run)
        passed += bool(judged(fit).verdict)
    assert passed >= 2


@pytest.mark.parametrize("kind", MISTAKES)
def test_drawn_models_with_a_mistake_are_told_and_never_approved(kind):
    assert all(one.told and not one.is_approved for one in (trial(kind, k) for k in range(3)))
