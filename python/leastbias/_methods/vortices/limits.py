"""What the circulations say about the values, densities and time steps that vortices can have."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from leastbias._observables.definitions import Integrals
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array

_LONGEST_STRIDE = 0.5  # of a dipole in one step, in radians; 0.7 biases a mean by 0.01 spreads
_DIRECTIONS = np.array([d for d in itertools.product(range(-2, 3), repeat=3) if any(d)], float)
_DIRECTIONS /= np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)


def momentum_reach(circulations: Array) -> tuple[float, float]:
    """Return the least and greatest |J|."""
    sizes = np.abs(circulations)
    return max(0.0, float(2 * sizes.max(initial=0) - sizes.sum())), float(sizes.sum())


def energy_scale(circulations: Array) -> float:
    """Return the standard deviation of H for vortices placed at random."""
    squares = circulations**2
    return float(np.sqrt(np.dot(squares[1:], np.cumsum(squares)[:-1])) / (4 * np.pi))


def time_step(
    circulations: Array, core_radius: float, longest: float, draw: Callable[[int], Array]
) -> float:
    """Return `longest`, halved up to three times until few states hold a dipole that outruns it.

    The core mends what a step does to a dipole, but not that much, and the low-energy tail of the
    density would be cut off. Large systems always hold such a dipole, and hardly feel it.
    """
    if not _feels_dipoles(circulations):
        return longest
    speeds = _dipole_speeds(circulations, core_radius, draw(4096))
    stride = float(np.quantile(speeds, 0.985)) * longest
    return longest / 2 ** sum(stride / 2**k > _LONGEST_STRIDE for k in range(3))


def why_step_too_long(
    circulations: Array, core_radius: float, dt: float, draw: Callable[[int], Array]
) -> str | None:
    """Return how often dipoles outrun `dt`, if that is well above what `time_step` allows."""
    shortest = 0.0025 / np.abs(circulations).max(initial=1e-300)
    if not _feels_dipoles(circulations) or dt <= 1.001 * shortest:
        return None
    speeds = _dipole_speeds(circulations, core_radius, draw(2048))
    if (share := np.mean(speeds * dt > _LONGEST_STRIDE)) < 0.04:
        return None
    enough = max(_LONGEST_STRIDE / np.quantile(speeds, 0.985), shortest)
    return (
        f"dt = {dt:g} is too long for this density: {share:.0%} of its states hold a tight dipole "
        f"that moves over {_LONGEST_STRIDE} radians in a step, which biases the means; use "
        f"dt = {enough:.1g} or a core_radius"
    )


def _feels_dipoles(circulations: Array) -> bool:
    return len(circulations) <= 32 and circulations.min() < 0 < circulations.max()


def _dipole_speeds(circulations: Array, core_radius: float, states: Array) -> Array:
    """Return the speed of each state's fastest pair of opposite vortices."""
    plus, minus = np.nonzero(np.outer(circulations > 0, circulations < 0))
    d = np.linalg.norm(states[:, plus] - states[:, minus], axis=-1)
    strengths = np.minimum(circulations[plus], -circulations[minus])
    return (strengths * d / (2 * np.pi * (d * d + core_radius**2))).max(axis=1)


@dataclass(frozen=True)
class Collapse:
    """A way in which H is unbounded: some vortices meet."""

    vortices: int
    critical_slope: float  # the ∂A/∂H at which the density's integral becomes infinite
    far_along: Integrals  # a huge H, with a grid of the J that can go with it


@np.errstate(over="ignore", divide="ignore")  # circulations too weak to matter
def collapses(circulations: Array) -> list[Collapse]:
    """Return the most dangerous collapse of each kind.

    As k vortices shrink to a radius r, their share of phase space goes as r^(2k − 2) and
    H ≈ −(Σ ΓᵢΓⱼ/2π) ln r. So exp(−βH) has no finite integral once −β Σ ΓᵢΓⱼ ≥ 4π(k − 1). Among
    like-signed vortices a cluster gets there before any pair does.
    """
    order = np.argsort(circulations)
    found = []
    for group in (order[circulations[order] < 0], order[circulations[order] > 0][::-1]):
        if len(group) > 1:
            sizes = np.abs(circulations[group])
            pair_sums = np.cumsum(sizes[1:] * np.cumsum(sizes)[:-1])
            slopes = 4 * np.pi * np.arange(1, len(group)) / pair_sums
            found.append((group[: slopes.argmin() + 2], -slopes.min()))
    if circulations.min() < 0 < circulations.max():
        found.append((order[[0, -1]], -4 * np.pi / (circulations.min() * circulations.max())))
    return [_collapse(circulations, group, slope) for group, slope in found]


def _collapse(circulations: Array, group: np.ndarray, slope: float) -> Collapse:
    merged = np.append(np.delete(circulations, group), circulations[group].sum())
    radii = np.linspace(*momentum_reach(merged), 17)
    x, y, z = (_DIRECTIONS.T[:, :, None] * radii).reshape(3, -1)
    far = np.full(len(x), -1e15 / slope)
    return Collapse(
        len(group), slope, {"H": far, "J2": x * x + y * y + z * z, "Jx": x, "Jy": y, "Jz": z}
    )


def why_improper(ways: list[Collapse], potential: Potential) -> str | None:
    """Return why exp(−A) has no finite integral for vortices without a core, or None."""
    for way in ways:
        critical = way.critical_slope
        if (potential.value(way.far_along) <= critical * way.far_along["H"] * (1 - 1e-9)).any():
            who = (
                f"{way.vortices} like-signed vortices" if critical < 0 else "two opposite vortices"
            )
            return (
                f"it lets {who} collapse, as H → {'+' if critical < 0 else '−'}∞. There ∂A/∂H must "
                f"stay {'above' if critical < 0 else 'below'} {critical:.4g}, which a positive "
                "multiplier of H^2 ensures and a negative one prevents. A core_radius also stops it"
            )
    return None
