"""What a learned model says of its own quality."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr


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
    """

    table: pd.DataFrame
    curves: xr.Dataset
    speed_up: dict[str, float]
    fitted_members: int
    held_out_members: int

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
        plain = {"table": self.table.to_dict("tight"), "curves": self.curves.to_dict()}
        return vars(self) | plain

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Report":
        table, curves = (
            pd.DataFrame.from_dict(stored["table"], "tight"),
            xr.Dataset.from_dict(stored["curves"]),
        )
        return cls(**{**stored, "table": table, "curves": curves})

    def __repr__(self) -> str:
        table = self.table.rename_axis(None).to_string(float_format="{:.3f}".format)
        return f"{table}\n{self.caption()}"
