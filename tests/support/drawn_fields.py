"""Small linear models that are drawn at random, whose lasting error under a forcing is known."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

import leastbias as lb

SOUND = ("quick", "mixed", "slow", "far", "many")
# What the model makes of the tendency and of the rate.
MISTAKES = {"deaf": (0, 0), "lossy": (0, 1), "reversed": (-1, 1), "weak": (1 / 86400,) * 2}
_STEPS = 6


class Drawn:
    """dx/dt = −a (x − bias) − k (x − y) + weather + forcing in each cell, and dy/dt = (x − y) / τ.

    The observed x is 0. Only the kind "reservoir" has a k, and y is not in the output.
    """

    def __init__(self, kind, seed):
        rng = self.rng = np.random.default_rng(seed)
        fields, cells = ((12,), (1, 4)) if kind == "many" else ((1, 1, 1, 2, 6), (1, 4, 24, 60))
        shape = rng.choice(fields), rng.choice(cells)
        self.units = 10.0 ** rng.integers(-4, 4, (shape[0], 1))
        self.climate, self.bias = rng.normal(285, 7, shape), rng.normal(1, 0.5, shape)
        powers = {"mixed": (-1, 2, shape), "slow": (-2, -0.3)}.get(kind, (0.3, 2.2))
        self.a = 10 ** rng.uniform(*powers) * np.ones(shape)
        self.k = self.a * rng.uniform(0.3, 2) * (kind == "reservoir")
        self.tau, self.shared = 10 ** rng.uniform(1, 2.5), rng.choice([0, 0.9])
        self.noise = rng.choice([0, 0.003, 0.03, 0.1, 0.25]) * np.maximum(self.a + self.k, 1)
        self.noise *= 0.3 if kind in ("slow", "mixed") else 1
        self.x, self.y = self.bias + 10 ** rng.uniform(1.5, 3) * (kind == "far"), self.bias
        if kind == "slow" and rng.random() < 0.5:  # from the observed state
            self.x = 0 * self.bias
        self.reads = MISTAKES.get(kind, (1, 1))
        form = "tendency" if rng.random() < 0.15 else "both"
        self.options = {"segments": int(rng.choice([15, 20, 30])), "form": form}

    def labelled(self, x):
        values = (x + self.climate) * self.units
        return xr.Dataset({f"f{k}": ("x", row) for k, row in enumerate(values)})

    def mean(self, forcing):
        tendency, rate = self._parts(forcing)
        damping, dt, means = self.a + self.k + rate, 1 / _STEPS, []
        for _ in range(_STEPS):
            own, common = self.rng.normal(size=self.x.shape), self.rng.normal(size=(len(rate), 1))
            weather = self.noise * ((1 - self.shared) ** 0.5 * own + self.shared**0.5 * common)
            end = (self.a * self.bias + self.k * self.y + tendency + weather / dt**0.5) / damping
            new = end + (self.x - end) * np.exp(-damping * dt)
            means.append(end + (self.x - new) / (damping * dt))
            self.x, self.y = new, self.y + (means[-1] - self.y) * dt / self.tau
        return self.labelled(np.mean(means, axis=0))

    def lasting_error(self, forcing):
        return _rms(self.bias + self._parts(forcing)[0] / self.a)

    def _parts(self, forcing):
        tendency, rate = (
            np.array([forcing[f"f{k}_{part}"] for k in range(len(self.x))])
            for part in ("tendency", "rate")
        )
        return self.reads[0] * tendency / self.units, self.reads[1] * rate


class Trial(NamedTuple):
    is_approved: bool
    is_right: bool  # every field keeps less than a tenth of its bias
    is_wrong: bool  # some field keeps over 15% of it, and more than its weather excuses
    told: int | None  # the segment of the first warning or refusal


def trial(kind, seed):
    model, told = Drawn(kind, seed), None
    fit = lb.FieldCorrection(model.labelled(0), segment=1, dt=1e-3, **model.options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while not fit.done:
            segment = (forcing := fit.forcing).segment
            try:
                fit.update(model.mean(forcing))
            except lb.InputError:
                return Trial(False, False, True, told or segment)
            told = told or (segment if caught else None)
        is_approved = bool(fit.check().verdict)
    left, bias = model.lasting_error(fit.forcing), _rms(model.bias)
    # No mean over the fit's segments could know the tendency better.
    error = _rms(model.noise / model.a) / model.options["segments"] ** 0.5
    is_wrong = (left > np.maximum(0.15 * bias, 4 * error)).any()
    return Trial(is_approved, bool((left < 0.1 * bias).all()), bool(is_wrong), told)


def _rms(values):
    return np.mean(values**2, axis=1) ** 0.5
