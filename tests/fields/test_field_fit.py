"""Fits to a linear model, judged by the error that their forcing leaves for ever."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import leastbias as lb
from leastbias._methods.forcing.averaging import Trend
from support.field_models import (
    BIAS,
    CELLS,
    CLIMATE,
    DAMPINGS,
    OBSERVED,
    SHAPE,
    Linear,
    field,
    finished,
    fitted,
    started,
)


@pytest.mark.parametrize("kind", DAMPINGS)
@pytest.mark.parametrize("start", ["its own climate", "the observed one"])
def test_one_rule_serves_quick_and_slow_models(kind, start):
    model = Linear(kind)
    model.x = CLIMATE if start == "the observed one" else model.x
    fit = fitted(model)
    assert model.error(fit.forcing) < 0.1
    assert not fit.forcing["T_rate"].any()


def test_the_tendencys_error_is_that_of_a_time_mean():
    errors = []
    for seed in range(8):
        model = Linear("ocean", noise=1.0, seed=seed)
        tendency = fitted(model, segments=40).forcing["T_tendency"].to_numpy().ravel()
        errors.append(tendency + model.damping @ BIAS)
    # The weather's own tendency has a variance of 1 over a segment. At least 16 are averaged, and
    # at most 31.
    variance, relative_error = np.mean(np.square(errors)), (2 / (8 * CELLS)) ** 0.5
    assert (1 - 4 * relative_error) / 31 < variance < (1 + 4 * relative_error) / 16


def test_noise_does_not_restart_the_average():
    """A slow model's tendency follows its weather, and so always seems to leave the average."""
    errors = []
    for seed in range(6):
        model = Linear("slow", noise=1.0, seed=seed, bias=0 * BIAS)
        errors.append(fitted(model, segments=40).forcing["T_tendency"])
    # All but the first of the 31 tuning segments count, and the state at each end adds a little.
    assert np.mean(np.square(errors)) < (1 + 4 * (2 / (6 * CELLS)) ** 0.5) / 30


@settings(max_examples=8)
@given(st.integers(-20, 20), st.integers(-6, 8))
def test_units_do_not_matter(size, time):
    size, year, model = 10.0**size, 10.0**time, Linear("mixed")

    def run(forcing):
        plain = forcing.assign({k: forcing[k] / size for k in ("T_tendency", "T_target")})
        return size * model.mean(plain, unit=year)

    fit = finished(started(size * OBSERVED, segment=year, dt=year / 1000, segments=8), run)
    usual = fitted(Linear("mixed"), segments=8).forcing["T_tendency"]
    np.testing.assert_allclose(fit.forcing["T_tendency"] * year / size, usual, 1e-4, 1e-6)


def test_the_rate_suits_a_long_step():
    fit = started(segment=360, dt=30)
    fit.update(Linear().mean())
    assert float(fit.forcing["T_rate"].max()) * 30 == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("form", "kind", "absent"),
    [
        ("relaxation", "ocean", "T_tendency"),
        ("relaxation", "quick", "T_tendency"),
        ("tendency", "quick", "T_rate"),
        ("tendency", "slow", "T_rate"),
    ],
)
def test_a_model_may_read_only_one_form(form, kind, absent):
    model = Linear(kind)

    def run(forcing):
        assert not forcing[absent].any()
        return model.mean(forcing)

    fit = finished(started(form=form), run)
    assert model.error(fit.forcing) < 0.05
    assert fit.forcing["T_rate"].max() <= 1e-4


def seasonal(kind, *, is_biased):
    """Its cycle is ten times its bias, which has three harmonics."""
    size, phases = np.maximum(np.diag(DAMPINGS[kind]), 2 * np.pi), np.arange(CELLS)

    def seasons(t):
        angle = 2 * np.pi * t
        bias = np.sin(angle + phases / 5) + np.cos(2 * angle + phases) + np.cos(3 * angle) / 2
        return size * (10 * np.cos(angle + phases / 9) + is_biased * bias)

    model = Linear(kind, steps=72, bias=0.3 * BIAS * is_biased, seasons=seasons)
    for _ in range(10 if is_biased else 60):
        model.year()
    return model


