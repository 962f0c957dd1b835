"""A neural operator before and after its correction, scored against a truth that neither has seen.

Usage: python operator_closures.py [SEED ...]. Each seed trains an operator of its own.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import leastbias as lb
from _results import Curves, draw, table
from neural_operator import DT, FITTED, RESOLVED, corrected, path, spectrum, trained, truth

Step = Callable[[Tensor], Tensor]

_ENERGETIC = 0.01  # the share of the energy from which a shell counts as energetic
_MEMBERS, _STEPS, _SPIN_UP = 16, 1000, 25  # of a scoring run
_LEADS = "1 step", "2 steps", "3 steps"


def frozen(operator: Step, online: lb.OnlineCorrection) -> Step:
    return lambda vorticity: operator(vorticity) + DT * online.forcing(vorticity)


def energies(states: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return each resolved shell's mean energy, and its error from the spread among the members."""
    means = np.mean([one.numpy() for one in map(spectrum(RESOLVED), states)], axis=0)
    return means.mean(axis=0)[0], means.std(axis=0, ddof=1)[0] / math.sqrt(len(means))


def spectral_errors(found: np.ndarray, true: np.ndarray) -> dict[str, Any]:
    misses = np.abs(found / true - 1)
    return {
        "energetic shells": misses[true > _ENERGETIC * true.sum()].max(),
        "fitted shells": misses[:FITTED].max(),
        "all shells": misses.max(),
    }


def forecast_errors(step: Step, true: Tensor) -> dict[str, float]:
    """Return the root mean square error of the vorticity, over its own, from 640 true states."""
    steps = len(_LEADS)
    starts = np.linspace(0, len(true) - steps - 1, 20).astype(int)
    misses = torch.cat([path(step, true[k], steps) - true[k + 1 :][:steps] for k in starts], dim=1)
    errors = misses.square().flatten(1).mean(1).sqrt() / true.std()
    return dict(zip(_LEADS, errors.tolist(), strict=True))


def timed_fit(operator: Step, seen: Tensor) -> tuple[lb.OnlineCorrection, float]:
    """Return the correction, and the CPU time of the rest of its fit over that of the operator."""
    inside = 0.0

    def timed(vorticity: Tensor) -> Tensor:
        nonlocal inside
        began = time.process_time()
        result = operator(vorticity)
        inside += time.process_time() - began
        return result

    began = time.process_time()
    online = corrected(timed, seen)
    return online, (time.process_time() - began) / inside - 1


def both(seed: int, seen: Tensor, true: Tensor) -> dict[str, dict[str, Any]]:
    operator = trained(seen, seed)
    online, cost = timed_fit(operator, seen)
    print(online.check().verdict)
    wanted, noise = energies(true)
    noises, spectra, fields, rows = [noise, energies(seen)[1]], [wanted], [true[-1, 0, 0]], []
    for step in operator, frozen(operator, online):
        run = path(step, true[0, :_MEMBERS], _SPIN_UP + _STEPS)[_SPIN_UP:]
        found, noise = energies(run)
        rows.append(spectral_errors(found, wanted) | forecast_errors(step, true))
        noises.append(noise)
        spectra.append(found)
        fields.append(run[-1, 0, 0])
    before, after = np.abs(np.array(spectra[1:]) - wanted)
    worse = ((after - before) / np.linalg.norm(noises, axis=0)).max()

    ratios = list(np.array(spectra) / wanted)
    print(np.array(ratios[1:]).round(3))
    curves = Curves(np.arange(RESOLVED) + 1, ratios, ("wavenumber", "energy over the truth's"))
    maps = {"vorticity": [field.numpy() for field in fields]}
    draw("neural-operator", maps, (0, 2 * math.pi) * 2, ("x", "y"), curves)
    return {
        f"operator {seed}": rows[0],
        f"leastbias, seed {seed}": rows[1] | {"worse by, errors": worse, "cost of the fit": cost},
    }


def main(seeds: list[int]) -> dict[str, dict[str, Any]]:
    seen, true = truth(1), truth(2, 600)
    rows = {"the other truth": spectral_errors(energies(seen)[0], energies(true)[0])}
    for seed in seeds:
        rows |= both(seed, seen, true)
    print(table(rows))
    return rows


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [1])
