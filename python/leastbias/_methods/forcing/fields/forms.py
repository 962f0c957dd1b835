"""A field's forcing, in the forms that models read."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from leastbias._methods.forcing.fields import blocks, months
from leastbias._methods.forcing.fields.field import Field

FORMS = ("both", "relaxation", "tendency")

# Per segment. A relaxation this slow, toward a far target, is a tendency to any model.
_TINY_RATE = 1e-4


class Form(NamedTuple):
    name: str
    is_interpolated: bool
    segment: float  # in the unit of the rates
    is_in_seconds: bool


def forcing_of(field: Field, rate: float, form: Form) -> dict[str, xr.DataArray]:
    """Return the tendency, the rate and the target. `rate` is the restraint, per segment."""
    is_free, is_folded = not rate, form.name == "relaxation" and "before" in field.arrays
    rate = max(rate, _TINY_RATE) if is_folded else rate
    tendencies, rates, targets = field.empty(), field.empty(monthly=False), field.empty()
    for block in field.blocks():
        tendency, share = block["tendency"], block.region.max(axis=0, keepdims=True)
        target = block["observed"] - (block.kept if "before" in field.arrays else 0)
        # The rate has no month, so in those that are not observed it pulls to the model's own mean.
        unobserved = block["own"] if "own" in field.arrays else field.extent.mean
        target = np.where(np.isnan(target), unobserved, target)
        if field.grid.is_monthly and not (form.is_interpolated or is_free):
            tendency = tendency + rate * block.region * months.lost_by_holding(target)
        if is_folded:
            target = target + tendency / np.where(share > 0, rate * share, np.inf)
        tendency = np.broadcast_to(0.0 if is_folded else tendency / form.segment, target.shape)
        if form.is_interpolated:
            tendency, target = months.nodes(tendency), months.nodes(target)
        tendencies[block.index], targets[block.index] = tendency, target
        rates[block.index] = share * (rate / form.segment)
    name, units = field.attrs.get("long_name", field.name), field.attrs.get("units")
    per_time = "s-1" if form.is_in_seconds else "(model time unit)-1"
    about = {
        "tendency": (tendencies, f"tendency to add to {name}", units and f"{units} {per_time}"),
        "rate": (rates, f"rate at which to relax {name}", per_time),
        "target": (targets, f"value to which to relax {name}", units),
    }
    return {
        f"{field.name}_{part}": field.grid.labelled(
            blocks.shown(values), {"long_name": text} | ({"units": unit} if unit else {})
        )
        for part, (values, text, unit) in about.items()
    }
