"""The reproduction's verdicts, statistics, scales, report and restarts."""

import csv
import dataclasses
import json
import math
import signal
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import leastbias as lb
from leastbias.cli import main
from leastbias.reproduction import (
    EXPERIMENTS,
    blocks,
    convergence,
    drawing,
    equilibrium,
    histograms,
    paper,
    report,
    study,
)
from leastbias.reproduction.report import Cell, Picture, Section, Table
from leastbias.reproduction.run_store import RunStore
from leastbias.reproduction.scales import SCALES, Runs
from leastbias.reproduction.stage import Stage
from leastbias.reproduction.verdicts import TO_DISAGREE, Claim, Verdict, agrees, between
from support import paper as reference

HOLDS, FAILS, NOISY = Verdict.HOLDS, Verdict.FAILS, Verdict.NOISY


@pytest.mark.parametrize(
    ("value", "error", "excess", "verdict"),
    [
        (0.5, 0.2, 0, HOLDS),
        (0.5, 0.3, 0, NOISY),
        (0.9, 0.1, 0, NOISY),
        (1.25, 0.1, 0, NOISY),
        (1.35, 0.1, 0, FAILS),
        (-0.35, 0.1, 0, FAILS),
        (1.35, 0.1, 0.2, NOISY),
        (0.3, 0.1, 0.2, NOISY),
        (1.01, 0, 0, FAILS),
        (9, math.inf, 0, NOISY),
        (math.nan, math.nan, 0, NOISY),
    ],
)
def test_verdict_on_a_range(value, error, excess, verdict):
    assert between("", value, error, 0, 1, excess=excess).verdict == verdict


@pytest.mark.parametrize(
    ("difference", "error", "verdict"),
    [
        (0.39, 0.1, HOLDS),
        (-0.41, 0.1, FAILS),
        (0, 0.3, NOISY),
        (2, 0.3, FAILS),
        (math.nan, 0.1, NOISY),
    ],
)
def test_verdict_on_a_difference(difference, error, verdict):
    assert agrees("", difference, error, resolution=0.2).verdict == verdict


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(-3, 3), st.floats(0, 1), st.floats(0, 1))
def test_more_noise_never_decides_a_check(value, error, more):
    sharp, blunt = (between("", value, e, -1, 1).verdict for e in (error, error + more))
    assert blunt in (sharp, NOISY)


def test_a_claim_needs_every_check():
    good, noisy, bad = (between("", value, 0.1, 0, 1) for value in (0.5, 1, 2))
    verdicts = [Claim("", c).verdict for c in ([good], [good, noisy], [good, noisy, bad], [])]
    assert verdicts == [HOLDS, NOISY, FAILS, NOISY]


def histogram(rng, shift):
    counts = [np.histogram(rng.normal(shift, 1, 50), blocks.BINS, (-5, 5))[0] for _ in range(32)]
    return xr.DataArray(np.array(counts) / 50, dims=("block", "bin"))


def test_distance_brackets_the_true_one():
    rng = np.random.default_rng(1)
    for shift in (0, 0.5):
        true = math.erf(shift / 2 / math.sqrt(2))
        found = [blocks.distance(histogram(rng, 0), histogram(rng, shift)) for _ in range(20)]
        value, error, floor = np.mean(found, axis=0)
        margin = 4 * error / math.sqrt(20)
        assert value - floor - margin < true < value + margin
        assert shift or abs(value - floor) < margin


def test_a_run_that_misses_a_long_tail_is_not_called_biased():
    rng, repeats = np.random.default_rng(1), 20_000
    draws = rng.chisquare(1, (blocks.BLOCKS, 8, repeats))  # as skewed as H², with the mean 1
    dims = "block", "repeat"
    summary = xr.Dataset({"moments": (dims, draws.mean(1)), "squares": (dims, (draws**2).mean(1))})

    def false_alarms(means, errors):
        return np.sum(abs(means - 1) > TO_DISAGREE * errors)

    # Even normal blocks would give this many, by Student's distribution.
    expected = repeats * 2 * stats.t.sf(TO_DISAGREE, blocks.BLOCKS - 1)
    allowed = expected + 4 * math.sqrt(expected)
    means, errors = blocks.average_of_target(summary, math.sqrt(2))
    assert false_alarms(means, errors) < allowed < false_alarms(*blocks.average(summary["moments"]))
    assert np.median(errors) < 1.1 * math.sqrt(2 / draws[..., 0].size)  # so a bias still shows


