"""A Fourier neural operator in PyTorch, whose long runs have the wrong spectrum, is corrected.

It learns one step of a Kolmogorov flow in the ordinary way, and is not trained again.

Usage: python neural_operator.py [STEPS]. It takes two minutes, and draws neural_operator.png.
"""

import sys
from collections.abc import Callable

import torch
from neuralop.models import FNO
from torch import Tensor

import leastbias as lb

POINTS, DT, VISCOSITY, DRAG = 32, 2.0, 0.02, 0.1
RESOLVED = POINTS // 3  # the last wavenumber that the solver's dealiasing keeps
MEMBERS = 8  # which the fit runs side by side
# The last two shells hold 0.2% of the energy. The operator cannot forecast them, so filling them
# would add to the forecasts' error.
FITTED = 8

_KY, _KX = torch.fft.fftfreq(POINTS, 1 / POINTS)[:, None], torch.arange(POINTS // 2 + 1)
_SQUARES = _KX**2 + _KY**2
_INVERSE = torch.where(_SQUARES > 0, 1 / _SQUARES, 0)
_KEPT = (_SQUARES > 0) & (_SQUARES < (RESOLVED + 0.5) ** 2)
_SLOPES = 1j * torch.stack(torch.broadcast_tensors(_KY * _INVERSE, -_KX * _INVERSE, _KX, _KY))
_DRIVE = -2 * POINTS**2 * ((_KX == 0) & (_KY.abs() == 4))  # the modes of −4 cos 4y


def spectrum(shells: int) -> Callable[[Tensor], Tensor]:
    """Return the energy in the shells about the wavenumbers from 1, given the vorticity."""
    edges = [k + 0.5 for k in range(shells + 1)]
    return lb.diagnostics.spectrum((POINTS, POINTS), edges=edges, weight=lambda k: 0.5 / k**2)


def solver(vorticity: Tensor, substeps: int = 32) -> Tensor:
    """Advance (..., 1, y, x) by DT, by Runge–Kutta with an integrating factor."""
    h = DT / substeps
    half = torch.exp(-h / 2 * (VISCOSITY * _SQUARES + DRAG))

    def change(modes: Tensor) -> Tensor:
        u, v, along_x, along_y = torch.fft.irfft2(_SLOPES * modes).split(1, -3)
        return h * _KEPT * (_DRIVE - torch.fft.rfft2(u * along_x + v * along_y))

    modes = _KEPT * torch.fft.rfft2(vorticity)
    for _ in range(substeps):
        a = change(modes)
        b = change(half * (modes + a / 2))
        c = change(half * modes + b / 2)
        d = change(half * (half * modes + c))
        modes = half * (half * (modes + a / 6) + (b + c) / 3) + d / 6
    return torch.fft.irfft2(modes)


@torch.no_grad()
def path(step: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
    return torch.stack([start := step(start) for _ in range(steps)])


def truth(seed: int, steps: int = 300) -> Tensor:
    """Return the states (step, run, 1, y, x) of 32 runs of the solver, after a spin-up."""
    noise = torch.randn(32, 1, POINTS, POINTS, generator=torch.Generator().manual_seed(seed))
    return path(solver, noise, steps + 25)[25:]


def trained(states: Tensor, seed: int, steps: int = 2000) -> Callable[[Tensor], Tensor]:
    """Fit the mean square error of one step, with Adam."""
    torch.manual_seed(seed)
    network = FNO(n_modes=(16, 16), in_channels=1, out_channels=1, hidden_channels=16, n_layers=3)
    optimiser = torch.optim.Adam(network.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    scale, inputs, outputs = states.std(), states[:-1].flatten(0, 1), states[1:].flatten(0, 1)

    def operator(vorticity: Tensor) -> Tensor:
        return scale * network(vorticity / scale)

    for rows in torch.randint(len(inputs), (steps, 8)):
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(operator(inputs[rows]), outputs[rows]).backward()
        optimiser.step()
        schedule.step()
    return operator


@torch.no_grad()
def corrected(
    operator: Callable[[Tensor], Tensor], states: Tensor, steps: int = 4000
) -> lb.OnlineCorrection:
    """Fit to the spectrum of the true states, some of which are the members' starts."""
    energy = spectrum(FITTED)
    observed = {"energy": energy(states).mean((0, 1))}
    online = lb.OnlineCorrection(
        {"energy": energy}, observed, dt=DT, duration=steps * DT, batched=True
    )
    vorticity = states[0, :MEMBERS]
    while not online.done:
        vorticity = operator(vorticity) + DT * online.update(vorticity)
    return online


if __name__ == "__main__":
    states = truth(seed=1)
    online = corrected(trained(states, seed=1), states, *map(int, sys.argv[1:]))
    print(online.check())
    lb.plots.save(lb.plots.tuning(online), "neural_operator.png", overwrite=True)
