"""What an online fit costs in memory, and in calls of the user's functions."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from support.driven_models import linear
from support.online_loops import MEAN, correction, noise, theta, updated

WEIGHTS = np.random.default_rng(0).random((3, 4))
TARGETS = {"X": [0.1, 0.2, 0.3]}


def section(x):
    return (x * WEIGHTS).sum(-1)


def test_the_peak_of_memory_is_at_most_twenty_states(tmp_path):
    """Single precision is the worse, since any array in double counts twice."""
    kicks, x = noise(3, 8, 125, 1000, dtype="f4"), np.zeros((8, 125, 1000), "f4")
    online = correction(observed={"X": np.full((8, 125), 0.1)})
    correction().save(tmp_path / "imports.nc")
    tracemalloc.start()
    try:
        for step in range(100):
            x += 0.1 * online.update(x)
            x *= 0.5
            x += kicks[step % 3]
            if step in (6, 99):  # the warm-up holds the most
                online.save(tmp_path / "fit.nc")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert online.done and peak / x.nbytes <= 20


@pytest.mark.parametrize(
    "gradient",
    [lambda x: np.eye(3)[:, :, None] * WEIGHTS, lambda x, weights: weights[:, None] * WEIGHTS],
    ids=["rows", "weighted"],
)
def test_a_vector_may_be_given_its_gradient(gradient):
    def fit(**options):
        online = correction(100, {"X": section}, TARGETS, **options)
        return updated(online, np.zeros((3, 4)), noise(100, 3, 4))

    np.testing.assert_allclose(fit(gradients={"X": gradient}), fit(), 1e-6)
    with pytest.raises(lb.InputError, match="does not match"):
        fit(gradients={"X": lambda x, weights: weights[:, None] * WEIGHTS[::-1]})


@pytest.mark.filterwarnings("ignore:.*(periods|goes by the time):UserWarning")
@pytest.mark.parametrize("others", [{}, {"S": lb.diagnostics.seasonal(MEAN, 2, seasons=2)}])
def test_a_linear_observable_is_differentiated_once(others):
    def counted(x):
        calls.append(None)
        return section(x)

    calls, observed = [], TARGETS | {name: np.zeros((3, 2)) for name in others}
    online = correction(100, {"X": counted} | others, observed)
    x = updated(online, np.zeros((3, 4)), noise(100, 3, 4))
    calls.clear()
    assert online.forcing(x, 0.0).all() and not calls


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.minimum(x["u"], 5).mean(),
        lambda x: (x["u"] * x["weight"]).mean(),
        lambda x: (x["u"] * x["switch"]).mean(),
    ],
    ids=["kink", "weight", "switch"],
)
def test_one_that_only_seems_linear_is_not(function):
    online = correction(observables={"X": function}, forced="u")
    for kick in noise(100, 4):
        online.update(x := {"u": kick, "weight": 1.0, "switch": 1})
    assert theta(online).all() and online.forcing(x)["u"].all()
    assert not online.forcing({"u": np.full(4, 6.0), "weight": 0.0, "switch": 0})["u"].any()


HUGE = np.broadcast_to(0.0, (3000, 10_000))


@pytest.mark.parametrize(
    "observed",
    [
        {"X": HUGE},
        {"X": xr.DataArray(HUGE)},
        xr.DataArray(HUGE, name="X"),
        xr.Dataset({"X": (("y", "x"), HUGE)}),
        {"X": [[0.0] * 10_000] * 3000},
    ],
    ids=["array", "labelled", "named", "Dataset", "lists"],
)
def test_a_whole_field_of_targets_is_refused_before_it_is_read(observed):
    with pytest.raises(lb.InputError, match=r"30,000,000 means.*FieldCorrection"):
        lb.OnlineCorrection({"X": MEAN}, observed, dt=1, duration=100)
    with pytest.raises(lb.InputError, match=r"30,000,000 means.*FieldCorrection"):
        lb.correct(linear(), observed)
