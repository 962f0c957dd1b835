"""Methods that every system had in a release, and that no workflow calls any more."""

from typing import Any

from leastbias.errors import InputError


class Retired:
    """They only ever refused, which they still do for a system that does not define them."""

    def ticks(self, duration: float, interval: float) -> tuple[float, int]:
        raise InputError("tolerance is for point vortices")

    def forcing_of(self, thermostat: Any, states: Any) -> Any:
        raise InputError("only a DrivenSystem has a forcing")
