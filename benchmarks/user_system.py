"""What a corrected step of a user's System costs, over the calls to the user's functions in it.

A run of 1,000 members is timed whole. Its calls are counted, and then timed on their own.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

import leastbias as lb

MEMBERS, STEPS = 1000, 200
Spy: TypeAlias = Callable[[Callable[..., Any]], Callable[..., Any]]


def gaussian(components: int) -> Callable[..., np.ndarray]:
    return lambda rng, members: rng.standard_normal((members, components))


def half_square(x: np.ndarray) -> np.ndarray:
    return (x**2).sum(axis=1) / 2


def oscillator(spy: Spy) -> lb.System:
    return lb.System(
        spy(lambda x: np.column_stack([x[:, 1], -x[:, 0]])),
        integrals={"E": spy(half_square)},
        gradients={"E": spy(lambda x: x)},
        prior=gaussian(2),
        prior_multipliers={"E": 1},
    )


def oscillator_from_energy(spy: Spy) -> lb.System:
    return lb.System.hamiltonian(spy(half_square), prior=gaussian(2), prior_multipliers={"H": 1})


def pendulum(spy: Spy) -> lb.System:
    def verlet(x: np.ndarray, dt: float) -> np.ndarray:
        p = x[:, 1] - dt / 2 * np.sin(x[:, 0])
        q = x[:, 0] + dt * p
        return np.column_stack([q, p - dt / 2 * np.sin(q)])

    return lb.System(
        step=spy(verlet),
        integrals={"H": spy(lambda x: x[:, 1] ** 2 / 2 - np.cos(x[:, 0]))},
        gradients={"H": spy(lambda x: np.column_stack([np.sin(x[:, 0]), x[:, 1]]))},
        prior=lambda rng, n: np.column_stack([rng.vonmises(0, 1, n), rng.standard_normal(n)]),
        prior_multipliers={"H": 1},
        periods=[2 * np.pi, 0],
    )


def lorenz96(spy: Spy, **options: Any) -> lb.System:
    """Lorenz's model of 1996 on 40 sites, without forcing or damping."""
    return lb.System(
        spy(lambda x: (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1)),
        integrals={"E": spy(half_square)},
        gradients={"E": spy(lambda x: x)},
        prior=gaussian(40),
        prior_multipliers={"E": 1},
        **options,
    )


def burgers_hopf(spy: Spy, **options: Any) -> lb.System:
    """The truncated Burgers–Hopf equation on 8 modes, by FFT."""
    modes, points = 8, 32

    def on_grid(x: np.ndarray) -> np.ndarray:
        spectrum = np.pad(x[:, :modes] + 1j * x[:, modes:], [(0, 0), (1, 0)])
        return np.fft.irfft(spectrum, points, norm="forward")

    def of_square(x: np.ndarray, factor: Any) -> np.ndarray:
        z = factor * np.fft.rfft(on_grid(x) ** 2, norm="forward")[:, 1 : modes + 1]
        return np.hstack([z.real, z.imag])

    def cubic(x: np.ndarray) -> np.ndarray:
        u = on_grid(x)
        return (u * u * u).mean(axis=1) / 6

    return lb.System(
        spy(lambda x: of_square(x, -0.5j * np.arange(1, modes + 1))),
        integrals={"E": spy(half_square), "H": spy(cubic)},
        gradients={"E": spy(lambda x: x), "H": spy(lambda x: of_square(x, 1))},
        prior=gaussian(2 * modes),
        prior_multipliers={"E": 1},
        dt=0.002,
        **options,
    )


CASES: dict[str, tuple[Callable[[Spy], lb.System], dict[str, float]]] = {
    "oscillator": (oscillator, {"E": 0.3, "E^2": 0.1}),
    "oscillator from H alone": (oscillator_from_energy, {"H": 0.3, "H^2": 0.1}),
    "pendulum with its own Verlet step": (pendulum, {"H": 0.3, "H^2": 0.1}),
    "Lorenz 96, 40 sites": (lorenz96, {"E": 0.1, "E^2": 0.01}),
    "Burgers–Hopf, 8 modes": (burgers_hopf, {"E": 0.1, "E^2": 0.01, "H": 0.01}),
    "Burgers–Hopf, E kept exact": (
        lambda spy: burgers_hopf(spy, conserve="E"),
        {"H": 0.01, "E^2": 0.01},
    ),
}


def seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure_case(name: str, repeats: int) -> dict[str, float]:
    make, multipliers = CASES[name]
    calls: Counter[tuple[Callable[..., Any], int]] = Counter()
    arguments = {}

    def spy(function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(x: np.ndarray, *rest: Any) -> Any:
            calls[function, len(x)] += 1
            arguments[function, len(x)] = (x.copy(), *rest)
            return function(x, *rest)

        return counted

    def run(system: lb.System) -> None:
        span, thermostat = STEPS * system.default_dt, lb.Thermostat(multipliers)
        lb.simulate(system, start, duration=span, save_every=span, thermostat=thermostat, seed=1)

    def replay() -> None:
        for key, count in calls.items():
            function, given = key[0], arguments[key]
            for _ in range(count):
                function(*given)

    plain, watched = make(lambda function: function), make(spy)
    start = plain.sample(MEMBERS, seed=1)
    calls.clear()
    run(watched)
    whole, own = np.min([(seconds(lambda: run(plain)), seconds(replay)) for _ in range(repeats)], 0)
    return {
        "step_us": 1e6 * whole / STEPS,
        "calls_us": 1e6 * own / STEPS,
        "calls_per_step": calls.total() / STEPS,
        "ratio": whole / own,
    }


def measure(repeats: int = 5) -> dict[str, dict[str, float]]:
    """Return, for each case, the best CPU times of a step and of its calls, and their ratio."""
    with threadpool_limits(1):
        return {name: measure_case(name, repeats) for name in CASES}


def rows(figures: dict[str, dict[str, float]]) -> list[list[str]]:
    return [
        [
            f"A corrected step over its calls to the user's functions: {name}",
            f"{case['ratio']:.1f} ({case['step_us']:.0f} µs over {case['calls_us']:.0f} µs)",
        ]
        for name, case in figures.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = measure(options.repeats)
    print(json.dumps(figures) if options.json else "\n".join(map(": ".join, rows(figures))))


if __name__ == "__main__":
    main()
