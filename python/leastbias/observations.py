"""Observed means with their standard errors."""

from collections.abc import Mapping


class Observations(dict[str, float]):
    """A mapping from observable to mean. `errors` maps those that have one to its standard error."""

    def __init__(
        self, means: Mapping[str, float], errors: Mapping[str, float] | None = None
    ) -> None:
        super().__init__({name: float(value) for name, value in means.items()})
        self.errors = {name: float(value) for name, value in (errors or {}).items()}

    def __repr__(self) -> str:
        entries = (
            f"{name} = {value:.6g}" + (f" ± {self.errors[name]:.2g}" if name in self.errors else "")
            for name, value in self.items()
        )
        return f"Observations({', '.join(entries)})"
