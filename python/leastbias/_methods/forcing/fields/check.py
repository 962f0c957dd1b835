"""The verdict on a field correction, with its tables and maps."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._methods.forcing.fields import blocks
from leastbias._methods.forcing.fields.field import Field, LevelSums, Role
from leastbias._methods.forcing.fields.review import trend_in
from leastbias._methods.forcing.verdict import TOLERANCE, Evidence, Outcome, outcome
from leastbias._methods.models.verdict import MISS, Check, Verdict

_SUMS = ("before", "after", "noise", "drift", "tendency", "source", "unheld", "bias", "excess")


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
    segments: int


def shown(table: pd.DataFrame) -> dict[str, Any]:
    """Return the columns as they are printed."""
    columns = {}
    for name, column in table.reset_index().to_dict("series").items():
        style = {"unheld": "{:.0%}", "level": "{:.6g}"}.get(str(name), "{:.3g}")
        column = column.map({True: "yes", False: "no"}) if name == "forced" else column
        columns[str(name)] = [
            ("" if np.isnan(cell) else style.format(cell)) if isinstance(cell, float) else cell
            for cell in column
        ]
    return columns


def judge(fields: Mapping[str, Field], run: Run) -> FieldCheck:
    rows, levels, outcomes, sentences, maps = {}, [], [], [], dict[str, xr.DataArray]()
    for name, field in fields.items():
        if field.free < 2:  # a field that is not observed need not be in every output
            continue
        sums, own_maps, worst = _measured(field, run)
        is_forced = field.role == Role.FORCED
        row = _row(field, sums, field.forced_levels if is_forced else ..., run)
        if field.role == Role.OTHER and not row["after"] + row["standard_error"]:
            continue  # a constant of the model
        rows[name], maps = row, maps | own_maps
        for k, level in enumerate(field.grid.levels.tolist()):
            if sums["weight"][k]:
                where = {"field": name, "level": level, "forced": field.forced_levels[k]}
                levels.append(_row(field, sums, k, run) | where)
        if is_forced:
            outcomes.append(_outcome(field, sums, run))
            sentences.append(_on_forced(field, row, outcomes[-1], worst, run))
        elif remark := _on_unforced(field, row):
            sentences.append(remark)
    table = FieldCheck(pd.DataFrame.from_dict(rows, orient="index").rename_axis("field"))
    table.levels = pd.DataFrame(levels).set_index(["field", "level"])
    table.maps = xr.Dataset(maps)
    agrees = {Outcome.MISSED, Outcome.DRIFTING}.isdisjoint(outcomes)
    has_power = Outcome.UNCLEAR not in outcomes
    opening = (
        "The free segments miss the observed means."
        if not agrees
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
    for block in field.blocks():
        weights, before, trend = block.weights, block.before, trend_in(block)
        noise, excess, slope = trend.noise(free), trend.mean - block.allowance, trend.slope(free)
        tendency, bias = block["tendency"] / run.segment, before - block.allowance
        # A gain takes any miss that it can out of the tuning's mean, and so most of the noise too.
        least = np.maximum(notable, MISS * np.sqrt(noise / (field.averaged or 1)))
        side = np.sign(tendency) * (block["region"] == 1)
        is_unheld = (side * block["held"] > least) & (side * excess > notable)
        terms = before**2, trend.mean**2, noise, slope**2, tendency**2, tendency, is_unheld
        products = ((weights, term) for term in (*terms, bias**2, excess**2))
        sums.add(block.index, weight=weights, **dict(zip(_SUMS, products, strict=True)))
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
    mean = {name: sums.mean(name, levels) for name in _SUMS}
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
    }


def _outcome(field: Field, sums: LevelSums, run: Run) -> Outcome:
    before, after, noise, drift = (
        sums.mean(name, field.forced_levels) ** 0.5 for name in ("bias", "excess", "noise", "drift")
    )
    extent = field.extent
    found = Evidence(before, after, noise, drift, extent.scale, extent.rounding, extent.cells)
    return outcome(found, free=field.free, averaged=field.averaged, horizon=run.segments)


def _on_forced(field: Field, row: dict[str, Any], found: Outcome, worst: str, run: Run) -> str:
    text = f"The error of {field.name} {_course(field, row)}."
    if not field.arrays.keys().isdisjoint(("sigma", "region")):
        text += " What sigma or the region's edge leaves of it does not count as a miss."
    if found == Outcome.MISSED and row["after"] > 0.9 * row["before"]:
        text += " It hardly answered the forcing; make sure that the model adds it, in its units."
    elif found == Outcome.MISSED:
        text += " That is more than noise, so extend the fit."
    elif found == Outcome.DRIFTING:
        text += (
            f" It drifts by {_amount(field, row['drift'])} a segment, which would add "
            f"{_amount(field, run.segments * row['drift'])} in as long again as the fit. Make sure "
            "that the model adds the tendency, and extend the fit."
        )
    elif found == Outcome.UNCLEAR:
        text += f" {field.free} free segments are too few to judge it by, so extend the fit."
    if row["unheld"] >= 0.005:
        text += (
            f" {row['unheld']:.0%} of the observed field was not held even during the tuning, and "
            f"least of all at {worst}."
        )
    return text


def _on_unforced(field: Field, row: dict[str, Any]) -> str:
    if field.role == Role.OBSERVED:
        return f"{field.name} was not forced, and its error {_course(field, row)}."
    # Its uncorrected mean is that of one segment.
    if row["after"] > 2 * row["standard_error"] * (1 + field.free) ** 0.5:
        return f"{field.name} was not observed, and moved by {_amount(field, row['after'])}."
    return ""


def _course(field: Field, row: dict[str, Any]) -> str:
    return (
        f"{'fell' if row['after'] < row['before'] else 'rose'} from {row['before']:.3g} to "
        f"{_amount(field, row['after'])}, with a noise of {row['standard_error']:.2g}"
    )


def _amount(field: Field, value: float) -> str:
    return f"{value:.3g} {field.attrs.get('units', '')}".strip()