def test_one_tight_pair_does_not_refute_that_energy_is_kept(monkeypatch):
    simulate = lb.simulate

    def verdict(drifting):
        def with_drift(*arguments, **options):
            run = simulate(*arguments, **options)
            return run.assign(H=run["H"] + run["time"] * (run["member"] < drifting))

        monkeypatch.setattr(lb, "simulate", with_drift)
        runs = dataclasses.asdict(Runs(32, 0.5, 0.005, 0.1))
        found = histograms.run_reduced_model(energy=0, means={"0": [0, 4]}, runs=runs, seed=1)
        return between("", found["energy_spread"], found["energy_spread_error"], high=0.01).verdict

    assert [verdict(drifting) for drifting in (0, 1, 8)] == [HOLDS, NOISY, FAILS]


def test_summary_agrees_with_observe():
    run = lb.simulate(equilibrium.STRONG, equilibrium.STRONG.uniform(64, seed=1), duration=0.1)
    summary = blocks.summarise(run)
    assert blocks.average(summary["moments"])[0] == pytest.approx(list(lb.observe(run).values()))
    squares = blocks.average(summary["squares"])[0]
    assert squares[:2] == pytest.approx(blocks.average(summary["moments"])[0][2:4])
    assert summary["shares"].sum("bin").to_numpy() == pytest.approx(1)


def test_errors_of_multipliers_follow_a_shift_of_the_means():
    """With one source of error, a multiplier's error is its response to that source."""
    means, shift = np.array(paper.OBSERVED[0]), np.array([0.01, 0, 0, 0, 0])
    low, middle, high = (
        equilibrium.fit_multipliers(list(means + k * shift), np.outer(shift, shift), 40_000, 1)
        for k in (-1, 0, 1)
    )
    response = abs(high["multiplier"] - low["multiplier"]).sel(observable="H").item() / 2
    assert middle["multiplier_error"].sel(observable="H").item() == pytest.approx(response, rel=0.2)


def test_means_with_no_density_give_a_notice_and_no_verdict():
    fit = equilibrium.fit_multipliers([0.5, 4.6, 0.1, 35, 1], np.eye(5), 2_000, 1)  # ⟨H²⟩ < ⟨H⟩²
    results = {"fits": fit.expand_dims(energy=[-2])}
    (notice,) = equilibrium.infeasible(results["fits"], "energy", "energy {}")
    assert "energy -2" in notice
    skipped = equilibrium.run_corrected_model(
        energy=-2, field="strain", runs={}, store=RunStore(), seed=1,
        **equilibrium.fitted_multipliers(results),
    )  # fmt: skip
    shares = skipped["shares"].sel(quantity="H")
    assert between("", *blocks.distance(shares, shares)[:2], high=0.1).verdict == NOISY


def test_the_paper_scale_has_the_papers_sizes():
    scale = SCALES["paper"]
    for runs in (scale.full, scale.largest, scale.reduced):
        assert (runs.members, runs.batches, runs.duration, runs.dt) == (1, 1, 5e4, 5e-3)
        assert runs.duration / runs.save_every == 1e5
    assert scale.paper_thermostat == Runs(members=1, duration=1e6, dt=1e-3, save_every=1)
    assert scale.metropolis_samples == 1e6
    assert {r.members * r.batches for r in (scale.full_paths, scale.small_paths)} == {1000}
    thermostat = lb.Thermostat({}, field=paper.FIELD)
    assert (thermostat.epsilon, thermostat.gamma) == (10, 0.1)
    assert (paper.OBSERVED, paper.MULTIPLIERS) == (reference.OBSERVED, reference.MULTIPLIERS)


def all_stages(scale):
    return study.merged(s for module in EXPERIMENTS.values() for s in module.stages(SCALES[scale]))


def test_experiments_share_the_full_model_and_keep_to_their_budgets():
    (full,) = (stage for stage in all_stages("quick") if stage.name == "full")
    assert full.grid["energy"] == [-2, -1, 0, 1, 2]
    cost = {scale: sum(sum(stage.costs()) for stage in all_stages(scale)) for scale in SCALES}
    assert cost["quick"] < 150
    assert cost["standard"] < 45 * 60
    # Five runs of 10⁷ steps, each with every pair of 288 vortices twice, at 6 ns a pair.
    assert cost["paper"] > 5 * 1e7 * 288 * 287 * 6e-9


def test_the_cost_is_printed_without_starting(tmp_path, capsys):
    assert main(["reproduce", "--scale=paper", "--estimate", "--json", f"--out={tmp_path}/a"]) == 0
    costs = json.loads(capsys.readouterr().out)["cpu_seconds"]
    assert costs.pop("all") == pytest.approx(sum(costs.values()))
    assert not list(tmp_path.iterdir())


def test_time_left_ignores_stored_points():
    now = [0.0]
    forecast = study.Forecast(1000, pace=0.5, clock=lambda: now[0])
    forecast.finish(600, stored=True)
    assert forecast.seconds_left == 200
    now[0] = 300
    forecast.finish(100, stored=False)
    assert (forecast.seconds_left, forecast.share_done) == (900, 0.7)