def monthly_error(model, forcing, observed):
    for _ in range(10):
        months = model.months(forcing)
    return float(((months - observed)["T"] ** 2).mean() ** 0.5)


@pytest.mark.parametrize("kind", ["quick", "slow", "ocean"])
@pytest.mark.parametrize(("interpolates", "is_said"), [(0, 0), (1, 1), (1, 0)])
def test_a_seasonal_model_loses_nine_tenths_of_its_error(kind, interpolates, is_said):
    observed, model = seasonal(kind, is_biased=False).months(), seasonal(kind, is_biased=True)
    model.interpolates, before = interpolates, monthly_error(model, None, observed)
    forcing = fitted(model, observed, interpolated=is_said).forcing
    assert monthly_error(model, forcing, observed) < 0.1 * before
    assert forcing["T_rate"].dims == ("depth", "lat") and forcing.sizes["month"] == 12


def test_an_interpolated_target_has_the_observed_monthly_means():
    observed, model = seasonal("quick", is_biased=False).months(), Linear(steps=72)
    model.interpolates = True
    target = model._part(started(observed, interpolated=True).forcing, "target")
    np.testing.assert_allclose(field(target.reshape(12, 6, -1).mean(axis=1))["T"], observed["T"])


def test_a_wave_that_resonates_with_the_year_does_not_run_away(monkeypatch):
    roll = np.kron(np.eye(3), np.roll(np.eye(8), 1, axis=1))
    monkeypatch.setitem(DAMPINGS, "waves", 3 * (roll - roll.T) + 0.5 * np.eye(CELLS))
    observed, model = seasonal("waves", is_biased=False).months(), seasonal("waves", is_biased=True)
    before = monthly_error(model, None, observed)
    assert monthly_error(model, fitted(model, observed).forcing, observed) < 0.2 * before


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
@pytest.mark.parametrize("kind", ["quick", "ocean"])
def test_months_with_no_relaxation_gain_and_are_judged_truly(kind):
    observed, model = seasonal(kind, is_biased=False).months(), seasonal(kind, is_biased=True)
    before = monthly_error(model, None, observed)
    fit = fitted(model, observed, form="tendency", segments=30)
    kept = monthly_error(model, fit.forcing, observed) / before
    assert kept < 0.25 and bool(fit.check().verdict) == (kept < 0.1) == (kind == "quick")


def test_a_segment_of_two_years_has_the_rates_of_one():
    fit = started(cycle := field([CLIMATE] * 12), segment="2y", dt="1h")
    fit.update(cycle + 1)
    assert float(fit.forcing["T_rate"].max()) * 365.25 * 86400 == pytest.approx(36, rel=1e-3)


def test_months_that_are_not_observed_get_no_tendency():
    observed, model = seasonal("quick", is_biased=False).months(), seasonal("quick", is_biased=True)
    observed["T"][:4, 0] = np.nan  # as under winter ice
    before = monthly_error(model, None, observed)
    forcing = fitted(model, observed).forcing
    assert not forcing["T_tendency"][:4, 0].any()
    assert monthly_error(model, forcing, observed) < 0.05 * before


def test_sigma_takes_its_share_off_the_tendency():
    tendency = fitted(Linear(), sigma=0.5).forcing["T_tendency"].to_numpy().ravel()
    np.testing.assert_allclose(tendency, -12 * (BIAS - BIAS.clip(-0.5, 0.5)), atol=0.01)


@pytest.mark.parametrize("kind", ["quick", "slow"])
def test_a_region_confines_the_forcing_with_a_smooth_edge(kind):
    model, region = Linear(kind, bias=np.ones(CELLS)), {"lat": (-55, 90, 40), "depth": (0, 100, 0)}
    fit = fitted(model, region=region)
    shares = -fit.forcing["T_tendency"] / DAMPINGS[kind][0, 0]
    assert not shares[2].any() and not shares[:, 0].any()
    assert 0 < shares[0, 1] < 0.3 < shares[0, 2] < 0.8
    np.testing.assert_allclose(shares[:2, 3:], 1, atol=0.02)
    assert fit.check().levels["forced"].tolist() == [True, True, False]


