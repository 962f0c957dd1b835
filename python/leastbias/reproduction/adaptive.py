"""Multipliers found on the fly, for long-time, running and local means of a full model."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

import leastbias as lb
from leastbias.reproduction import blocks, drawing, equilibrium, paper
from leastbias.reproduction.equilibrium import STRONG
from leastbias.reproduction.report import Cell, Picture, Section, Table
from leastbias.reproduction.run_store import RunStore
from leastbias.reproduction.scales import Runs, Scale
from leastbias.reproduction.stage import Results, Stage
from leastbias.reproduction.verdicts import Check, Claim, agrees, between

ENERGY = 1  # the paper does not say, but its multiplier of H falls, as at a positive energy
TARGETS = ["long-time", "running", "local"]
TIME_SCALE = 100
SETTLED_BY = 200  # twice the time that the paper allows for the start
# How near an ensemble mean must stay: about a tenth of the observable's spread.
WITHIN = {"H": 0.03, "J2": 0.4}
FIELDS = [paper.FIELD, "strain"]
_MOST_HELD_BACK = 0.1  # of the updates
# The full model's run gets its error from stretches, which must outlast the memory of H.
_STRETCHES, _INDEPENDENT_AFTER = 10, 200
_SETTINGS = ["epsilon", "gamma", "window"]
_SCORES = {"miss_in_H": WITHIN["H"], "miss_in_J2": WITHIN["J2"], "held_back": _MOST_HELD_BACK}
_MARKS = {"limited": ("0.2", "limiter acts"), "divergent": (drawing.PURPLE, "no density beyond")}


def run_the_feed(*, energy: int, runs: dict, store: RunStore, seed: int) -> xr.Dataset:
    """Return H and J2 of the strong vortices along one run of the full model."""
    run = equilibrium.run_full_model(paper.FULL_SIZE, energy, Runs(**runs), seed, store)
    values = blocks.observables(STRONG, run["position"][0])
    return xr.Dataset(
        {"H": ("time", values[:, 0]), "J2": ("time", values[:, 1])}, {"time": run["time"]}
    )


def follow(
    *, target: str, field: str, times: list, series: dict, seed: int, tuned: dict | None = None
) -> xr.Dataset:
    """`tuned` has the ε, γ and window for the paper's thermostat."""
    observed = {
        "long-time": {name: float(np.mean(values)) for name, values in series.items()},
        "running": lb.RunningMean(times, series),
        "local": lb.LocalMean(times, series, time_scale=TIME_SCALE),
    }[target]
    run = lb.adapt(
        STRONG,
        observed,
        updates=round(times[-1]),
        members=100,
        steps=100,
        dt=0.01,
        max_change=0.1,
        seed=seed,
        progress=False,
        field=field,
        guard=field != paper.FIELD,  # the paper has no guard against wind-up
        **(tuned if tuned and field == paper.FIELD else {}),
    )
    kept = run[["multiplier", "target", "ensemble_mean", "limited", "divergent"]]
    return kept.rename(target="wanted").astype(float)


