"""Users' models under JAX: a thermostatted step, `correct` on chains, and growth with size.

A step is set beside NumPy with no gradient given, and beside a hand-written `lax.scan` of the same
step whose noise is drawn beforehand. Times are the CPU's, the best of several, on one core.
"""

import argparse
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import leastbias as lb
from leastbias import _core

DT, EPSILON, GAMMA = 0.005, 0.1, 1.0


def lorenz96(xp: Any, sites: int) -> tuple[Callable[..., Any], Callable[..., Any], dict[str, Any]]:
    def tendency(x: Any) -> Any:
        return (xp.roll(x, -1, 1) - xp.roll(x, 2, 1)) * xp.roll(x, 1, 1)

    return (
        tendency,
        lambda x: (x * x).sum(axis=1) / 2,
        {"prior": lambda rng, n: rng.standard_normal((n, sites))},
    )


def bond(r: Any) -> Any:
    return r * r / 2 + (r * r) ** 2 / 4


def chain(xp: Any, masses: int) -> tuple[None, Callable[..., Any], dict[str, Any]]:
    grid = np.linspace(-5, 5, 20_001)
    shares = integrate.cumulative_trapezoid(np.exp(-bond(grid)), initial=0)

    def energy(x: Any) -> Any:
        return (bond(xp.diff(x[:, :masses], axis=1, prepend=0.0)) + x[:, masses:] ** 2 / 2).sum(
            axis=1
        )

    def prior(rng: np.random.Generator, n: int) -> np.ndarray:
        lengths = np.interp(rng.random((n, masses)), shares / shares[-1], grid)
        return np.hstack([lengths.cumsum(axis=1), rng.standard_normal((n, masses))])

    return None, energy, {"prior": prior}


def chain_gradient(x: np.ndarray) -> np.ndarray:
    q, p = np.hsplit(x, 2)
    r = np.diff(q, axis=1, prepend=0)
    return np.hstack([-np.diff(r + r * r * r, axis=1, append=0), p])


def system_of(model: Callable[..., Any], size: int, backend: str, **options: Any) -> lb.System:
    tendency, energy, given = model(np if backend == "numpy" else jnp, size)
    options |= given | {"prior_multipliers": {"H": 1}, "backend": backend}
    if tendency is None:
        return lb.System.hamiltonian(energy, **options)
    return lb.System(tendency, integrals={"H": energy}, **options)


def seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def our_steps(system: lb.System, members: int, steps: int) -> Callable[[], Any]:
    thermostat = lb.Thermostat({"H": 0.5}, epsilon=EPSILON, gamma=GAMMA)
    stepper = system.stepper(system.step_options(DT, 1, thermostat), 1)
    carried = stepper.start(system.sample(members, seed=1))
    return lambda: stepper.advance(
        carried, step=0, first_member=0, frames=1, steps_per_frame=steps
    )["state"][:, 0]


def scanned_steps(
    model: Callable[..., Any], size: int, system: lb.System, members: int, steps: int
) -> Callable[[], Any]:
    tendency, energy, _ = model(jnp, size)
    gradient, lengths = jax.grad(lambda x: energy(x).sum()), system.space.spread

    def hamilton(x: Any) -> Any:
        dq, dp = jnp.hsplit(gradient(x), 2)
        return jnp.hstack([dp, -dq])

    f, decay = tendency or hamilton, np.exp(-GAMMA * DT)

    def step(carry: Any, kick: Any) -> Any:
        x, xi = carry
        a = f(x)
        b = f(x + DT / 2 * a)
        c = f(x + DT / 2 * b)
        x = x + DT / 6 * (a + 2 * b + 2 * c + f(x + DT * c)) + EPSILON * DT / 2 * lengths * xi
        force = -1.5 * EPSILON / GAMMA * (1 - decay) * lengths * gradient(x)
        xi = decay * xi + force + np.sqrt(1 - decay**2) * kick
        return (x + EPSILON * DT / 2 * lengths * xi, xi), None

    start = system.sample(members, seed=1)
    drawn = [_core.normal_noise(1, k, 0, start.size) for k in range(steps + 1)]
    scan = jax.jit(lambda x, xi, kicks: jax.lax.scan(step, (x, xi), kicks)[0][0])
    with jax.enable_x64():
        noise = jnp.asarray(np.reshape(drawn, (-1, *start.shape)))
        given = jnp.asarray(start), noise[0], noise[1:]

    def run() -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(scan(*given))

    return run