def test_a_share_of_the_forcing_takes_that_share_off_the_bias():
    model = Linear()
    fit = fitted(model, region=0.5)
    assert model.error(fit.forcing) == pytest.approx(0.5, abs=0.01) and fit.check().verdict


def test_a_regions_edge_is_a_fifth_of_its_range():
    observed = xr.Dataset({"T": ("x", np.ones(21))}, {"x": np.arange(21)})
    fit = started(observed, region={"x": (5, 15)})
    fit.update(2 * observed)
    np.testing.assert_allclose(fit.forcing["T_rate"][4:9] / 36, [0, 0.25, 0.75, 1, 1], atol=1e-9)


def test_a_region_holds_on_a_staggered_grid():
    wind = xr.DataArray(np.ones(3), {"edge": ("edge", [-60, 0, 60], {"units": "degrees_north"})})
    fit = started(observed := OBSERVED.assign(u=wind), region={"lat": (-30, 30)})
    fit.update(observed + 1)
    assert (fit.forcing["u_rate"] > 0).values.tolist() == [False, True, False]


def test_a_region_may_cross_the_end_of_the_longitudes():
    observed = xr.Dataset({"T": ("lon", np.ones(12))}, {"lon": np.arange(0, 360, 30)})
    for ends in (-45, 45), (315, 45):
        fit = started(observed, region={"lon": ends})
        fit.update(2 * observed)
        assert observed.lon[fit.forcing["T_rate"] > 0].values.tolist() == [0, 30, 330]


class Convecting(Linear):
    """Its two upper levels mix at once wherever the observed column is unstable."""

    def __init__(self, unstable):
        super().__init__("ocean", noise=0.05)
        pairs = np.kron([[1, -1, 0], [-1, 1, 0], [0, 0, 0]], np.diag(unstable))
        source = self.damping @ self.rest
        self.damping = self.damping + 1e6 * pairs
        self.x = self.rest = np.linalg.solve(self.damping, source)


def test_a_target_that_cannot_be_held_is_shown_and_its_tendency_is_bounded():
    unstable, sizes = np.isin(np.arange(8), [2, 5]), {}
    for segments in 20, 80:
        with pytest.warns(UserWarning, match="cannot hold all of the observed T"):
            fit = fitted(Convecting(unstable), segments=segments)
        sizes[segments] = float(abs(fit.forcing["T_tendency"]).max())
        with pytest.warns(lb.SamplingWarning, match="not held .* at depth 10+, lat (-|)30"):
            unheld = fit.check().maps["T_unheld"]
        assert unheld.any("depth").values.tolist() == unstable.tolist()
    assert sizes[80] < 1.2 * sizes[20]


@pytest.mark.parametrize("segments", [(20,), (10, 15)], ids=["at once", "extended"])
def test_no_pushes_that_cancel_are_left_where_the_target_cannot_be_held(segments, tmp_path):
    model = Convecting(unstable := np.isin(np.arange(8), [2, 5]))
    with pytest.warns(UserWarning, match="begins anew"):
        fit = fitted(model, segments=segments[0])
        for more in segments[1:]:
            fit.save(tmp_path / "fit.nc")
            (fit := lb.load(tmp_path / "fit.nc")).extend(more)
            finished(fit, model.mean)
    assert (fit.history["rate"] == 36).sum() == 2
    tendency = fit.forcing["T_tendency"].to_numpy()
    gap = np.abs(np.diff(CLIMATE.reshape(SHAPE)[:2], axis=0))[0, unstable]
    # The first ramp alone winds them up to 72 times that gap.
    assert (np.abs(tendency[0] - tendency[1])[unstable] < 10 * gap).all()
    # The two levels mix, so each misses by half of their gap at best.
    best = np.linalg.norm(gap) / 2**0.5 / np.linalg.norm(model.rest - CLIMATE)
    assert model.error(fit.forcing) < 1.1 * best
    with pytest.warns(lb.SamplingWarning, match="did not hold the observed means, so .* gave up"):
        assert not fit.check().verdict


