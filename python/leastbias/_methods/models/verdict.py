"""Whether a run has the means that it should, and whether it could have shown otherwise."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from leastbias import stats
from leastbias._support.checks import Array
from leastbias._support.tables import Printed
from leastbias.errors import collected_warnings

MISS = 4.0  # standard errors
FEW_MEMBERS = 8  # below this, their spread says too little of the error

_MANY_MEMBERS = 64
_HARDLY_MIXED = 0.03
_LARGEST_FIT_ERROR = (
    1 / 1000**0.5
)  # standard deviations: that of the fewest samples that a fit takes
# What a few members must hold before their own error is believed.
_FEWEST_VALUES, _LEAST_SPREAD_SEEN = 50, 0.7


class Caveat(NamedTuple):
    """What a sampler learned of a density, which may explain why a run misses."""

    text: str
    is_doubt: bool  # whether the fit itself may be wrong


@dataclass(frozen=True)
class Verdict:
    """What a check found. It is true if the means agree in a run that had the power to tell.

    Attributes:
        agrees: no mean misses by more than its errors allow.
        has_power: the run mixed, and its errors can be believed, so a miss would have shown.
        text: the same in plain words, with the remedy for any fault.
    """

    agrees: bool
    has_power: bool
    text: str

    def __bool__(self) -> bool:
        return self.agrees and self.has_power

    def __repr__(self) -> str:
        return self.text


class Check(Printed, pd.DataFrame):
    """A DataFrame with a row for each observable, and a `verdict` on them all."""

    _metadata: ClassVar[list[str]] = ["verdict"]
    verdict: Verdict

    @property
    def _constructor(self) -> Callable[..., pd.DataFrame]:
        return pd.DataFrame  # what is made from the table is no longer a check

    def _summary(self) -> tuple[Mapping[str, Any], str]:
        shown = self.drop(columns="expected") if self["expected"].equals(self["observed"]) else self
        columns = {
            name: column.map(_FORMATS[name].format) if name in _FORMATS else column
            for name, column in shown.reset_index().to_dict("series").items()
        }
        return {str(name): column for name, column in columns.items()}, self.verdict.text


_FORMATS = {
    "standard_error": "{:.2g}",
    "deviation": "{:+.1f}",
    "allowed": "{:.2g}",
    "independent_values": "{:,.0f}",
    "mixing": "{:.0%}",
}


def tabulate(given: pd.DataFrame) -> Check:
    """Return the table from the columns observed, expected, simulated, standard_error, spread and
    mixing."""
    given = given.rename_axis("observable")
    miss, errors = given["simulated"] - given["expected"], given["standard_error"]
    exact = miss.abs() <= 1e-12 * given["expected"].abs()
    return Check(
        given[["observed", "simulated", "standard_error"]].assign(
            deviation=(miss / errors).where(~exact, 0.0),
            expected=given["expected"],
            independent_values=((given["spread"] / errors) ** 2)
            .where(given["spread"] > 0)
            .fillna(np.inf),
            mixing=given["mixing"].clip(upper=1),
        )
    )


def describe_power(table: pd.DataFrame) -> str:
    """Return how far the run mixed and how much it holds, for its weakest observables."""
    if np.isinf(table["independent_values"]).all():
        return "No observable varies in this model."
    slowest, poorest = table["mixing"].idxmin(), table["independent_values"].idxmin()
    return (
        f"A member covered {table['mixing'].min():.0%} of the variance of {slowest}, the slowest "
        f"observable, and the run holds about {table['independent_values'].min():,.0f} independent "
        f"values of {poorest}, the fewest of any."
    )


def describe_miss(table: pd.DataFrame, missed: list[Any]) -> str:
    worst = table.loc[missed, "deviation"].abs().idxmax()
    row = table.loc[worst]
    return (
        f"The run misses {', '.join(missed)}: {worst} is {row['simulated']:.4g} and should be "
        f"{row['expected']:.4g}, which is {abs(row['deviation']):.3g} standard errors away."
    )


def judge_run(
    series: Mapping[str, Array],
    *,
    observed: Mapping[str, float],
    expected: Mapping[str, float],
    spreads: Mapping[str, float],
    fit_errors: Mapping[str, float],
    conserved: Collection[str],
    long_memory: bool,
    is_seasonal: bool,
    remedies: tuple[str, str],
    caveat: Caveat | None = None,
    blurs: Mapping[str, float] | None = None,
) -> Check:
    """Judge observables (member, time) against a density's means and standard deviations.

    The `conserved` ones are not asked to mix. With a `long_memory`, a few members are never enough.
    `remedies` are for a miss, and for a run that hardly left its start. `blurs` bound the errors
    that come from the gaps between frames.
    """
    rows, doubted, drifting, fit_errors = {}, [], [], dict(fit_errors)
    for name, values in series.items():
        with collected_warnings() as remarks:
            value, error = stats.mean(values, name=name)
        members, spread = len(values), spreads[name]
        fit_errors[name] = fit_errors.get(name, 0.0)
        if spread <= 1e-12 * abs(value):  # the density fixes it, or the state is steady
            spread, mixing = 0.0, 1.0
            error = np.hypot(error if np.isfinite(error) else 0, fit_errors[name])
        else:
            # A worse fit must not pass more easily.
            fit_errors[name] = min(fit_errors[name], _LARGEST_FIT_ERROR * spread)
            if is_seasonal:  # the seasons look like a drift, and their last one is cut short
                error, remarks = np.hypot(error, _error_of_seasons(values)), []
            mixing = float(values.var(axis=1).mean()) / spread**2
            error, believed = _error(values, error, spread)
            if members < FEW_MEMBERS and (long_memory or remarks or not believed):
                # No member's mean varies more than one draw of the density does.
                error = spread / np.sqrt(members)
                doubted.append(name)
            elif remarks:
                drifting.append(remarks[0])
        error = np.hypot(error, (blurs or {}).get(name, 0.0) / MISS)
        rows[name] = {"observed": observed[name], "expected": expected[name], "simulated": value}
        rows[name] |= {"standard_error": error, "spread": spread, "mixing": mixing}
    table = tabulate(pd.DataFrame.from_dict(rows, orient="index"))

    allowed = np.hypot(table["standard_error"], [fit_errors[name] for name in series])
    beyond = (table["simulated"] - table["expected"]).abs() > MISS * allowed
    missed = table.index[beyond & (table["deviation"] != 0)].tolist()
    moving = table.drop(index=list(conserved))
    frozen = moving.index[moving["mixing"] < _HARDLY_MIXED].tolist()
    faults = [f"{remark}." for remark in drifting[:1]]
    if frozen:
        faults.append(
            f"The run hardly left its start in {', '.join(frozen)}, so agreement shows nothing; "
            f"{remedies[1]}"
        )
    if doubted:
        faults.append(
            f"With so few members the run cannot measure its own error in {', '.join(doubted)}, "
            f"so the largest possible one is given; use {2 * FEW_MEMBERS} members or more."
        )
    if caveat and (caveat.is_doubt or (faults and not missed)):
        faults.insert(0, caveat.text)
    if missed:
        remedy = remedies[0] if caveat is None else "" if caveat.is_doubt else caveat.text
        opening = f"{describe_miss(table, missed)} {remedy}".strip()
    elif faults:
        opening = "No mean is seen to miss, but this run could not tell."
    else:
        opening = "The means agree, and the run had the power to show otherwise."
    text = " ".join([opening, *faults, describe_power(moving if len(moving) else table)])
    table.verdict = Verdict(not missed, not faults, text)
    return table


def _error(values: Array, error: float, spread: float) -> tuple[float, bool]:
    """Widen the error of a small ensemble that has missed the density's tails, and judge it."""
    if len(values) >= _MANY_MEMBERS:
        return error, True
    seen = min(float(values.std()) / spread, 1.0)
    largest = max(error, spread / np.sqrt(len(values)))
    error = min(error / seen**2, largest) if seen > 1e-6 else largest
    return error, seen >= _LEAST_SPREAD_SEEN and spread**2 >= _FEWEST_VALUES * error**2


def _error_of_seasons(values: Array) -> float:
    """Return by how much the mean depends on where the run happens to end. `stats.mean` allows for
    that only in a run of one and a half periods or more."""
    running = np.cumsum(values.mean(axis=0)) / np.arange(1, values.shape[1] + 1)
    return float(running[len(running) // 2 :].std())
