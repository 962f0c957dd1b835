"""A fit goes by its cells' sizes, and leaves the land alone whatever that holds."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import leastbias as lb
from leastbias._support.arrays import on_host
from support.devices import assert_close, tensor

MEAN = {"T": lb.diagnostics.zonal_mean()}
DT, STEPS, NOISE = 0.5, 500, 0.4
COAST = np.array([[1, 1, 1, 1, 0, 0], [1, 1, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0]]) > 0
AREA = COAST * np.linspace(1, 3, 6)
ROWS = {"T": [1.0, 1.5, np.nan]}


def correction(observed, observables=MEAN, steps=STEPS, **options):
    return lb.OnlineCorrection(observables, observed, dt=DT, duration=DT * steps, seed=0, **options)


def ocean(online, wet, shown=lambda x: x, noise=NOISE, start=1.2, steps=10**6):
    """Run a sea that relaxes to 1.2, so that its mean is 1.2 plus the push. Land is 0."""
    x, rng = start * wet, np.random.default_rng(0)
    for _ in range(steps):
        if online.done:
            break
        push = np.asarray(on_host(online.update(shown(x))))
        x = wet * (x + DT * (1.2 - x + push) + noise * rng.normal(size=wet.shape))
    return x


def error_of_push(cells, noise=NOISE):
    """That of a mean over some cells, and over the half of the run that gives θ."""
    return noise / DT / np.sqrt(cells * STEPS / 2)


def assert_fits_rows(push, sizes=AREA):
    push = np.asarray(push)
    assert not push[~COAST].any()
    for row, wanted in enumerate((-0.2, 0.3)):
        found = np.average(push[row], weights=sizes[row])
        assert found == pytest.approx(wanted, abs=4 * error_of_push(3.5))


@pytest.fixture(scope="module")
def fitted():
    online = correction(ROWS, weights=AREA)
    return online, ocean(online, COAST)


def test_land_does_not_count_as_water(fitted):
    online, x = fitted
    assert_fits_rows(online.forcing(x))


def as_tensor(x):
    return tensor(np.where(COAST, x, np.nan))


@pytest.mark.parametrize(
    "shown",
    [
        lambda x: np.where(COAST, x, np.nan),
        lambda x: np.where(COAST, x, 1e20),
        lambda x: np.ma.masked_array(np.where(COAST, x, -999), ~COAST),
        lambda x: xr.DataArray(np.where(COAST, x, np.nan), dims=("lat", "lon")),
        as_tensor,
    ],
    ids=["nan", "fill", "mask", "xarray", "torch"],
)
def test_what_the_land_holds_changes_nothing(fitted, shown):
    online = correction(ROWS, weights=AREA)
    x = ocean(online, COAST, shown)
    assert_close(online.forcing(shown(x)), fitted[0].forcing(x), 1e-6)


def test_land_may_be_nan_in_a_scan():
    online, x = correction(ROWS, weights=AREA), jnp.where(COAST, 1.2, jnp.nan).astype("float32")
    rng = np.random.default_rng(0)

    def one(carry, kick):
        x, segment = carry
        push, segment = segment.update(x)
        return (x + DT * (1.2 - x + push) + kick, segment), None

    run = jax.jit(lambda x, segment, kicks: jax.lax.scan(one, (x, segment), kicks)[0])
    while not online.done:
        segment = online.segment(x)
        x, segment = run(x, segment, NOISE * rng.standard_normal((segment.steps, 3, 6), "f4"))
        online.review(segment)
    assert_fits_rows(online.forcing(x))


def test_masks_alone_mark_the_land_for_a_function_of_ones_own():
    online = correction(ROWS, {"T": lambda x: x.mean(-1)})
    x = ocean(online, COAST, lambda x: np.ma.masked_array(x, ~COAST))
    assert_fits_rows(online.forcing(np.ma.masked_array(x, ~COAST)), COAST)


@pytest.mark.parametrize(("weights", "target"), [(None, 0.0), (COAST[1:], 0.0), (COAST[1:], -1.8)])
def test_a_dry_row_is_no_error(weights, target):
    online = correction({"T": [1.5, target]}, weights=weights, steps=2000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ocean(online, COAST[1:])
    assert ["no sea for 1 of" in str(one.message) for one in caught] == [True] * bool(target)
    assert online.check().verdict


def test_seasonal_means_leave_the_land_out():
    by_season = {"T": lb.diagnostics.seasonal(lb.diagnostics.zonal_mean(), 10.0, seasons=2)}
    online = correction({"T": np.outer([1.0, 1.5, 0], [1, 1])}, by_season, weights=AREA)
    x = 1.2 * COAST
    for t in DT * np.arange(STEPS):
        x = x + DT * (1.2 * COAST - x + online.update(np.where(COAST, x, 1e20), t))
    assert x[:, 0] == pytest.approx([1.0, 1.5, 0], abs=0.02)


@pytest.mark.parametrize("steps", [0, 20, 200])
def test_weights_survive_a_checkpoint(fitted, tmp_path, steps):
    online, rng = correction(ROWS, weights=AREA), np.random.default_rng(0)
    x = np.where(COAST, 1.2, np.nan)
    while not online.done:
        if steps == 0:
            online.save(tmp_path / "fit.nc")
            online = lb.load(tmp_path / "fit.nc", observables=MEAN)
        x = x + DT * (1.2 - x + online.update(x)) + NOISE * rng.normal(size=x.shape)
        steps -= 1
    assert online.multipliers == fitted[0].multipliers


def test_a_uniform_bias_gets_a_uniform_push_on_a_sphere():
    area = np.cos(np.linspace(-1.5, 1.5, 24))
    online = correction({"T": 1.5}, {"T": lambda x: area @ x / area.sum()}, weights=area)
    push = online.forcing(ocean(online, area > 0))
    assert push == pytest.approx(np.full(24, push[0]), rel=1e-5)
    assert push[0] == pytest.approx(0.3, abs=4 * error_of_push(area.sum() ** 2 / (area @ area)))


def stirred(online, sizes, axis=None):
    """Run a basin that keeps its weighted sum, or that of each layer, and return its last state."""
    x, rng = np.ones(sizes.shape), np.random.default_rng(0)
    while not online.done:
        change = DT * (1 - x) + 0.1 * rng.normal(size=x.shape)
        kept = change - np.average(change, axis, sizes, keepdims=True)
        x = x + kept + DT * online.update(x)
    return x


def boxed(box, **options):
    gradients = {"box": lambda x: box / box.sum()}
    observables = {"box": lambda x: x[box].mean()}
    return correction({"box": 1.1}, observables, gradients=gradients, **options)


@pytest.mark.parametrize("shape", [(8, 30), (8, 60), (8, 70), (1, 600)])
def test_weighted_heat_is_kept_at_any_size(shape):
    volume = np.linspace(1, 6, shape[0])[:, None] * np.cos(np.linspace(-1.4, 1.4, shape[1]))
    box = np.arange(volume.size).reshape(shape) < 60
    online = boxed(box, weights=volume)
    x = stirred(online, volume)
    assert np.average(x, weights=volume) == pytest.approx(1, abs=1e-10)
    push = online.forcing(x)
    assert np.average(push[box]) == pytest.approx(0.1, abs=4 * error_of_push(60, 0.1))


@pytest.mark.parametrize(("layers", "is_weighted"), [(9, False), (9, True), (40, True)])
def test_each_layers_sum_is_kept(layers, is_weighted):
    sizes = np.linspace(1, 1 + 4 * is_weighted, layers * 64).reshape(layers, 64)
    box = np.broadcast_to(np.arange(64) < 16, sizes.shape)
    online = boxed(box, weights=sizes if is_weighted else None)
    x = stirred(online, sizes, axis=1)
    assert np.average(x, 1, sizes) == pytest.approx(np.ones(layers), abs=1e-10)
    assert online.forcing(x)[box].mean() == pytest.approx(
        0.1, abs=4 * error_of_push(box.sum(), 0.1)
    )


@settings(max_examples=5)
@given(
    arrays(float, (2, 5), elements=st.just(0.0) | st.floats(0.01, 1)).filter(
        lambda sizes: (np.count_nonzero(sizes, axis=1) > 1).all()
    ),
    st.sampled_from([1e-12, 1.0, 1e15]),
)
def test_any_cells_keep_their_heat_and_get_no_push_on_land(sizes, unit):
    online = correction({"T": [1.1, np.nan]}, weights=unit * sizes, steps=400)
    push = online.forcing(stirred(online, sizes))
    assert push.any() and not push[sizes == 0].any()
    assert abs((push * sizes).sum()) < 1e-9 * abs(push * sizes).sum()


@given(
    arrays(float, (3, 4), elements=st.floats(-5, 5)),
    arrays(int, (3, 4), elements=st.integers(0, 3)).filter(np.any),
)
def test_a_cell_of_size_n_counts_as_n_cells(values, counts):
    field, edges = np.where(counts > 0, values, np.nan), [-2.0, 0.0, 2.0]
    weighted = lb.diagnostics.histogram(edges, axes=2, weights=counts)(field)
    repeated = lb.diagnostics.histogram(edges)(values.ravel().repeat(counts.ravel()))
    assert weighted == pytest.approx(repeated, abs=1e-12)
    means = [
        row.repeat(n).mean() if n.any() else np.nan for row, n in zip(values, counts, strict=True)
    ]
    assert lb.diagnostics.zonal_mean(weights=counts)(field) == pytest.approx(means, nan_ok=True)


@pytest.mark.parametrize(
    ("weights", "state", "message"),
    [
        (-AREA, None, "none negative"),
        (AREA.T, np.ones((3, 6)), r"\(6, 3\).*\(3, 6\)"),
        (AREA, np.where(AREA > 1, 1, np.nan), r"finite at sea.*\[0, 0\]"),
        ({"S": AREA}, {"T": np.ones((3, 6))}, "'S'"),
    ],
)
def test_weights_that_cannot_be_the_cells_are_refused(weights, state, message):
    with pytest.raises(lb.InputError, match=message):
        correction(ROWS, weights=weights).update(state)


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 16)])
def test_unmarked_land_is_named_when_the_warm_up_ends_and_is_not_approved(weights):
    online = correction({"T": 1.0}, weights=weights)
    with pytest.warns(UserWarning, match=r"% of its weight from cells that never change.*weights="):
        ocean(online, np.arange(16) < 12, steps=STEPS // 4)
    ocean(online, np.arange(16) < 12)
    with pytest.warns(lb.SamplingWarning, match="cells that never change"):
        assert not online.check().verdict


@pytest.mark.parametrize("start", [1.2, 0.5])
def test_a_steady_sea_shows_its_unmarked_land_under_the_push(start, tmp_path):
    online = correction({"T": 1.0})
    ocean(online, np.arange(16) < 12, noise=0, start=start)
    online.save(tmp_path / "fit.nc")
    with pytest.warns(lb.SamplingWarning, match="25% of its weight"):
        assert not lb.load(tmp_path / "fit.nc", observables=MEAN).check().verdict


@pytest.mark.parametrize(("cells", "noise", "weights"), [(16, 0, None), (15, NOISE, 1)])
def test_a_steady_sea_is_not_land_and_nor_are_cells_that_are_to_count(cells, noise, weights):
    online = correction({"T": 1.0}, {"T": lb.diagnostics.zonal_mean(weights=weights)}, 2000)
    ocean(online, np.arange(16) < cells, noise=noise)
    assert online.check().verdict


def basin(sizes, observables, **options):
    """It relaxes to 1 and keeps its weighted heat. Land is set to 0."""

    def step(x, dt, rng):
        change = dt * (1 - x) + 0.1 * rng.normal(size=x.shape)
        return (sizes > 0) * (x + change - (change @ sizes / sizes.sum())[:, None])

    return lb.DrivenSystem(
        step=step, observables=observables, start=1.0 * (sizes > 0), dt=DT, **options
    )


def test_correct_keeps_weighted_heat_at_any_size(tmp_path):
    area, box = np.cos(np.linspace(-1.4, 1.4, 600)), np.arange(600) < 200
    gradients = {"box": lambda x: 0 * x + box / 200}
    observables = {"box": lambda x: x[:, box].mean(1)}
    system = basin(area, observables, gradients=gradients, weights=area)
    lb.correct(system, {"box": 1.05}, duration=2000, seed=0).save(tmp_path / "model.nc")
    run = lb.load(tmp_path / "model.nc", system=system).simulate(duration=50, members=2, seed=1)
    assert run.state.to_numpy() @ area / area.sum() == pytest.approx(1, abs=1e-10)
    assert float(run.box.mean()) == pytest.approx(1.05, abs=4 * error_of_push(200 * 0.4, 0.1))


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_correct_pushes_the_sea_evenly_and_the_land_not_at_all(backend):
    area = np.cos(np.linspace(-1.5, 1.5, 12)) * (np.arange(12) < 8)
    start = np.where(area > 0, 1.2, -999.0)
    system = lb.DrivenSystem(
        lambda x: (area > 0) * (1.2 - x),
        observables=MEAN,
        start=start,
        dt=DT,
        weights=area,
        backend=backend,
    )
    push = lb.correct(system, {"T": 1.0}, seed=0).forcing(start)
    assert np.ravel(push) == pytest.approx(-0.2 * (area > 0), abs=0.005)


def test_correct_names_unmarked_land_before_it_fits():
    wet = np.arange(8) < 4
    system = lb.DrivenSystem(
        step=lambda x, dt: wet * (x + dt * (1.2 - x)), observables=MEAN, start=1.0 * wet, dt=DT
    )
    with pytest.raises(lb.SamplingWarning, match=r"50% of its weight.*weights="):
        lb.correct(system, {"T": 1.0}, seed=0)


@pytest.mark.parametrize("weights", [None, COAST[1:]])
def test_correct_takes_a_dry_row(weights):
    def step(x, dt, rng):
        return COAST[1:] * (x + dt * (0.2 - x) + NOISE * rng.normal(size=x.shape))

    system = lb.DrivenSystem(
        step=step, observables=MEAN, start=0.0 * COAST[1:], shape=(2, 6), dt=DT, weights=weights
    )
    model = lb.correct(system, {"T": [0.5, 0]}, duration=2000, seed=0)
    push = model.forcing(np.zeros((2, 6)))
    assert push.mean(-1) == pytest.approx([0.3, 0], abs=4 * error_of_push(6))
    assert model.check(model.simulate(duration=300, members=4, seed=1)).verdict