def test_bad_requests_are_refused(tmp_path, capsys):
    assert main(["reproduce", "tabels", f"--out={tmp_path}"]) == 2
    assert "tables" in capsys.readouterr().err
    (tmp_path / "report.html").write_text("mine")
    assert main(["reproduce", "convergence", f"--out={tmp_path}"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("value", "disputed", "status"),
    [(0.5, False, 0), (2, False, 1), (np.nan, False, 1), (2, True, 0)],
)
def test_check_fails_on_a_verdict_that_was_not_expected(
    value, disputed, status, tmp_path, monkeypatch
):
    claim = Claim("It is small.", [between("", value, 0.01, 0, 1)], disputed=disputed)
    monkeypatch.setattr(convergence, "stages", lambda scale: [])
    monkeypatch.setattr(convergence, "section", lambda *_: report.Section("", [], [claim], []))
    command = ["reproduce", "convergence", f"--out={tmp_path}", "--quiet"]
    assert main([*command, "--check"]) == status
    assert main(command) == 0


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.text += data


def test_report_keeps_text_as_text_and_needs_no_other_file(tmp_path):
    odd = '"><script>a & b</script>'
    exhibits = [
        Table("table", odd, [odd, odd], {odd: [Cell(0.0612, 0.0052, -0.33)]}),
        Picture("picture", odd, drawing.panels(1, 1, height=0.5)[0]),
    ]
    section = Section(odd, [odd], [Claim(odd, [between(odd, 2, 0.1, 0, 1)], odd)], exhibits, [odd])
    page = Page(report.write({"one": section}, tmp_path, about=odd).read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert page.text.count(odd) == 14
    assert ("alt", odd) in page.attributes
    assert all(v.startswith(("data:", "#")) for k, v in page.attributes if k in ("src", "href"))
    assert "0.061 ± 0.005paper −0.33" in page.text
    assert "does not hold: 1" in page.text
    with (tmp_path / "table.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file))[1] == [odd, odd, "0.0612", "0.0052", "-0.33"]


def test_run_raises_on_a_failed_point_and_warnings_reach_the_report(tmp_path):
    def point(*, x):
        lb.errors.warn("on purpose" if x == 1 else "a surprise")
        return 1 / x

    def run(stage):
        return study.run(
            [stage], tmp_path, seed=0, executor="serial", threads=1, tell=lambda *_: None
        )

    stage = Stage("toy", point, {"x": [1, 2]}, {}, 1.0, expected=("on purpose",))
    assert study.notices([stage], run(stage)) == ["Warning from toy (x = 2): a surprise"]
    with pytest.raises(lb.LeastBiasError, match="ZeroDivisionError"):
        run(dataclasses.replace(stage, grid={"x": [0, 1]}))


def run_two_sizes(out, *, cost, tell=lambda *_: None):
    """Run a short point and then a longer one. A high stated cost makes them stream."""
    stage = equilibrium.full_stage("full", Runs(1, 80, 0.005, 0.5), [36, 96], [0])
    stage = dataclasses.replace(stage, seconds=cost)
    return study.run([stage], Path(out), seed=0, executor="serial", threads=1, tell=tell)["full"]


@pytest.mark.validation
def test_a_killed_study_repeats_nothing_even_in_a_moved_folder(tmp_path, monkeypatch):
    # The child kills itself when the second run has made a few checkpoints.
    script = """
import os, signal, sys
sys.path.append("..")
import test_reproduce
from leastbias._storage import frame_writer
from leastbias import _storage
frame_writer.SECONDS_BETWEEN_CHECKPOINTS = 0
commit, finished = _storage.Stream.commit, []
def commit_then_die(stream, frames, checkpoint, **options):
    commit(stream, frames, checkpoint, **options)
    if finished and checkpoint["step"] > 500:
        os.kill(os.getpid(), signal.SIGKILL)
_storage.Stream.commit = commit_then_die
test_reproduce.run_two_sizes(sys.argv[1], cost=1e4, tell=lambda *_: finished.append(1))
"""
    child = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "first"], cwd=Path(__file__).parent, check=False
    )
    assert child.returncode == -signal.SIGKILL
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    reached = sorted(lb.load(path)["time"][-1].item() for path in moved.glob("runs/*.nc"))
    assert 0 < reached[0] < reached[1] == 80

    unbroken, stored = run_two_sizes(tmp_path / "unbroken", cost=1), []
    monkeypatch.setattr(lb, "simulate", None)  # starting any run afresh now fails
    resumed = run_two_sizes(moved, cost=1e4, tell=lambda stage, cost, was: stored.append(was))
    assert stored == [True, False]
    xr.testing.assert_equal(resumed[["moments", "shares"]], unbroken[["moments", "shares"]])