def compare_steps(repeats: int) -> None:
    print("| Model | Members | NumPy, µs | JAX | scan | NumPy/JAX | JAX/scan | Difference |")
    for name, model, size, members, steps in [
        ("Lorenz 96, 8 sites", lorenz96, 8, 1, 40_000),
        ("Lorenz 96, 40 sites", lorenz96, 40, 256, 600),
        ("FPUT chain, 32 masses", chain, 32, 256, 300),
    ]:
        plain, compiled = (system_of(model, size, backend) for backend in ("numpy", "jax"))
        few = max(2, steps // 100)
        runs = (
            our_steps(plain, members, few),
            our_steps(compiled, members, steps),
            scanned_steps(model, size, compiled, members, steps),
        )
        short = (
            our_steps(compiled, members, 50)() - scanned_steps(model, size, compiled, members, 50)()
        )
        best = np.min([[seconds(run) for run in runs] for _ in range(repeats + 1)], axis=0)
        slow, ours, scan = 1e6 * best / [few, steps, steps]
        print(
            f"| {name} | {members} | {slow:,.0f} | {ours:.1f} | {scan:.1f} | {slow / ours:.0f} | "
            f"{ours / scan:.2f} | {np.abs(short).max():.0e} |",
            flush=True,
        )


def time_corrections(repeats: int) -> None:
    def mean(function: Callable[..., Any]) -> float:
        r = np.linspace(-9, 9, 100_001)
        return float(np.average(function(r), weights=np.exp(-bond(r) / 2)))

    print("| Masses | Back end | Seed | Seconds | 1 + λ, for 0.5 | Miss of ⟨r²⟩, ⟨r⁴⟩ in errors |")
    for masses, backend, options in (32, "numpy", {"gradient": chain_gradient}), (128, "jax", {}):
        for seed in range(101, 101 + min(repeats, 3)):
            began = time.perf_counter()
            system = system_of(chain, masses, backend, **options)
            model = lb.correct(system, {"H": masses * (mean(bond) + 1)}, seed=seed)
            r = np.diff(model.sample(256, seed=seed)[:, :masses], axis=1, prepend=0)
            took = time.perf_counter() - began
            misses = [
                ((r**k).mean() - mean(lambda r, k=k: r**k)) / (r**k).mean(axis=1).std() * 16
                for k in (2, 4)
            ]
            print(
                f"| {masses} | {backend} | {seed} | {took:.1f} | {1 + model.multipliers['H']:.4f} "
                f"| {misses[0]:+.1f}, {misses[1]:+.1f} |",
                flush=True,
            )


def grow(repeats: int) -> None:
    print("| Masses | Members | ns for a number and a step | Peak MB |")
    for masses, members in (32, 256), (320, 256), (32, 2560):
        system = system_of(chain, masses, "jax")
        run = our_steps(system, members, 64)
        best = min(seconds(run) for _ in range(repeats + 1))
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        each = 1e9 * best / (64 * 2 * masses * members)
        print(f"| {masses} | {members} | {each:.1f} | {peak / 1e6:.1f} |", flush=True)


def main() -> None:
    parts = {"steps": compare_steps, "correct": time_corrections, "growth": grow}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "most of the time goes on finite differences")
    if options.part != "correct" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    parts[options.part](options.repeats)


if __name__ == "__main__":
    main()
