"""What `simulate(thermostat=...)` takes."""

from collections.abc import Mapping
from typing import Any

from leastbias import _checks
from leastbias.observables import numbers_by_name

# ε and γ. Those of double_bracket are the paper's.
FIELD_DEFAULTS = {"strain": (0.5, 1.0), "double_bracket": (10.0, 0.1)}


class _Options:
    def settings(self) -> dict[str, Any]:
        """Return what a file needs to rebuild this thermostat."""
        return {"type": type(self).__name__, **vars(self)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Options) and self.settings() == other.settings()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


class Thermostat(_Options):
    """The generalised Bulgac–Kusnezov thermostat for the density ∝ exp(−Σ λC).

    `epsilon` couples the fields to the system, and `gamma` is the rate at which their amplitudes
    ξ forget. Neither changes the density. They default to 0.5 and 1 for the field "strain", and
    to 10 and 0.1 for "double_bracket".
    """

    def __init__(
        self,
        multipliers: Mapping[str, float],
        *,
        field: str = "strain",
        epsilon: float | None = None,
        gamma: float | None = None,
    ) -> None:
        self.multipliers = numbers_by_name("multipliers", multipliers)
        self.field = _checks.choice("field", field, FIELD_DEFAULTS)
        usual_epsilon, usual_gamma = FIELD_DEFAULTS[field]
        self.epsilon = _checks.positive(
            "epsilon", usual_epsilon if epsilon is None else epsilon, or_zero=True
        )
        self.gamma = _checks.positive(
            "gamma", usual_gamma if gamma is None else gamma, or_zero=True
        )


class Langevin(_Options):
    """Langevin dynamics dx = (f − κ∇A) dt + √(2κ) dB, with κ = `diffusion`.

    It samples the same density as `Thermostat`, along rough paths.
    """

    def __init__(self, multipliers: Mapping[str, float], *, diffusion: float) -> None:
        self.multipliers = numbers_by_name("multipliers", multipliers)
        self.diffusion = _checks.positive("diffusion", diffusion)


def thermostat_from(settings: Mapping[str, Any] | None) -> Thermostat | Langevin | None:
    """Rebuild a thermostat from its `settings()`."""
    if settings is None:
        return None
    options = dict(settings)
    return (Langevin if options.pop("type") == "Langevin" else Thermostat)(**options)