def try_settings(
    *, epsilon: float, gamma: float, window: int, times: list, series: dict, seed: int
) -> xr.Dataset:
    """Return how the paper's algorithm meets the long-time target, in the run's second half."""
    tuned = {"epsilon": epsilon, "gamma": gamma, "window": window}
    try:
        run = follow(
            target=TARGETS[0], field=paper.FIELD, times=times, series=series, seed=seed, tuned=tuned
        )
    except lb.ConvergenceError:  # the step is too long for so strong a field
        return xr.Dataset(dict.fromkeys(_SCORES, np.nan))
    late = run.isel(time=slice(run.sizes["time"] // 2, None))
    misses = (late["ensemble_mean"] - late["wanted"]).mean("time").to_series()
    held_back = _held_back(late).sel(observable="H").mean().item()
    return xr.Dataset(dict(zip(_SCORES, [misses["H"], misses["J2"], held_back], strict=True)))


def _held_back(runs: xr.Dataset) -> xr.DataArray:
    return (runs["limited"] + runs["divergent"]).clip(max=1)


def _best_settings(results: Results) -> dict[str, float]:
    """Return the settings whose scores are least, each over what its claim allows."""
    scores = results["scan"][list(_SCORES)].to_dataframe(_SETTINGS)
    sizes = ((scores / list(_SCORES.values())) ** 2).sum(axis=1, skipna=False).fillna(np.inf)
    epsilon, gamma, window = scores.index[int(sizes.argmin())]
    return {"epsilon": float(epsilon), "gamma": float(gamma), "window": int(window)}


def _feed(results: Results, updates: int) -> dict[str, Any]:
    feed = results["feed"].sel(energy=ENERGY, time=slice(updates + 0.5))
    series = {name: feed[name].to_numpy().tolist() for name in WITHIN}
    return {"times": feed["time"].to_numpy().tolist(), "series": series}


def stages(scale: Scale) -> list[Stage]:
    seconds = 1.1 * Runs(100, min(scale.feed.duration, scale.updates), 0.01, 1).seconds()
    return [
        equilibrium.full_stage("full", scale.full, [paper.FULL_SIZE], [ENERGY]),
        Stage(
            "feed",
            run_the_feed,
            {"energy": [ENERGY]},
            {"runs": asdict(scale.feed)},
            scale.feed.seconds(paper.FULL_SIZE),
            streams=True,
        ),
        Stage(
            "scan",
            try_settings,
            dict(zip(_SETTINGS, map(list, scale.scan), strict=True)),
            {},
            seconds,
            lambda results: _feed(results, scale.updates),
            expected=("",),  # most settings fail, and their table says how
        ),
        Stage(
            "adaptive",
            follow,
            {"target": TARGETS, "field": FIELDS},
            {},
            seconds,
            lambda results: _feed(results, scale.updates) | {"tuned": _best_settings(results)},
        ),
    ]


def _mean(series: np.ndarray, stretches: int) -> tuple[float, float]:
    """Return the mean of a series, with an error from the spread between stretches of it."""
    means = [stretch.mean() for stretch in np.array_split(series, stretches)]
    return float(series.mean()), float(np.std(means, ddof=1) / np.sqrt(stretches))


def _picture(runs: xr.Dataset, target: str) -> Picture:
    figure, axes = drawing.panels(2, 2, height=2.3, sharex=True)
    time = runs["time"].to_numpy()
    for (top, bottom), name in zip(axes.T, WITHIN, strict=True):
        for field in FIELDS:
            run = runs.sel(target=target, field=field, observable=name)
            colour, label = (drawing.STYLES[field][key] for key in ("color", "label"))
            top.plot(time, run["ensemble_mean"], color=colour, linewidth=0.5, alpha=0.4)
            running = run["ensemble_mean"].cumsum() / np.arange(1, len(time) + 1)
            top.plot(time, running, color=colour, label=label)
            bottom.plot(time, run["multiplier"], color=colour, linewidth=1)
            for flag, (mark, meaning) in _MARKS.items():
                marked = run["multiplier"].where(run[flag] > 0)
                if flag == "limited" or name == "H":
                    bottom.plot(time, marked, ".", color=mark, markersize=2, label=meaning)
        top.plot(time, run["wanted"], color="black", linestyle="--", label="target")
        top.set(ylabel=f"⟨{paper.SYMBOLS[name]}⟩")
        bottom.set(xlabel="time", ylabel=f"multiplier of {paper.SYMBOLS[name]}")
    drawing.legend(figure)
    caption = (
        f"The {target} mean as the target. Above, faint lines are the ensemble's mean at each "
        "update, and firm ones its running mean."
    )
    return Picture(f"adaptive-{target}", caption, figure)


def section(results: Results, scale: Scale) -> Section:
    runs = results["adaptive"]
    miss = runs["ensemble_mean"] - runs["wanted"]

    def late(values: xr.DataArray, field: str, target: str, name: str) -> tuple[float, float]:
        series = values.sel(field=field, target=target, observable=name).to_numpy()
        half = len(series) // 2
        value, error = _mean(series[half:], 5)
        return value, error if half >= SETTLED_BY else np.inf

    def reaches(field: str, targets: list[str]) -> list[Check]:
        return [
            between(
                f"⟨{paper.SYMBOLS[name]}⟩ − its {target} target",
                *late(miss, field, target, name),
                -within,
                within,
            )
            for target in targets
            for name, within in WITHIN.items()
        ]

    def settles(field: str) -> list[Check]:
        return [
            between(
                f"share of updates that hold back the multiplier of H, for the {target} target",
                *late(_held_back(runs), field, target, "H"),
                high=_MOST_HELD_BACK,
            )
            for target in TARGETS[:2]
        ]

    ensemble = equilibrium.full_model(results, ENERGY)
    ergodic = []
    for name, within in WITHIN.items():
        of_states = ensemble.sel(observable=name)
        mean, error = map(float, blocks.average(of_states["moments"]))
        in_time, time_error = _mean(results["feed"][name].sel(energy=ENERGY).to_numpy(), _STRETCHES)
        if scale.feed.duration < _STRETCHES * _INDEPENDENT_AFTER:
            # Shorter stretches understate the error. That of a single state is a bound on it.
            time_error = np.sqrt(of_states["squares"].mean().item() - mean**2)
        label = f"⟨{paper.SYMBOLS[name]}⟩ in time, less that of Table 1"
        ergodic.append(
            agrees(label, in_time - mean, np.hypot(time_error, error), resolution=within)
        )

    rows = {
        f"{target}: {drawing.STYLES[field]['label']}": [
            Cell(*late(values, field, target, name))
            for values in (miss, runs["multiplier"])
            for name in WITHIN
        ]
        for target in TARGETS
        for field in FIELDS
    }
    scanned = {
        "ε = {:g}, γ = {:g}, window {}".format(*settings): [
            Cell(float(f"{x:.2g}"), 0) for x in scores
        ]
        for settings, *scores in results["scan"][list(_SCORES)].to_dataframe(_SETTINGS).itertuples()
    }
    best = "ε = {epsilon:g}, γ = {gamma:g} and a window of {window}".format(
        **_best_settings(results)
    )
    header = ["Target and thermostat", "Miss in ⟨H⟩", "Miss in ⟨|J|²⟩", "λ of H", "λ of |J|²"]
    return Section(
        "Adaptive multipliers",
        [
            "A hundred members start from the uniform prior. The multipliers of H and |J|² are "
            "refitted every 100 steps of 0.01, and change by at most 0.1 each time. The targets "
            f"come from a full model at energy {ENERGY}, in {scale.feed}, of which they take the "
            f"first {runs['time'][-1].item():g}. The local mean forgets "
            f"on a time scale of {TIME_SCALE}. Verdicts rest on the second half of each run, and "
            f"need that to begin after time {SETTLED_BY}.",
            "The paper does not give the energy, the duration, the window, ε or γ of these runs. "
            f"So we tried its algorithm, which has no guard against wind-up, at {len(scanned)} "
            f"settings. The best had {best}, and the verdicts rest on fresh runs with those. "
            "Beside them are the defaults of leastbias.adapt. Both stop short of "
            "multipliers whose density has no finite integral, which the paper does not check.",
        ],
        [
            Claim(
                "The ensemble's means tend to a long-time or a running target.",
                reaches(paper.FIELD, TARGETS[:2]),
                "The algorithm assumes that the ensemble has caught up with the multipliers. The "
                "paper's thermostat changes H over thousands of time units, so it has not, and the "
                "multiplier of H winds up as far as a density exists. The paper has no such stop.",
                disputed=True,
            ),
            Claim(
                "They follow a local target.",
                reaches(paper.FIELD, TARGETS[2:]),
                disputed=True,
            ),
            Claim(
                "For a steady target, the multipliers need holding back only at the start.",
                settles(paper.FIELD),
                disputed=True,
            ),
            Claim(
                "With our defaults the means reach all three targets, and the multipliers settle.",
                [*reaches("strain", TARGETS), *settles("strain")],
                "The multiplier of H has no density beyond about −2π, so a local target that "
                "wanders very high is missed for a while.",
                source="leastbias",
            ),
            Claim(
                "The full model's means in time are those of its ensemble.",
                ergodic,
                source="leastbias",
            ),
        ],
        [
            *(_picture(runs, target) for target in TARGETS),
            Table("adaptive", "Means over the second half of each run.", header, rows),
            Table(
                "adaptive-scan",
                "The paper's algorithm with the long-time target, over the second half of a run.",
                ["Settings", *header[1:3], "Share of updates held back"],
                scanned,
            ),
        ],
    )
