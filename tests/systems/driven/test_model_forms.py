"""Models as people write them: with seasons, noise, fixed steps, named fields or float32."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from leastbias._methods.functions.state_layout import StateLayout
from support.driven_models import first
from support.user_systems import assert_mean

QUICK = {"samples": 2_000, "seed": 1, "threads": 1}
BACKENDS = pytest.mark.parametrize("backend", ["numpy", "jax"])


def normal(rng, members):
    return rng.normal(size=(members, 1))


def assert_resumes(system, path, start, **options):
    options = {"save_every": 4 * system.default_dt, "seed": 5} | options
    whole = lb.simulate(system, start, duration=20 * system.default_dt, **options)
    lb.simulate(system, start, duration=7 * system.default_dt, path=path, **options)
    xr.testing.assert_equal(lb.resume(path, duration=20 * system.default_dt, system=system), whole)
    return whole


@BACKENDS
@pytest.mark.parametrize("batched", [True, False])
def test_every_function_gets_the_time(backend, batched, tmp_path):
    cos, sin = (jnp.cos, jnp.sin) if backend == "jax" else (np.cos, np.sin)
    system = lb.DrivenSystem(
        lambda x, t: cos(t)[..., None] - x,
        observables={"lag": lambda x, t: x[..., 0] * sin(t)},
        start=[0.5],
        dt=0.25,
        batched=batched,
        backend=backend,
    )
    run = assert_resumes(system, tmp_path / "run.nc", [0.5])
    exact = (np.cos(run.time) + np.sin(run.time)) / 2
    np.testing.assert_allclose(run.state[0, :, 0], exact, atol=1e-4)
    np.testing.assert_allclose(run.lag[0], exact * np.sin(run.time), atol=1e-4)
    np.testing.assert_allclose(system.sample(2, seed=1), 0.5, atol=1e-4)  # in phase with the time 0


def test_a_seasonal_mean_is_met():
    system = lb.DrivenSystem(
        lambda x, t: np.cos(t)[:, None] - x,
        observables={"lag": lambda x, t: x[:, 0] * np.sin(t)},
        start=normal,
        dt=0.1,
    )
    model = lb.correct(system, {"lag": 0.5}, **QUICK)
    x, total = np.zeros(1), 0
    for k in range(6283):
        x = x + 0.01 * (np.cos(k / 100) - x + model.forcing(x, t=k // 10 / 10))
        total += x[0] * np.sin(k / 100 + 0.01) * (k >= 1256) / 5027
    assert total == pytest.approx(0.5, abs=0.02)
    assert model.check(model.simulate(seed=2)).verdict
    # Too short for its cycle to be found: the seasons, and not the members, set the error.
    assert model.check(model.simulate(duration=4, seed=2)).verdict.agrees
    with pytest.raises(lb.InputError, match="t="):
        model.forcing(x)


def test_t_is_still_the_length_of_a_step_that_takes_it_so():
    system = lb.DrivenSystem(
        step=lambda x, t: x * np.exp(-t), observables={"X": first}, start=normal, dt=0.1
    )
    assert lb.simulate(system, [1.0], duration=1, dt=0.25).X[0, -1] == pytest.approx(np.exp(-1))
    seasons = lb.DrivenSystem(
        step=lambda x, t: x / 2 + np.cos(t)[:, None],
        observables={"X": first},
        start=normal,
        dt=np.pi,
    )
    assert lb.simulate(seasons, [0.0], duration=2 * np.pi).X[0].values.tolist() == [0, 1, -0.5]


def random_walk(backend, batched=True):
    def by_rng(x, dt, rng):
        return x / 2 + rng.normal(size=x.shape)

    def by_key(x, key):
        return x / 2 + jax.random.normal(key, x.shape)

    step = by_key if backend == "jax" else by_rng
    return lb.DrivenSystem(
        step=step,
        observables={"X": lambda x: x[..., 0]},
        start=[0.0],
        dt=1,
        batched=batched,
        backend=backend,
    )


@BACKENDS
@pytest.mark.parametrize("batched", [True, False])
def test_a_steps_own_noise_is_fresh_and_follows_from_the_seed(backend, batched, tmp_path):
    system = random_walk(backend, batched)
    start = np.zeros((1200 if batched or backend == "jax" else 300, 1))
    run = assert_resumes(
        system, tmp_path / "run.nc", start, thermostat=system.thermostat({"X": 0}, epsilon=0)
    )
    assert_mean(run.X[:, 2:] ** 2, 4 / 3)
    assert len(np.unique(run.X[:, -1])) == len(start)
    other = lb.simulate(system, start, duration=20, save_every=4, seed=6, threads=1)
    assert_mean(run.X[:, 1:] * other.X[:, 1:], 0)


def test_a_step_that_ignores_dt_is_the_same_map():
    def tendency(x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 10

    def step(x, dt):
        a = tendency(x)
        b = tendency(x + dt / 2 * a)
        c = tendency(x + dt / 2 * b)
        return x + dt / 6 * (a + 2 * b + 2 * c + tendency(x + dt * c))

    found = []
    for form in (step, lambda x, dt: step(x, 0.04), lambda x: step(x, 0.04)):
        system = lb.DrivenSystem(
            step=form,
            observables={"X": lambda x: x.mean(1)},
            gradients={"X": lambda x: 0 * x + 1 / 8},
            start=lambda rng, n: rng.normal(3, 5, (n, 8)),
            dt=0.04,
        )
        found.append(lb.correct(system, {"X": 2.36}, **QUICK))
        if form is not step:
            with pytest.raises(lb.InputError, match="fixed"):
                lb.simulate(system, np.ones(8), duration=1, dt=0.02)
    assert found[0].multipliers == found[1].multipliers == found[2].multipliers
    # The mean is that of F = 8, whose spread is 3.65. It rises by 0.12, and the spread by 0.38,
    # with F.
    error = (
        4 * float(np.hypot(found[2].fit.errors["X"], found[2]._survey.errors["X"])) * 0.38 / 0.12
    )
    assert float(found[2].simulate(duration=20, seed=2).state.std()) == pytest.approx(
        3.65, abs=error
    )


def test_the_forcing_is_added_after_a_step_of_ones_own():
    system = lb.DrivenSystem(
        step=lambda x, dt: x * 0.5**dt, observables={"X": first}, start=normal, dt=1
    )
    model, x = lb.correct(system, {"X": 2.0}, **QUICK), np.zeros((1, 1))
    for _ in range(60):
        x = x / 2 + model.forcing(x)
    assert x.item() == pytest.approx(2, rel=1e-4)


def fields(backend, **options):
    def step(x):
        assert (
            list(x) == ["wind", "heat", "wave", "count", "last"] and x["heat"].dtype == np.float32
        )
        heat = 0.5 * x["heat"] + 1
        return {
            "wind": 0.8 * x["wind"],
            "heat": heat,
            "wave": 0.5j * x["wave"] + 1,
            "count": x["count"] + 1,
            "last": x["wind"],
        }

    start = {
        "wind": np.ones((2, 3)),
        "heat": np.float32(0),
        "wave": np.zeros(2, complex),
        "count": 0,
        "last": np.ones((2, 3)),
    }
    observables = {
        "wind": lambda x: (x["wind"] + x["last"]).mean(axis=(1, 2)),
        "T": lambda x: x["heat"],
    }
    return lb.DrivenSystem(
        step=step, observables=observables, start=start, dt=1, backend=backend, **options
    )


@BACKENDS
def test_named_fields_keep_their_names_and_types(backend, tmp_path):
    system = fields(backend, forced=["wind", "heat"])
    model = lb.correct(system, {"wind": 2, "T": 3}, **QUICK)
    start = model.sample(3, seed=1)
    push = model.forcing(start)
    np.testing.assert_allclose(push["wind"].mean(), 0.2, rtol=2e-3)
    assert not (push["last"].any() or push["count"].any() or push["wave"].any())
    run = assert_resumes(system, tmp_path / "run.nc", start, thermostat=model.thermostat())
    assert run.state_wind.shape == (3, 6, 2, 3)  # the observable has the plain name
    assert (run.heat.dtype, run["count"].dtype, run.wave.dims[-1]) == (np.float32, np.int64, "part")
    assert (run["count"].diff("time") == 4).all() and model.check(run).verdict.agrees
    np.testing.assert_allclose(system.unpack(run.isel(time=-1))["wave"], 1 / (1 - 0.5j))
    assert lb.simulate(system, run.isel(time=-1), duration=1, keep="heat").data_vars.keys() == {
        "heat",
        "wind",
        "T",
    }
    assert lb.stats.autocorrelation(run).size == 6
    assert lb.observe(model.simulate(members=16, duration=4), system=system)["T"] == pytest.approx(
        3, rel=1e-3
    )
    lb.plots.comparison({"run": run})


class Pair(NamedTuple):
    u: jax.Array
    v: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layers:
    top: Pair
    bottom: jax.Array


def test_any_pytree_runs_under_jax_and_its_forcing_is_a_pure_function():
    def tendency(x):
        return Layers(Pair(-x.top.u, x.top.u - x.top.v), x.top.v - x.bottom)

    start = Layers(Pair(jnp.ones(3), jnp.zeros(3)), jnp.ones(3))
    system = lb.DrivenSystem(
        tendency,
        observables={"U": lambda x: x.top.u},
        start=start,
        dt=0.2,
        batched=False,
        forced="top",
        backend="jax",
    )
    model = lb.correct(system, {"U": [1, 2, 3]}, **QUICK)

    def step(x, _):
        return jax.tree.map(
            lambda a, f, p: a + 0.1 * (f + p), x, tendency(x), model.forcing(x)
        ), None

    end = jax.lax.scan(step, start, length=300)[0]
    assert end.bottom.dtype == jnp.float32
    np.testing.assert_allclose(end.bottom, [1, 2, 3], rtol=2e-3)
    assert {"top_u", "top_v", "bottom"} <= model.simulate(members=1, duration=1).data_vars.keys()


@BACKENDS
def test_a_model_that_needs_single_precision_gets_it(backend):
    def step(x, dt):
        if x.dtype != np.float32:
            raise TypeError("the weights are float32")
        return x + dt * (1 - x)

    system = lb.DrivenSystem(
        step=step,
        observables={"X2": lambda x: (x * x).mean(axis=1)},
        start=np.zeros(3, np.float32),
        dt=0.1,
        backend=backend,
    )
    run = lb.correct(system, {"X2": 2.25}, **QUICK).simulate(members=2, duration=1, seed=1)
    assert run.state.dtype == np.float32
    np.testing.assert_allclose(run.X2, 2.25, rtol=2e-3)


def test_a_conjugate_or_a_wrong_gradient_is_refused():
    def system(gradient):
        observables = {"E": lambda z: (z.real**2 + z.imag**2).sum(axis=1)}
        return lb.DrivenSystem(
            lambda z: 1 + 2j - z,
            observables=observables,
            gradients={"E": gradient},
            start=[0j],
            dt=0.1,
        )

    system(lambda z: 2 * z)
    with pytest.raises(lb.InputError, match="conjugate"):
        system(lambda z: 2 * z.conj())
    with pytest.raises(lb.InputError, match="does not match"):
        system(lambda z: -2 * z)
    with pytest.warns(UserWarning, match="0.5 times"):
        system(lambda z: z)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": lambda x, key: x}, "come as rng"),
        ({"vector_field": lambda x, rng: x}, "only step="),
        (
            {"step": lambda x: x + np.random.default_rng().normal(size=x.shape)},
            "parameter named rng",
        ),
        ({"step": lambda x: x}, "nothing to force"),
        ({"step": lambda x: {"a": x["a"] / 2}, "start": {"a": [1.0], "b": [2.0]}}, "with a, b"),
        (
            {"step": lambda x: {k: v / 2 for k, v in x.items()}, "start": {"a": [1.0], "n": 990}},
            "start with the type",
        ),
        ({"step": lambda x: x / 2, "forced": "wind"}, "forced"),
        ({"step": lambda x: x / 2, "project": 3}, "project must be a function"),
        (
            {
                "step": lambda x: x / 2,
                "start": [1j],
                "observables": {"X": lambda x: x.real[:, 0]},
                "positive": True,
            },
            "no sign",
        ),
    ],
)
def test_a_model_that_cannot_be_read_is_told_why(options, message):
    with pytest.raises(lb.InputError, match=message):
        lb.DrivenSystem(**{"observables": {"X": first}, "start": [1.0], "dt": 1} | options)


LEAVES = st.tuples(
    st.sampled_from(["float32", "float64", "complex64", "int32", "bool"]),
    st.lists(st.integers(1, 3), max_size=2),
)


@given(
    st.dictionaries(st.sampled_from(["u", "time", "2", "a b", "state_time"]), LEAVES),
    st.integers(1, 3),
)
def test_a_state_survives_its_rows_and_its_run(leaves, members):
    rng = np.random.default_rng(0)
    tree = {
        k: (5 * rng.normal(size=(members, *shape))).astype(dtype)
        for k, (dtype, shape) in leaves.items()
    }
    tree["inner"] = {"x": rng.normal(size=(members, 2))}
    layout = StateLayout.of_tree(tree, 1, ["u"])
    rows = layout.checked("it", tree)
    np.testing.assert_equal(layout.natural(rows), tree)
    run = xr.Dataset(layout.variables(rows[:, None], None), {"time": [0.0]})
    assert len(run) == len(tree) and "u" not in run
    np.testing.assert_array_equal(layout.rows_of(run)[:, 0], rows)


def test_a_parameter_with_a_default_gets_dt_only_if_it_is_the_steps_length():
    options = {"observables": {"X": first}, "start": normal, "dt": 0.1}
    shrinking = lb.DrivenSystem(step=lambda x, factor=0.5: factor * x, **options)
    assert lb.simulate(shrinking, [1.0], duration=0.2).X[0, -1] == 0.25
    decaying = lb.DrivenSystem(step=lambda x, h=5.0: x * np.exp(-h), **options)
    assert lb.simulate(decaying, [1.0], duration=1).X[0, -1] == pytest.approx(np.exp(-1))


def test_a_spectrum_is_traced_in_both_precisions_at_once():
    """As it is in a fit of a model in single precision, which takes its values and its gradient."""
    spectrum = lb.diagnostics.spectrum((8, 8), edges=[0.5, 2.5])
    x = np.random.default_rng(0).normal(size=(2, 8, 8)).astype(np.float32)

    def both(x):
        push = spectrum.pullback(x, jnp.ones((2, 1), x.dtype))
        with jax.enable_x64(False):
            return spectrum(x), (push * x).sum(axis=(1, 2))

    with jax.enable_x64():
        values, slopes = jax.jit(both)(x)
    np.testing.assert_allclose(values, spectrum(x), rtol=1e-5)
    np.testing.assert_allclose(slopes, 2 * values[:, 0], rtol=1e-5)  # of a quadratic
