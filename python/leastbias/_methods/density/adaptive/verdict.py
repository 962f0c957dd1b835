"""Whether an adaptive run reached its targets."""

import numpy as np
import pandas as pd
import xarray as xr

from leastbias import stats
from leastbias._methods.models import verdict
from leastbias._methods.models.verdict import Check, Verdict
from leastbias._support import provenance
from leastbias._support.selection import require_run
from leastbias.errors import InputError, collected_warnings

FEWEST_UPDATES = 40
_HARMLESS = 0.1  # a miss, in standard deviations of the observable
_FROZEN = 1e-3  # of the variance under the prior, which a narrow target may be far below


def check(history: xr.Dataset) -> Check:
    """Compare the ensemble with its targets, over the second half of a result of `adapt`.

    Args:
        history: a result of `adapt`.

    Returns:
        A table like that of `Model.check`, whose `.verdict` says what it shows.

    Raises:
        InputError: it is not a result of `adapt`.
    """
    if require_run(history).attrs.get("kind") != "adapt":
        raise InputError("check takes a result of adapt; for a model's run, use model.check(run)")
    settings = provenance.settings_of(history.attrs)
    late = history.isel(time=slice(history.sizes["time"] // 2, None))
    rows, pressed, material = {}, [], []
    for name in late["observable"].to_numpy().tolist():
        one = late.sel(observable=name)
        gaps = (one["ensemble_mean"] - one["target"]).to_numpy()
        with collected_warnings():
            miss, error = stats.mean(gaps)
        # The mean of an ensemble that mixes wanders by its spread over √members.
        spread = float(gaps.std() * np.sqrt(settings["members"]))
        wandered = float(one["ensemble_mean"].var()) * settings["members"]
        widest = (settings.get("spreads") or {}).get(name, spread)
        target = float(one["target"].mean())
        rows[name] = {"observed": target, "expected": target, "simulated": target + miss}
        rows[name] |= {"standard_error": error, "spread": spread}
        rows[name]["mixing"] = wandered / widest**2 if widest else 1.0
        material.append(abs(miss) > _HARMLESS * min(spread, widest))
        moves = np.sign(np.diff(one["multiplier"])) * one["limited"].to_numpy()[1:]
        if len(moves) and abs(moves.mean()) > 0.9:
            pressed.append(name)
    table = verdict.tabulate(pd.DataFrame.from_dict(rows, orient="index"))

    missed = table.index[(table["deviation"].abs() > verdict.MISS) & np.array(material)].tolist()
    faults = []
    if frozen := table.index[table["mixing"] < _FROZEN].tolist():
        faults.append(
            f"The ensemble hardly left its start in {', '.join(frozen)}; use a larger epsilon or "
            "more steps."
        )
    if pressed:
        faults.append(
            f"The limiter never let go of the multiplier of {', '.join(pressed)}, which is still "
            "on its way; raise max_change, or ask for more updates."
        )
    if history.sizes["time"] < FEWEST_UPDATES:
        faults.append(f"It takes at least {FEWEST_UPDATES} updates to judge a run.")
    if missed:
        remedy = "Ask for more updates, or check that some density has these means."
        opening = verdict.describe_miss(table, missed) + ("" if faults else f" {remedy}")
    elif faults:
        opening = "This run cannot tell whether the means reach their targets."
    else:
        opening = "The means agree with their targets, and the run had the power to show otherwise."
    text = " ".join([opening, *faults, verdict.describe_power(table)])
    table.verdict = Verdict(not missed, not faults, text)
    return table