@pytest.mark.parametrize("kind", ["quick", "very quick", "mixed", "diffusive", "ocean"])
def test_neither_noise_nor_stiffness_passes_for_a_target_that_cannot_be_held(kind):
    for seed, noise in enumerate([0, 0.3, 3]):
        rates = fitted(Linear(kind, noise=noise, seed=seed)).history["rate"]
        assert (rates == 36).sum() == 1


def test_the_table_has_the_models_own_figures():
    weights, model = field(1 + np.arange(CELLS))["T"], Linear()
    check = fitted(model, weights=weights).check()
    row, w = check.loc["T"], weights.to_numpy().ravel()
    assert check.verdict and "meet the observed" in repr(check)
    assert row["before"] == pytest.approx(np.average(BIAS**2, weights=w) ** 0.5)
    assert row["tendency"] == pytest.approx(12 * row["before"], rel=1e-3)
    assert row["net_source"] == pytest.approx(-12 * np.average(BIAS, weights=w), rel=1e-3)
    deepest = np.average(BIAS[-8:] ** 2, weights=w[-8:]) ** 0.5
    assert check.levels.loc[("T", 1000.0), "before"] == pytest.approx(deepest)
    np.testing.assert_allclose(check.maps["T_before"], BIAS.reshape(SHAPE))


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
def test_the_record_has_the_users_signs_units_and_areas():
    model, fit = Linear(), started(segment=360, dt=0.36)
    for k in range(20):  # the last four are free, and warm by 0.5 in each
        fit.update(model.mean(fit.forcing, unit=360) + 0.5 * max(k - 15, 0))
    check, areas = fit.check(), np.tile(np.cos(np.radians(OBSERVED.lat.values)), 3)
    mean, row = np.average(BIAS, weights=areas), check.loc["T"]
    assert fit.history["bias"][0].item() == pytest.approx(mean)
    assert fit.history["rate"][1:3].values == pytest.approx([0.1, 0.05])
    assert row["net_source"] == pytest.approx(-12 / 360 * mean, rel=1e-3)
    assert row["drift"] == pytest.approx(0.5, rel=1e-3)
    np.testing.assert_allclose(check.maps["T_after"], 1.25, atol=0.01)


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
def test_a_field_that_is_not_observed_has_the_weights_of_its_grid():
    weights, model = field(1 + np.arange(CELLS))["T"], Linear()
    fit = started(weights=weights, segments=8)
    check = finished(fit, lambda forcing: model.mean(forcing).assign(u=lambda d: d["T"])).check()
    assert check.loc["u", "after"] == pytest.approx(check.loc["T", "before"], rel=0.01)


def test_the_standard_error_is_that_of_the_weather():
    check = fitted(Linear("very quick", noise=15.0), segments=50).check()
    freedom = CELLS * (10 - 2)
    expected = 15 / 150 / 10**0.5
    assert check.loc["T", "standard_error"] == pytest.approx(expected, rel=4 / (2 * freedom) ** 0.5)


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
def test_right_fits_pass_in_noise():
    verdicts = [fitted(Linear(noise=2.0, seed=seed)).check().verdict for seed in range(12)]
    assert sum(map(bool, verdicts)) >= 11


@pytest.mark.parametrize("kind", ["quick", "slow", "ocean"])
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("lost", [["T_tendency"], ["T_tendency", "T_rate"]])
@pytest.mark.filterwarnings("ignore:T does not answer")
def test_a_model_that_leaves_out_the_tendency_fails(kind, noise, lost):
    """A slow one stays near its target for the few free segments, and only its drift shows."""
    model = Linear(kind, noise=noise)
    fit = started()
    for k in range(20):  # no two means are quite the same
        forcing = fit.forcing
        fit.update(
            model.mean(forcing.assign({name: 0 * forcing[name] for name in lost})) + 1e-9 * k
        )
    with pytest.warns(lb.SamplingWarning, match="model (adds|does not add)"):
        assert not fit.check().verdict.agrees


@pytest.mark.parametrize(
    ("bias", "swing", "passes"), [(0.1, 0.1, True), (0.01, 0.1, False), (4, 2, False)]
)
@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
def test_swings_that_the_forcing_sets_off_do_not_pass_for_weather(bias, swing, passes):
    fit = started()
    for k in range(20):
        miss = swing * (-1) ** k if fit.forcing.phase == "frozen" else bias / (1 + k)
        fit.update(field(CLIMATE + miss + 1e-6 * k))
    assert bool(fit.check().verdict) == passes


