"""Zonal means of an atmosphere on the T21 grid, in SI units and without leastbias."""

from typing import Any

import numpy as np
from dinosaur import scales, spherical_harmonic

FIELDS = "vorticity", "divergence", "temperature_variation", "log_surface_pressure"
SECTIONS = "wind", "temperature", "eddy energy", "heat flux", "momentum flux"
FORECAST_DAYS = 4
_LAGS = 21
_SPEED = (scales.RADIUS * 2 * scales.OMEGA).to("m/s").magnitude  # dinosaur's unit


def winds(air: Any, days: Any) -> np.ndarray:
    """Return u and v, as (day, level, longitude, latitude)."""
    found = spherical_harmonic.vor_div_to_uv_nodal(air.grid, days.vorticity, days.divergence)
    return _SPEED * np.array(found)


def statistics(air: Any, days: Any) -> dict[str, np.ndarray]:
    fields = np.array([*winds(air, days), air.grid.to_nodal(days.temperature_variation)])
    zonal = fields.mean(axis=3)
    u, v, heat = fields - zonal[:, :, :, None]
    products = [product.mean(axis=2) for product in ((u * u + v * v) / 2, v * heat, u * v)]
    swings = (zonal[0] - zonal[0].mean(axis=0)) * np.sqrt(air.grid.cos_lat)
    lagged = np.array([np.mean(swings[k:] * swings[: len(swings) - k]) for k in range(_LAGS)])
    return {
        "sections": np.mean([zonal[0], zonal[2], *products], axis=1, dtype=float),
        "variability": np.sqrt(lagged[0]),
        "autocorrelation": lagged / lagged[0],
    }


def rms(air: Any, values: np.ndarray) -> float:
    """Return that over the sphere, for values whose last axis is the latitude."""
    return float(np.sqrt(np.average(values**2, -1, air.grid.cos_lat).mean()))


def errors(air: Any, found: Any, true: Any) -> dict[str, float]:
    gaps = zip(SECTIONS, found["sections"] - true["sections"], strict=True)
    return {name: rms(air, gap) for name, gap in gaps} | {
        "variability": float(found["variability"] / true["variability"]),
        "autocorrelation": np.abs(found["autocorrelation"] - true["autocorrelation"]).max(),
    }
