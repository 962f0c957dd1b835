"""The verdict on a field correction, with its tables and maps."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._methods.forcing.fields import blocks, course, weather, windup
from leastbias._methods.forcing.fields.field import Field, LevelSums, Role
from leastbias._methods.forcing.fields.misses import Summary
from leastbias._methods.forcing.fields.review import trend_in
from leastbias._methods.forcing.schedule import RAMP, Phase, Schedule
from leastbias._methods.forcing.verdict import TOLERANCE, Evidence, Outcome, critical, outcome
from leastbias._methods.models.verdict import MISS, Check, Verdict

_STYLES = dict.fromkeys(("unheld", "spread", "variability"), "{:.0%}") | {"level": "{:.6g}"}
_FEWEST_SCATTERED, _MOST_PATTERNS = 5, 4
_RARELY, _MOSTLY = 0.05, 0.5
_WORTH_SAYING = 0.01
_FEW_FIELDS = 6  # with more, the verdict leaves the sound ones to the table


class FieldCheck(Check):
    """A DataFrame with a row for each field, and a `verdict`, `levels`, `maps` and `history`."""

    _metadata: ClassVar[list[str]] = ["verdict", "levels", "maps", "history"]
    levels: pd.DataFrame
    maps: xr.Dataset
    history: xr.Dataset

    def _summary(self) -> tuple[Mapping[str, Any], str]:
        return shown(self), self.verdict.text


class Run(NamedTuple):
    """What the verdict needs to know of the fit."""

    segment: float  # in the unit of the rates
    schedule: Schedule
    summaries: Sequence[Mapping[str, Summary]]  # by segment and field
    unanswered: Mapping[str, str]  # what is wrong with the fields that do not answer

    @property
    def segments(self) -> int:
        return len(self.summaries)


def shown(table: pd.DataFrame) -> dict[str, Any]:
    """Return the columns as they are printed."""
    columns = {}
    for name, column in table.reset_index().to_dict("series").items():
        style = _STYLES.get(str(name), "{:.3g}")
        column = column.map({True: "yes", False: "no"}) if name == "forced" else column
        columns[str(name)] = [
            ("" if np.isnan(cell) else style.format(cell)) if isinstance(cell, float) else cell
            for cell in column
        ]
    return columns


def judge(fields: Mapping[str, Field], run: Run) -> FieldCheck:
    rows, levels, outcomes, sentences, maps = {}, [], [], [], dict[str, xr.DataArray]()
    keeps_signs = True
    for name, field in fields.items():
        if field.free < 2:  # a field that is not observed need not be in every output
            continue
        sums, own_maps, worst = _measured(field, run)
        is_forced = field.role == Role.FORCED
        row = _row(field, sums, field.forced_levels if is_forced else ..., run)
        if field.role == Role.OTHER and not row["after"] + row["standard_error"]:
            continue  # a constant of the model
        rows[name], maps = (
            row | {"variability": weather.variability(field.weather)},
            maps | own_maps,
        )
        for k, level in enumerate(field.grid.levels.tolist()):
            if sums["weight"][k]:
                where = {"field": name, "level": level, "forced": field.forced_levels[k]}
                levels.append(_row(field, sums, k, run) | where)
        if is_forced:
            found, remark = _on_forced(field, row, sums, run, groups=len(fields))
            remark += _on_unheld(row, worst)
        else:
            found, remark = _on_unforced(field, row, run, groups=len(fields))
        outcomes.append(found)
        if remark and (found != Outcome.MET or len(fields) <= _FEW_FIELDS):
            sentences.append(remark)
        if lost := weather.lost_sign(field.weather):
            sign, shares = lost
            keeps_signs &= not all(shares)  # the first segment may have missed a rare excursion
            sentences.append(
                f"{name} was never {sign} in the model alone, and now {100 * np.mean(shares):.2g}% "
                "of its values are."
            )
    table = FieldCheck(pd.DataFrame.from_dict(rows, orient="index").rename_axis("field"))
    table.levels = pd.DataFrame(levels).set_index(["field", "level"])
    table.maps = xr.Dataset(maps)
    agrees = keeps_signs and {Outcome.MISSED, Outcome.DRIFTING}.isdisjoint(outcomes)
    has_power = Outcome.UNCLEAR not in outcomes
    opening = (
        "The free segments miss the observed means."
        if Outcome.MISSED in outcomes
        else "The fit has not settled."
        if Outcome.DRIFTING in outcomes
        else "The correction breaks a sign that the model alone kept."
        if not keeps_signs
        else "The free segments meet the observed means."
        if has_power
        else "No mean is seen to miss, but the free segments could not tell."
    )
    table.verdict = Verdict(agrees, has_power, " ".join([opening, *sentences]))
    return table


def _measured(field: Field, run: Run) -> tuple[LevelSums, dict[str, xr.DataArray], str]:
    """Return the sums over each level, the maps, and where the field is held least."""
    sums, free, worst = LevelSums(field.grid), field.free, (0.0, "")
    is_forced = field.role == Role.FORCED
    maps = {"after": field.empty()} | (
        {"before": field.empty()} if field.role != Role.OTHER else {}
    )
    maps |= {"unheld": field.empty(np.int8)} if is_forced else {}
    notable = max(TOLERANCE * field.uncorrected, field.extent.rounding)
    has_yielded = "yielded" in field.arrays
    averaged = len(windup.STILL) if has_yielded else field.averaged or 1
    for block in field.blocks():
        weights, before, trend = block.weights, block.before, trend_in(block)
        noise, excess, slope = trend.noise(free), trend.mean - block.allowance, trend.slope(free)
        tendency, bias = block["tendency"] / run.segment, before - block.allowance
        # A gain takes any miss that it can out of the tuning's mean, and so most of the noise too.
        least = np.maximum(notable, MISS * np.sqrt(noise / averaged))
        side = np.sign(block["held"] if has_yielded else tendency) * (block["region"] == 1)
        is_unheld = (side * block["held"] > least) & (side * excess > notable)
        anomaly = block.used(block["observed"] - field.extent.mean)
        states = {"first": anomaly - before, "free": anomaly - trend.mean}
        squared = {"before": before, "after": trend.mean, "drift": slope, "tendency": tendency}
        squared |= {"bias": bias, "excess": excess, **{k: block[k] for k in ("held", "yielded")}}
        squared |= states
        plain = {"noise": noise, "source": tendency, "unheld": is_unheld}
        plain |= {f"{name} mean": state for name, state in states.items()}
        sums.add(block.index, weight=weights, **{k: (weights, v) for k, v in plain.items()})
        sums.add(block.index, **{k: (weights, v, v) for k, v in squared.items()})
        values = {"before": -before, "after": -trend.mean, "unheld": is_unheld}
        for name, array in maps.items():
            array[block.index] = np.where(block.is_used, values[name], name != "unheld" and np.nan)
        sizes = np.abs(excess) * is_unheld
        worst = max(worst, (sizes.max(), block.place(sizes.argmax())))
    name, units = field.name, {k: v for k, v in field.attrs.items() if k == "units"}
    reference = "its uncorrected mean" if field.role == Role.OTHER else "the observed mean"
    attrs = {
        "before": {"long_name": f"uncorrected {name} less {reference}", **units},
        "after": {"long_name": f"corrected {name} less {reference}", **units},
        "unheld": {"long_name": f"1 where the observed {name} was not held"},
    }
    labelled = {
        f"{name}_{k}": field.grid.labelled(blocks.shown(v), attrs[k]) for k, v in maps.items()
    }
    return sums, labelled, worst[1]


def _row(field: Field, sums: LevelSums, levels: Any, run: Run) -> dict[str, Any]:
    mean = sums.means(levels)
    first, free = (max(mean[k] - mean[f"{k} mean"] ** 2, 0) ** 0.5 for k in ("first", "free"))
    of_forced = 1.0 if field.role == Role.FORCED else np.nan
    return {
        "forced": field.role == Role.FORCED,
        "before": np.nan if field.role == Role.OTHER else mean["before"] ** 0.5,
        "after": mean["after"] ** 0.5,
        "standard_error": (mean["noise"] / field.free) ** 0.5,
        "drift": mean["drift"] ** 0.5,
        "unheld": of_forced * mean["unheld"],
        "tendency": of_forced * mean["tendency"] ** 0.5,
        "net_source": of_forced * mean["source"],
        "moved": mean["free mean"] - mean["first mean"],
        "spread": free / first if first > field.extent.rounding else np.nan,
    }


def _evidence(field: Field, sums: LevelSums, run: Run) -> Evidence:
    mean, extent, schedule = sums.means(field.forced_levels), field.extent, run.schedule
    before, after, noise, drift = (mean[k] ** 0.5 for k in ("bias", "excess", "noise", "drift"))
    late = [
        mean["bias"] * one[field.name].left ** 2
        for k, one in enumerate(run.summaries)
        if schedule.phase(k) == Phase.TUNING and schedule.number(k) >= RAMP and k >= schedule.begun
    ]
    scatter = max(float(np.mean(late or 0)) - mean["held"], 0) ** 0.5
    # Far more than the free segments have is no weather, but the tuning's own course.
    scatter = min(scatter, noise * float(critical(1, max(field.free - 2, 1), _RARELY)))
    # The squares of noise with n patterns have a variance of 2 / n of their mean's square. So
    # few of them give n only within a factor of 3.
    patterns = 1.0
    if len(late) >= _FEWEST_SCATTERED and np.var(late):
        seeming = float(2 * np.mean(late) ** 2 / np.var(late, ddof=1))
        patterns = min(max(seeming / 3, 1), _MOST_PATTERNS)
    if before > extent.rounding:
        forced = [one[field.name] for one in run.summaries[1:]]
        before *= course.own_bias(forced, field.free, max(noise, scatter) / before)
    sizes = before, after, noise, drift, extent.scale, extent.rounding
    return Evidence(*sizes, scatter, len(late), min(patterns, extent.cells))


def _on_forced(
    field: Field, row: dict[str, Any], sums: LevelSums, run: Run, groups: int
) -> tuple[Outcome, str]:
    text = f"The error of {field.name} {_course(field, row)}."
    if not field.arrays.keys().isdisjoint(("sigma", "region")):
        text += " What sigma or the region's edge leaves of it does not count as a miss."
    if field.name in run.unanswered:
        return Outcome.MISSED, f"{text} {run.unanswered[field.name]}"
    # That miss was measured under a restraint, far better than the free segments could.
    if yielded := sums.mean("yielded", field.forced_levels) ** 0.5:
        return Outcome.MISSED, (
            f"{text} The model did not hold the observed means, so the tuning gave up "
            f"{_amount(field, yielded)} of them."
        )
    seen = _evidence(field, sums, run)
    found = outcome(
        seen, free=field.free, averaged=field.averaged, horizon=run.segments, groups=groups
    )
    if found == Outcome.MET and min(row["unheld"], row["after"] / (row["before"] or 1)) > _MOSTLY:
        found = Outcome.UNCLEAR  # a miss that the tuning had too is hardly noise
    first = sums.mean("bias", field.forced_levels) ** 0.5
    size = run.segment * row["tendency"] / first if first > seen.rounding else 0
    forced = [one[field.name] for one in run.summaries[run.schedule.begun :]]
    need = course.need(field, forced, tendency=size, fields=groups)
    lasting = course.lasting(forced[-field.free :])
    ahead = (
        "It is not seen to level off, so there is no telling how much is yet to come."
        if lasting is None
        else f"The error seems to level off at {_amount(field, lasting * first)}."
    )
    if found == Outcome.MISSED and row["after"] > 0.9 * row["before"]:
        text += " That is no better; make sure that the model adds the tendency, in its units."
    elif need and not need.is_settled:
        found = found if found == Outcome.MISSED else Outcome.DRIFTING
        text += (
            f" The tendency that it needs still trends, by {need.change:.1%} of itself, as over a "
            f"slow reservoir, or if the model does not add it. {ahead} Extend the fit, or observe "
            "and force the slow field too."
        )
    elif found == Outcome.MISSED:
        text += (
            " That is more than noise; extend the fit, unless the model cannot hold these means."
        )
    elif found == Outcome.DRIFTING:
        text += (
            f" It {_drift(field, row, run)}. {ahead} Make sure that the model adds the tendency, "
            "and extend the fit."
        )
    elif found == Outcome.UNCLEAR:
        text += f" {field.free} free segments are too few to judge it by, so extend the fit."
    elif seen.before < 3 * max(seen.noise, seen.scatter):
        text += " So small a bias cannot show whether the model adds the forcing."
    elif need and need.hidden > _WORTH_SAYING:
        text += (
            f" Noise could hide a slow trend of {need.hidden:.0%} in the tendency that it needs."
        )
    return found, text


def _on_unheld(row: dict[str, Any], worst: str) -> str:
    return (
        f" {row['unheld']:.0%} of the observed field was not held even during the tuning, and "
        f"least of all at {worst}."
    ) * (row["unheld"] >= 0.005)


def _on_unforced(field: Field, row: dict[str, Any], run: Run, groups: int) -> tuple[Outcome, str]:
    """It has no mean to meet, but while it drifts it may take the forced fields along."""
    noise, extent, text = row["standard_error"] * field.free**0.5, field.extent, ""
    if field.role == Role.OBSERVED:
        text = f"{field.name} was not forced, and its error {_course(field, row)}."
    # Its uncorrected mean is that of one segment.
    elif row["after"] > 2 * row["standard_error"] * (1 + field.free) ** 0.5:
        text = f"{field.name} was not observed, and moved by {_amount(field, row['after'])}."
    size = np.fmax(row["before"], row["after"])
    seen = Evidence(size, 0, noise, row["drift"], extent.scale, extent.rounding)
    found = outcome(seen, free=field.free, averaged=1, horizon=run.segments, groups=groups)
    if text and found == Outcome.DRIFTING:
        return found, f"{text} It still {_drift(field, row, run)}, so extend the fit."
    return Outcome.MET, text


def _drift(field: Field, row: dict[str, Any], run: Run) -> str:
    return (
        f"drifts by {_amount(field, row['drift'])} a segment, which would add "
        f"{_amount(field, run.segments * row['drift'])} in as long again as the fit"
    )


def _course(field: Field, row: dict[str, Any]) -> str:
    return (
        f"{'fell' if row['after'] < row['before'] else 'rose'} from {row['before']:.3g} to "
        f"{_amount(field, row['after'])}, with a noise of {row['standard_error']:.2g}"
    )


def _amount(field: Field, value: float) -> str:
    return f"{value:.3g} {field.attrs.get('units', '')}".strip()
