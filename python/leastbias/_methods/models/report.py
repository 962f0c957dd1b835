"""What a learned model says of its own quality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from leastbias._support.checks import Array

_TABLES = ("table", "parameters")


def parameter_table(names: Sequence[str], values: Array, errors: Array) -> pd.DataFrame:
    index = pd.Index(names, name="parameter")
    return pd.DataFrame({"value": values, "standard_error": errors}, index)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `learn` leaves in `model.report`. Print it, or draw it with `plots.learning`.

    Attributes:
        table: a row for each statistic. `learned` and `paper` are those models' distances from the
            held-out members, and `noise_floor` is the distance that sampling alone would give.
            For a system of your own, the model of the `default` ε and γ stands in for the paper's.
        curves: the separations over (source, separation) and the autocorrelations over (source,
            lag). The sources are reference, learned, paper, and the reference's standard_error.
        speed_up: of each model over the one that made the reference, for a unit of simulated time.
            It is empty if the reference does not record its model.
        fitted_members, held_out_members: how the reference was divided.
        parameters: the `value` and `standard_error` of ε, γ and each term of the screening.
    """

    table: pd.DataFrame
    curves: xr.Dataset
    speed_up: dict[str, float]
    fitted_members: int
    held_out_members: int
    parameters: pd.DataFrame = field(default_factory=pd.DataFrame)

    def caption(self) -> str:
        """Return what the table's numbers are, and the speed-up."""
        speeds = ", ".join(f"{name} {ratio:,.0f}" for name, ratio in self.speed_up.items())
        members = (
            f"Distances from {self.held_out_members} held-out members, after a fit on "
            f"{self.fitted_members}."
        )
        if "paper" not in self.table:
            return members
        unknown = "unknown, as the reference does not record that model"
        return f"{members}\nSpeed-up over the full model: {speeds or unknown}."

    def stored(self) -> dict[str, Any]:
        """Return the report in a form fit for JSON."""
        tables = {name: getattr(self, name).to_dict("tight") for name in _TABLES}
        return vars(self) | tables | {"curves": self.curves.to_dict()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Report":
        tables = {name: pd.DataFrame.from_dict(stored[name], "tight") for name in _TABLES}
        return cls(**{**stored, **tables, "curves": xr.Dataset.from_dict(stored["curves"])})

    def __repr__(self) -> str:
        table = self.table.rename_axis(None).to_string(float_format="{:.3f}".format)
        fitted = self.parameters.rename_axis(None).to_string(float_format="{:.3g}".format)
        return f"{table}\n{self.caption()}" + f"\n\n{fitted}" * len(self.parameters[:1])