def test_a_far_start_does_not_widen_the_tolerance():
    model, fit = Linear(), started()
    fit.update(field(CLIMATE + 1000))
    while not fit.done:  # with a miss of 2 that appears only once the forcing is frozen
        fit.update(model.mean(fit.forcing) + 2 * (fit.forcing.phase == "frozen"))
    with pytest.warns(lb.SamplingWarning, match="miss the observed"):
        fit.check()


def test_fields_that_were_not_forced_are_reported():
    model = Linear()

    def run(forcing):
        mean = model.mean(forcing)["T"]
        return xr.Dataset(
            {
                "T": mean,
                "S": mean - field(BIAS)["T"],
                "u": 3 * mean,
                "one": 0 * mean,
                "top": mean.isel(depth=0, drop=True),
            }
        )

    fit = finished(started(OBSERVED.assign(S=OBSERVED["T"]), forced="T", weights=1), run)
    check, size = fit.check(), np.mean(BIAS**2) ** 0.5
    assert list(fit.forcing) == ["T_tendency", "T_rate", "T_target"]
    assert check["after"].drop("top").to_dict() == pytest.approx(
        {"T": 0, "S": size, "u": 3 * size}, abs=1e-3
    )
    assert check.levels.loc["top", "after"].item() > 0.5
    assert "S was not forced, and its error rose" in check.verdict.text
    assert f"u was not observed, and moved by {3 * size:.3g}" in check.verdict.text


def test_two_free_segments_cannot_tell_and_more_can():
    model = Linear(noise=1.0)
    fit = fitted(model, segments=10)
    with pytest.warns(lb.SamplingWarning, match="too few"):
        assert not fit.check().verdict.has_power
    forcing = fit.forcing
    fit.extend(6, tune=False)
    assert finished(fit, model.mean).check().verdict
    xr.testing.assert_equal(fit.forcing, forcing)


@pytest.mark.parametrize("form", ["both", "tendency"])
def test_an_extended_fit_gains(form):
    model = Linear(noise=2.0)
    fit = fitted(model, segments=6, form=form)
    before = model.error(fit.forcing)
    with pytest.raises(lb.InputError, match="extend"):
        fit.update(model.mean(fit.forcing))
    fit.extend(40)
    assert model.error(finished(fit, model.mean).forcing) < 0.6 * before
    assert fit.history["phase"].values.tolist().count("frozen") == 2 + 8


@given(st.lists(st.floats(-10, 10), min_size=3, max_size=12))
def test_a_trend_is_the_least_squares_line(values):
    trend, count = Trend(0.0, 0.0, 0.0), len(values)
    for k, value in enumerate(values):
        trend = trend.added(k, value)
    line = np.polyfit(range(count), values, 1)
    noise = np.sum((values - np.polyval(line, range(count))) ** 2) / (count - 2)
    found = trend.mean, trend.slope(count), trend.noise(count)
    np.testing.assert_allclose(found, [np.mean(values), line[0], noise], atol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"segments": 4}, "at least 5"),
        ({"segment": "360d"}, "both segment and dt a unit"),
        ({"segment": "3 fortnights"}, "units s, min"),
        ({"dt": 2}, "too short"),
        ({"forced": "t"}, "Did you mean 'T'"),
        ({"form": "nudging"}, "one of both"),
        ({"names": {"theta": "T"}}, "not 'theta'"),
        ({"weights": -OBSERVED["T"]}, "zero or positive"),
        ({"weights": 0 * OBSERVED["T"]}, "has no value"),
        ({"weights": np.ones(8)}, r"shape \(8,\)"),
        ({"weights": xr.DataArray(np.ones(3), dims="y")}, "y: 3"),
        ({"sigma": {"S": 1}}, "not 'S'"),
        ({"region": {"latitude": (0, 1)}}, "Did you mean 'lat'"),
        ({"region": {"lat": (80, 90)}}, "lat runs from -70 to 70"),
        ({"region": 2}, "from 0 to 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lb.InputError, match=message):
        started(**options)
