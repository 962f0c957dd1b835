"""The ready observables, against sums over modes and against JAX's gradients."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import leastbias as lb
from leastbias import diagnostics

RNG = np.random.default_rng(0)
MIXING = RNG.normal(size=(3, 2, 6, 5))


@settings(max_examples=12)
@given(st.lists(st.integers(4, 7), min_size=1, max_size=3))
def test_a_spectrum_is_the_sum_over_all_modes_in_each_shell(shape):
    x = np.random.default_rng(1).normal(size=shape)
    numbers = np.linalg.norm(
        np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), axis=0
    )
    squares = np.abs(np.fft.fftn(x) / x.size) ** 2 * numbers
    expected = [squares[numbers.round() == k].sum() for k in range(1, min(shape) // 2 + 1)]
    cube = {"lengths": [3.0] * len(shape), "weight": lambda k: k}
    np.testing.assert_allclose(diagnostics.spectrum(shape, **cube)(x), expected)
    np.testing.assert_allclose(
        diagnostics.spectrum(shape, fourier=True, **cube)(np.fft.rfftn(x)), expected
    )


@settings(max_examples=12)
@given(st.lists(st.integers(3, 13), min_size=1, max_size=3))
def test_cells_are_square_by_default(shape):
    x = np.random.default_rng(1).normal(size=shape)
    per_cell = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    shells = np.floor(max(shape) * per_cell + 0.5 + 1e-9)
    squares = np.abs(np.fft.fftn(x) / x.size) ** 2
    expected = [squares[shells == k].sum() for k in range(1, max(shape) // 2 + 1)]
    np.testing.assert_allclose(diagnostics.spectrum(shape)(x), expected)


@pytest.mark.parametrize(
    ("shape", "options", "cell", "wavelength", "label"),
    [
        ((16, 64), {}, (1, 1), 8, "7.5 to 8.5"),
        ((60, 24), {}, (1, 1), 12, "4.5 to 5.5"),
        ((32, 32), {"lengths": (1e6, 4e6)}, (1e6 / 32, 4e6 / 32), 5e5, "7.5 to 8.5"),
        ((8, 16), {"lengths": (0.1, 0.3), "edges": [1, 3, 5]}, (0.1 / 8, 0.3 / 16), 0.1, "3 to 5"),
    ],
)
def test_a_wavelength_has_one_shell_in_either_direction(shape, options, cell, wavelength, label):
    spectrum = diagnostics.spectrum(shape, **options)
    expected = 0.5 * (np.array(spectrum.labels) == label)
    assert expected.any()
    for index, size in zip(np.indices(shape), cell, strict=True):
        wave = np.sin(2 * np.pi * index * size / wavelength)
        np.testing.assert_allclose(spectrum(wave), expected, atol=1e-12)


@pytest.mark.parametrize("lengths", [1.0, (1, 2, 3), (1, 0), (1, -2), (1, np.nan), "ab"])
def test_lengths_that_do_not_fit_are_refused(lengths):
    with pytest.raises(lb.InputError, match="lengths must be"):
        diagnostics.spectrum((4, 8), lengths=lengths)


def test_a_complex_field_counts_the_waves_of_both_directions():
    x = RNG.normal(size=(9, 2)) @ [1, 1j]
    squares = np.abs(np.fft.fft(x) / 9) ** 2
    np.testing.assert_allclose(diagnostics.spectrum(9)(x), squares[1:5] + squares[:4:-1])


@pytest.mark.parametrize(
    ("observable", "complex_columns", "time"),
    [
        (diagnostics.spectrum((6, 8), weight=lambda k: k**-2), 0, {}),
        (diagnostics.spectrum((6, 8), weight=lambda k: k**-2), 8, {}),
        (diagnostics.spectrum((6, 8), mixing=MIXING), 0, {}),
        (diagnostics.spectrum((6, 8), mixing=MIXING * (1 + 2j), fourier=True), 5, {}),
        (
            diagnostics.spectrum((6, 8), mixing=MIXING, against=1j + MIXING**2, fourier=True),
            5,
            {},
        ),
        (diagnostics.spectrum((6, 7), fourier=True), 4, {}),
        (diagnostics.zonal_mean(-2, power=3), 0, {}),
        (diagnostics.histogram([-1, 0, 0.5, 2], axes=2), 0, {}),
        (
            diagnostics.seasonal(diagnostics.zonal_mean(power=2), 12),
            0,
            {"t": np.array([1.0, 7.5, 11])},
        ),
    ],
)
def test_the_gradients_are_those_of_jax(observable, complex_columns, time):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, 2, 6, complex_columns or 8, 2)) @ [1, 1j if complex_columns else 0]
    weights = rng.normal(size=observable(x, **time).shape)
    with jax.enable_x64():
        values, pull = jax.vjp(lambda x: observable(x, **time), x)
        expected = np.conj(pull(weights)[0])
        compiled = jax.jit(observable.pullback)(x, weights, **time)
    np.testing.assert_allclose(compiled, expected, atol=1e-12)
    np.testing.assert_allclose(values, observable(x, **time), atol=1e-13)
    np.testing.assert_allclose(observable.pullback(x, weights, **time), expected, atol=1e-12)


def test_a_co_spectrum_adds_up_to_the_mean_product():
    x, layers = np.random.default_rng(1).normal(size=(2, 6, 8)), np.eye(2)[..., None, None]
    first, second = (np.broadcast_to(one, (1, 2, 6, 5)) for one in layers)
    shells = diagnostics.spectrum((6, 8), edges=[0, 2, 9], mixing=first, against=second)(x)
    assert shells.sum() == pytest.approx(np.mean(x[0] * x[1]))
    with pytest.raises(lb.InputError, match="against needs a mixing"):
        diagnostics.spectrum((6, 8), against=second)


def test_a_sharp_histogram_counts_and_seasons_average_to_the_year():
    x, edges = np.random.default_rng(1).normal(size=50), [-1, 0, 2]
    soft = diagnostics.histogram(edges, width=1e-6, field="u")
    np.testing.assert_allclose(soft({"u": x}), np.histogram(x, edges)[0] / 50)
    assert soft.labels == ["-1 to 0", "0 to 2"]
    t = np.arange(120) / 10
    by_season = diagnostics.seasonal(lambda x: x, 12)(1 + np.cos(2 * np.pi * t / 12), t).mean(
        axis=0
    )
    np.testing.assert_allclose(by_season, 1 + 8 / 3 / np.pi * np.array([1, 0, -1, 0]), atol=1e-4)


@settings(max_examples=12)
@given(st.lists(st.integers(2, 7), min_size=1, max_size=3))
def test_modes_count_only_as_far_as_a_real_field_can_have_them(shape):
    axes = tuple(range(len(shape)))
    half = (*shape[:-1], shape[-1] // 2 + 1)
    modes = np.random.default_rng(1).normal(size=(*half, 2)) @ [1, 1j]
    real = np.fft.rfftn(np.fft.irfftn(modes, shape, axes))
    whole = diagnostics.spectrum(shape, edges=[0, 99], fourier=True)
    np.testing.assert_allclose(whole(modes), np.mean(np.fft.irfftn(real, shape, axes) ** 2))
    push = whole.pullback(modes, np.ones(1))
    np.testing.assert_allclose(np.fft.rfftn(np.fft.irfftn(push, shape, axes)), push, atol=1e-14)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
@pytest.mark.parametrize("multipliers", [{"E[2]": 1, "E[0]": -2}, {"E[1]": 1, "E[2]": -2}])
def test_a_driven_system_takes_their_gradients(backend, multipliers):
    def system(observable):
        return lb.DrivenSystem(
            lambda x: 1 - x,
            observables={"E": observable},
            start=lambda rng, n: rng.normal(size=(n, 6)),
            dt=0.2,
            backend=backend,
        )

    exact, x = diagnostics.spectrum(6), np.random.default_rng(1).normal(size=6)
    models = (
        lb.Model(system(f), lb.Observations({}), multipliers, 0)
        for f in (exact, lambda x: exact(x))
    )
    np.testing.assert_allclose(*(model.forcing(x) for model in models), atol=1e-8)


@pytest.mark.parametrize("library", [np, jax.numpy])
def test_cells_count_by_their_sizes_and_land_may_hold_anything(library):
    sizes = np.array([[1.0, 3, 0], [0, 2, 2], [0, 0, 0]])
    x = library.asarray(np.where(sizes > 0, [[1, 2, 0], [0, 3, 5], [0, 0, 0]], np.nan))
    for given_sizes in sizes, np.ma.masked_equal(sizes, 0):
        mean = diagnostics.zonal_mean(power=2, weights=given_sizes)
        np.testing.assert_allclose(mean(x), [13 / 4, 17, np.nan])
    expected = [[0.5, 3, 0], [0, 6, 10], [0, 0, 0]]
    np.testing.assert_allclose(mean.pullback(x, [1, 2, np.nan]), expected, rtol=1e-6)
    np.testing.assert_allclose(
        jax.grad(lambda x: mean(x)[:2] @ np.array([1, 2]))(x), expected, rtol=1e-6
    )
    hidden = mean(np.ma.masked_equal(x, 3))
    assert hidden.tolist() == [13 / 4, 25, None]


def test_sizes_broadcast_or_are_refused():
    x, sizes = RNG.normal(size=(2, 3, 4)), np.array([[1.0], [2], [5]])
    np.testing.assert_allclose(diagnostics.zonal_mean(weights=sizes)(x), x.mean(-1))
    np.testing.assert_allclose(diagnostics.zonal_mean(-3, weights=sizes)(x), x.mean(0))
    np.testing.assert_allclose(
        diagnostics.zonal_mean(-2, weights=sizes)(x), np.average(x, 1, sizes[:, 0])
    )
    assert diagnostics.zonal_mean(weights=[1, 3])([2, 6]).tolist() == 5
    for wrong in [1, 2, 3], np.ones((1, 2, 3, 4)), [-1, 1, 1, 1], 0, [np.nan] * 4:
        with pytest.raises(lb.InputError, match="weights"):
            diagnostics.zonal_mean(weights=wrong)(x)


def test_layers_and_weights_that_do_not_fit_a_spectrum_are_refused():
    with pytest.raises(lb.InputError, match="of 2 layers"):
        diagnostics.spectrum((6, 8), mixing=MIXING)(np.ones((4, 6, 8)))
    with pytest.raises(lb.InputError, match="the 4 shells"):
        diagnostics.spectrum(8).pullback(np.ones(8), np.ones(3))


def test_a_late_count_of_steps_keeps_its_season_under_jax():
    windows = diagnostics.seasonal(np.mean, 365.25).windows
    np.testing.assert_allclose(
        windows(jax.numpy.array([2**31 - 9])), windows([2**31 - 9]), atol=1e-4
    )


def test_a_shell_without_modes_is_refused():
    with pytest.raises(lb.InputError, match="holds no mode"):
        diagnostics.spectrum(8, edges=[1.1, 1.2])


MEANS = [
    diagnostics.zonal_mean(),
    diagnostics.zonal_mean(-2, power=3),
    diagnostics.histogram([0.5, 1.5, 99.5, 150.5], width=0.3),
    diagnostics.histogram([-0.5, 0.5, 120.5], axes=2),
]
SPECTRA = [diagnostics.spectrum(8), diagnostics.spectrum((4, 8), weight=lambda k: 1 / k)]
FORMS = {
    "whole": lambda x: x,
    "bytes": lambda x: x.astype(np.uint8),
    "booleans": lambda x: x > 100,
    "halves": lambda x: x.astype(np.float16),
    "list": lambda x: x.tolist(),
    "DataArray": xr.DataArray,
    "nothing masked": np.ma.masked_array,
    "JAX": lambda x: jax.numpy.asarray(x, "int16"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_numbers_gives_what_floats_give(form):
    rng = np.random.default_rng(1)
    x, t = form(rng.integers(200, size=(3, 4, 8))), form(np.array([1, 104, 8]))
    plain, plain_t = np.asarray(x, float), np.asarray(t, float)

    def compare(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())

    for observable in MEANS + SPECTRA:
        compare(observable(x), expected := observable(plain))
        weights = form(rng.integers(200, size=expected.shape))
        compare(
            observable.pullback(x, weights), observable.pullback(plain, np.asarray(weights, float))
        )
    for observable in MEANS[0], lambda x: x:
        seasonal = diagnostics.seasonal(observable, 12)
        compare(seasonal(x, t), seasonal(plain, plain_t))


@pytest.mark.parametrize(
    "hide",
    [
        lambda x, land: np.ma.masked_array(np.where(land, 1e200, x), land),
        lambda x, land: np.ma.masked_array(np.where(land, -999, x).astype(int), land),
        lambda x, land: xr.DataArray(np.where(land, np.nan, x)),
    ],
)
def test_missing_values_are_left_out_of_means_and_refused_by_a_spectrum(hide):
    rng = np.random.default_rng(1)
    x, land = rng.integers(4, size=(3, 8)).astype(float), rng.random((3, 8)) < 0.4
    land[2] = True
    field = hide(x, land)
    for observable in diagnostics.zonal_mean(power=2), diagnostics.histogram([0.5, 1.5, 2.5]):
        values = observable(field)
        weights = rng.normal(size=values.shape)
        gradient = observable.pullback(field, weights)
        for row in 0, 1:
            sea = x[row, ~land[row]]
            np.testing.assert_allclose(values[row], observable(sea))
            np.testing.assert_allclose(
                gradient[row, ~land[row]], observable.pullback(sea, weights[row])
            )
        assert values.mask[2].all() and np.isnan(values.data[2]).all()
        assert not gradient[land].any()
        by_season = diagnostics.seasonal(observable, 12)(field, 0)
        np.testing.assert_allclose(by_season[:2, ..., 0], 4 * values[:2])
        assert by_season.mask[2].all()
    with pytest.raises(lb.InputError, match="masked or missing"):
        diagnostics.spectrum(8)(field)


@pytest.mark.parametrize("observable", [MEANS[1], MEANS[3], SPECTRA[1]])
@pytest.mark.parametrize(
    ("field", "message"),
    [
        ([np.ma.masked_equal(np.arange(8), 3)] * 4, "masked entries"),
        ([[1, 2], [3]], "array of numbers"),
        ([["a"] * 8] * 4, "real numbers"),
        (np.zeros((4, 8), "datetime64[D]"), "not dates"),
        (np.ones(8), "last 2"),
        (np.ones((0, 8)), "last 2"),
    ],
)
def test_what_is_no_field_is_refused(observable, field, message):
    with pytest.raises(lb.InputError, match=message):
        observable(field)
