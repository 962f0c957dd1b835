"""Users' loops around an online fit. Their noise goes by the step, so that they can be compared."""

import numpy as np

import leastbias as lb

DT = 0.1
MEAN, SQUARE = lb.diagnostics.zonal_mean(), lb.diagnostics.zonal_mean(power=2)


def correction(steps=100, observables=None, observed=None, **options):
    observables, observed = observables or {"X": MEAN}, observed or {"X": 0.5}
    return lb.OnlineCorrection(observables, observed, dt=DT, duration=steps * DT, seed=1, **options)


def noise(steps, *shape, dtype=float):
    return (0.1 * np.random.default_rng(1).normal(size=(steps, *shape))).astype(dtype)


def relaxed(x, push, kick):
    """A constant push is the mean of this model."""
    return x + DT * (push - x) + kick


def updated(online, x, kicks, step=relaxed):
    for kick in kicks:
        x = step(x, online.update(x), kick)
    return x


def theta(online):
    return np.array(list(online.multipliers.values()))
