"""Plots draw the right numbers in the right places, and lose no file."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import leastbias as lb
from leastbias import plots, stats
from leastbias.cli import main

SYSTEM = lb.PointVortices([1, 1, -1, -1])


@pytest.fixture(scope="module")
def run():
    return lb.simulate(SYSTEM, SYSTEM.uniform(40, seed=1), duration=2, dt=0.01, save_every=0.2)


@pytest.fixture(autouse=True)
def headless_and_tidy():
    matplotlib.use("agg")
    before = plt.rcParams.copy()
    yield
    plt.close("all")
    assert plt.rcParams == before


def test_the_globe_is_seen_from_outside_with_its_far_side_faded(run):
    ax = plt.subplots()[1]
    assert plots.paths(run, member=3, view=(0, 0), ax=ax) is ax
    x = run["position"][3, -1].to_numpy()
    x = x[np.argsort(x[:, 0])]
    dots, trails = ax.collections
    np.testing.assert_allclose(dots.get_offsets(), x[:, 1:], atol=1e-12)
    np.testing.assert_array_equal(dots.get_facecolors()[:, 3] == 1, x[:, 0] > 0)
    assert len(trails.get_segments()) == 10 * 4


def test_the_stream_function_peaks_at_a_positive_vortex(run):
    filled, _, dots = plots.stream_function(run, time=0, vortices=[0]).collections
    x, y, z = run["position"][0, 0, 0].to_numpy()
    place = np.degrees([np.arctan2(y, x), np.arcsin(z)])
    np.testing.assert_allclose(dots.get_offsets()[0], place)
    assert filled.get_paths()[-1].contains_point(place)


def test_histograms_are_densities_and_a_conserved_value_is_a_line(run):
    axes = plots.histograms({"many": run, r"_one $\oops$": run.isel(member=[0])})
    for ax in axes.flat:
        edges, density = ax.lines[0].get_data()
        assert np.diff(edges) @ density[:-1] == pytest.approx(1, abs=0.003)
    assert axes[0, 0].lines[1].get_xdata() == pytest.approx([float(run["H"][0].mean())] * 2)
    assert axes[0, 1].get_legend().get_texts()[1].get_text() == r"_one $\oops$"
    axes[0, 0].figure.canvas.draw()


def test_correction_keeps_prior_and_target_apart(run):
    pool = SYSTEM.uniform(2000, seed=2)
    target = pool[SYSTEM.energy(pool) > 0.1]
    axes = plots.correction(run, prior=pool, target=target)
    for patch, sample in zip(axes[1].patches, (pool, target), strict=True):
        density, edges, _ = patch.get_data()
        centre = np.average((edges[1:] + edges[:-1]) / 2, weights=density)
        assert centre == pytest.approx(SYSTEM.energy(sample).mean(), abs=np.diff(edges)[0] / 2)


def test_curves_show_the_statistics(run):
    nu = stats.autocorrelation(run)
    for line in plots.autocorrelation({"run": run, "array": nu}, max_lag=1).lines[:2]:
        np.testing.assert_allclose(line.get_ydata(), nu[:6])
    (line,) = plots.diffusivity(run, loglog=True).lines
    np.testing.assert_allclose(line.get_ydata(), stats.diffusivity(run)[1:])
    drift = abs(run["H"] - run["H"][:, 0]).max("member")
    np.testing.assert_allclose(plots.conservation(run).lines[0].get_ydata(), drift[1:])


def test_bad_requests_are_refused_and_no_file_is_lost(run, tmp_path):
    old, ax = tmp_path / "old.png", plots.sphere(run)
    old.write_text("mine")
    for call, message in [
        (lambda: plots.save(ax, old), "exists"),
        (lambda: plots.save(ax, tmp_path / "run.nc"), "must end in"),
        (lambda: plots.sphere(run, member=40), "at most 39"),
        (lambda: plots.sphere(run, time=3), "from 0 to 2"),
        (lambda: plots.histograms({}), "nothing to plot"),
        (lambda: plots.histograms(run, axes=[ax]), "4 Matplotlib Axes"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            call()
    assert old.read_text() == "mine"
    plots.save(ax, old, overwrite=True)
    assert old.read_bytes().startswith(b"\x89PNG")


def test_the_command(run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b").mkdir()
    for name in ("a.nc", "b/a.nc"):
        lb.simulate(SYSTEM, run["position"][0, 0], duration=2, dt=0.01, save_every=0.2, path=name)
    assert main(["plot", "animation", "a.nc", "--frames", "4", "--out", "a.gif"]) == 0
    with Image.open("a.gif") as film:
        assert film.n_frames == 4
    assert main(["plot", "diffusivity", "a.nc", "b/a.nc", "--out", "k.svg"]) == 0
    assert "b/a.nc" in (tmp_path / "k.svg").read_text(encoding="utf-8")
    assert main(["plot", "sphere", "a.nc", "b.nc", "--out", "s.png"]) == 2
    assert main(["plot", "sphere", "a.nc", "--loglog", "--out", "s.png"]) == 2
    assert "--loglog does not apply" in capsys.readouterr().err
