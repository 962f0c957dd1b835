"""`FieldCorrection` at its defaults, on PlaSim and veros, and under random kills."""

import multiprocessing
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import leastbias as lb
from leastbias.cli import main
from support.drawn_fields import MISTAKES, SOUND, trial
from support.field_cases import plasim_errors

pytestmark = pytest.mark.validation

SEEDS = 301, 302, 303


@pytest.mark.parametrize("seed", [101, 102, 103])
def test_plasim_keeps_little_of_its_error(seed, tmp_path):
    before, after = plasim_errors(tmp_path, seed, segments=20, days=180, free_days=810)
    print(f"PlaSim: {before:.2f} K to {after:.3f} K, {after / before:.1%}")
    assert after < 0.15 * before


def veros_scores():
    bench = import_module("field_closures")
    case, scores = bench.Veros(), {}
    for seed in SEEDS:
        for years in 10, 40:
            state, fit = bench.corrected(case, case.start(seed), years)
            before = case.scored(*bench.uncorrected(case, case.start(seed), years))["error"]
            scores[seed, years] = case.scored(state, fit.forcing) | {"before": before}
    truth = case.observed
    for seed in SEEDS:
        noise = np.random.default_rng(seed).normal(0, 0.2, truth["temp"].shape)
        case.observed = truth + noise
        # The levels go upward, and no level may be warmer than the one above it.
        is_unstable = (case.observed["temp"].diff("zt") < 0).any("zt")
        for years in 10, 20:
            state, fit = bench.corrected(case, case.start(seed), years)
            unheld = (check := fit.check()).maps["temp_unheld"]
            scores[seed, "noisy", years] = case.scored(state, fit.forcing) | {
                "tendency": 360 * case.rms(fit.forcing["temp_tendency"]),
                "is_approved": bool(check.verdict),
                "unheld": int(unheld.sum()),
                "in unstable columns": float(unheld.where(is_unstable).sum() / unheld.sum()),
                "unstable columns": float(
                    is_unstable.sum() / truth["temp"].notnull().any("zt").sum()
                ),
            }
    return scores


@pytest.fixture(scope="module")
def veros():
    """In a process of its own, since veros switches JAX to double precision."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(veros_scores).result()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("years", "share"), [(10, 0.2), (40, 0.15)])
def test_veros_keeps_little_of_its_error_and_all_its_weather(veros, seed, years, share):
    print(found := veros[seed, years])
    assert found["variability"] > 0.9 and found["error"] < share * found["before"]


def test_a_longer_fit_to_an_unstable_target_is_no_worse(veros):
    assert all(veros[k, "noisy", 20]["error"] <= veros[k, "noisy", 10]["error"] for k in SEEDS)


def test_an_unstable_target_is_shown_and_its_tendency_is_bounded(veros):
    short, long = (pd.DataFrame([veros[k, "noisy", years] for k in SEEDS]) for years in (10, 20))
    print(short.to_string(), long.to_string(), sep="\n")
    assert not long["is_approved"].any()
    assert (long["tendency"] < 1.3 * short["tendency"]).all() and (long["unheld"] > 20).all()
    assert (long["in unstable columns"] > long["unstable columns"]).all()


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_fifty_kills_lose_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, update = np.random.default_rng(1), ["field", "update", "fit", "means.nc"]

    def write(path):
        xr.Dataset({"T": (("lev", "x"), rng.normal(size=(10, 20_000)))}).to_netcdf(path)

    write("observed.nc")
    main(
        [
            "field",
            "start",
            "observed.nc",
            "--segment",
            "360",
            "--dt",
            "1",
            "--segments",
            "50",
            "--out",
            "fit",
        ]
    )
    kills, outcomes = 0, []
    while kills < 50:
        write("means.nc")
        shutil.rmtree("twin", ignore_errors=True)
        shutil.copytree("fit", "twin")
        old, begun = xr.load_dataset("fit/forcing.nc"), time.perf_counter()
        main(["field", "update", "twin", "means.nc"])
        seconds, new = time.perf_counter() - begun, xr.load_dataset("twin/forcing.nc")
        for _ in range(3):
            child = multiprocessing.get_context("fork").Process(target=main, args=[update])
            child.start()
            time.sleep(rng.uniform(0, 1.2 * seconds))
            child.kill()
            child.join()
            kills += bool(child.exitcode)
            left = xr.load_dataset("fit/forcing.nc")
            outcomes.append(left.equals(new))
            assert left.equals(new) or left.equals(old)
            assert lb.load("fit").forcing.equals(left)
        main(update)
        assert xr.load_dataset("fit/forcing.nc").equals(new)
    print(f"{kills} kills; {sum(outcomes)} of {len(outcomes)} tries found the update complete")


@pytest.mark.parametrize("first_seed", [4000, 5000, 6000])
def test_the_verdict_on_drawn_models(first_seed):
    kinds = *SOUND, *MISTAKES, "reservoir"
    trials = pd.DataFrame(
        {"kind": kind, **trial(kind, first_seed + 100 * j + k)._asdict()}
        for j, kind in enumerate(kinds)
        for k in range(20)
    ).eval("is_fooled = is_approved & is_wrong \n is_rejected = is_right & ~is_approved")
    print(trials.groupby("kind").agg({k: "sum" for k in trials if "is_" in k} | {"told": "median"}))
    sound, mistaken = trials[trials.kind.isin(SOUND)], trials[trials.kind.isin(MISTAKES)]
    assert not mistaken.is_approved.any()
    # Each rate may exceed its aim by two standard errors.
    for count, among, aim in (
        (sound.is_fooled.sum(), sound.is_approved.sum(), 0.02),
        (sound.is_rejected.sum(), sound.is_right.sum(), 0.1),
    ):
        assert count <= aim * among + 2 * (aim * (1 - aim) * among) ** 0.5
