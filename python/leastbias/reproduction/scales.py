"""How much work each scale does, and what that work costs."""

from dataclasses import dataclass
from typing import Any

# CPU seconds on a core that takes PAIR_FLOW for a pair of vortices. `study.slowness` rescales them.
PAIR_FLOW = 6e-9
_PAIR_IN_A_SWEEP = 0.64e-8
_EQUAL_SIZES = 0.7  # the full model's flows, over the general one that is timed
_SMALL_STEP, _LONE_SMALL_STEP = 0.8e-6, 2.5e-6
_SMALL_FRAME = 2e-6
_FITTED_SAMPLE = 5e-6

SWEEPS = 40  # of the chain behind each microcanonical state
ENERGY_HELD_WITHIN = 0.02  # of a full model, whose energies are 1 apart


@dataclass(frozen=True)
class Runs:
    """An ensemble of `batches` × `members` runs. A batch is one point of a sweep."""

    members: int
    duration: float
    dt: float
    save_every: float
    batches: int = 1

    def options(self) -> dict[str, Any]:
        """Return what `simulate` takes."""
        return {"duration": self.duration, "dt": self.dt, "save_every": self.save_every}

    def seconds(self, vortices: int = 8) -> float:
        """Return the cost of one batch, with the drawing of its first states."""
        steps = self.duration / self.dt
        if vortices > 16:
            return (
                self.members
                * vortices**2
                * (steps * _EQUAL_SIZES * PAIR_FLOW + SWEEPS * _PAIR_IN_A_SWEEP)
            )
        step = _SMALL_STEP if self.members >= 16 else _LONE_SMALL_STEP
        return self.members * (steps * step + self.duration / self.save_every * _SMALL_FRAME)

    def __str__(self) -> str:
        count = self.members * self.batches
        runs = "one run" if count == 1 else f"{count:,} runs"
        return f"{runs} of {self.duration:,.12g} time units at Δt = {self.dt:g}"


_REFERENCE = Runs(64, 64, 0.05, 0.5, batches=15)


def sampling_seconds(samples: int) -> float:
    """Return the cost of fitting to, or drawing, that many states of the strong vortices."""
    return 0.5 + samples * _FITTED_SAMPLE


@dataclass(frozen=True)
class Scale:
    """The size of every run."""

    name: str
    convergence_members: int
    full: Runs  # for means and histograms
    largest: Runs  # the same, for 576 vortices
    fit_samples: int
    metropolis_samples: int
    reduced: Runs
    paper_thermostat: Runs
    default_thermostat: Runs  # at a step of 0.02, ⟨H²⟩ is 6% low at the lowest energy
    full_paths: Runs  # for autocorrelation and diffusivity
    small_paths: Runs
    feed: Runs  # the full model's run that the adaptive runs follow, an update to a time unit
    updates: int = 2000  # the most that an adaptive run makes
    # The ε, γ and windows that are tried for the paper's adaptive runs. Their step of 0.01 is too
    # long for a larger ε.
    scan: tuple[tuple[float, ...], ...] = ((1, 3, 10), (0.1, 1, 10), (10, 100, 200))
    reference: Runs = _REFERENCE  # of the full model, for a learned one
    trial_members: int = 256  # of learn


# Means come far cheaper from many independent states than from one long run, as in the paper.
SCALES = {
    scale.name: scale
    for scale in (
        Scale(
            "quick",
            convergence_members=16,
            full=Runs(160, 0.05, 0.005, 0.05),
            largest=Runs(64, 0.05, 0.005, 0.05),
            fit_samples=20_000,
            metropolis_samples=8_192,
            reduced=Runs(32, 50, 0.005, 0.5),
            paper_thermostat=Runs(256, 4, 0.001, 1),
            default_thermostat=Runs(256, 20, 0.005, 2),
            full_paths=Runs(4, 26, 0.01, 0.01, batches=2),
            small_paths=Runs(64, 26, 0.01, 0.01),
            feed=Runs(1, 150, 0.05, 1),
            scan=((3,), (1,), (100,)),
            reference=Runs(16, 16, 0.05, 0.5, batches=2),
            trial_members=32,
        ),
        Scale(
            "standard",
            convergence_members=32,
            full=Runs(320, 0.05, 0.05, 0.05, batches=30),
            largest=Runs(128, 0.05, 0.05, 0.05, batches=32),
            fit_samples=200_000,
            metropolis_samples=131_072,
            reduced=Runs(512, 100, 0.005, 0.5),
            paper_thermostat=Runs(1024, 12, 0.001, 1),
            default_thermostat=Runs(1024, 200, 0.005, 2),
            full_paths=Runs(8, 30, 0.01, 0.01, batches=6),
            small_paths=Runs(128, 30, 0.005, 0.01, batches=4),
            feed=Runs(1, 5000, 0.05, 1),
            updates=1000,
            reference=Runs(64, 64, 0.05, 0.5, batches=3),
        ),
        # The paper does not give the first two numbers, nor the durations of the last three runs.
        Scale(
            "paper",
            convergence_members=256,
            fit_samples=1_000_000,
            full=Runs(1, 5e4, 0.005, 0.5),
            largest=Runs(1, 5e4, 0.005, 0.5),
            metropolis_samples=1_000_000,
            reduced=Runs(1, 5e4, 0.005, 0.5),
            paper_thermostat=Runs(1, 1e6, 0.001, 1),
            default_thermostat=Runs(1, 1e6, 0.005, 1),
            full_paths=Runs(10, 50, 0.005, 0.01, batches=100),
            small_paths=Runs(100, 50, 0.001, 0.01, batches=10),
            feed=Runs(1, 2000, 0.005, 1),
        ),
    )
}
