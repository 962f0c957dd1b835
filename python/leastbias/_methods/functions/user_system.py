"""What all systems that are made of a user's functions have in common."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from leastbias._methods.functions.backends import Backend
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._observables.definitions import Integrals
from leastbias._support.checks import Array

_NUMBERS_PER_CALL = 2**17


class UserSystem(DynamicalSystem):
    state_variable = "state"
    backend: Backend
    _settings: dict[str, Any]

    def _measure(self, table: Callable[[Array], Array], states: Any) -> Integrals:
        """Return the named columns that `table(rows)` gives, for states with any leading axes."""
        if np.iscomplexobj(states):
            states = np.stack([states.real, states.imag], axis=-1)
        rows = states.reshape(-1, math.prod(self.state_shape))
        parts = np.array_split(rows, min(len(rows), -(-rows.size // _NUMBERS_PER_CALL)))
        columns = np.concatenate([table(part) for part in parts]).T
        shape = states.shape[: -len(self.state_shape)]
        names = self.vocabulary.integrals
        return {name: column.reshape(shape) for name, column in zip(names, columns, strict=True)}

    def _refresh(self) -> None:
        self.backend.refresh()

    def settings(self) -> dict[str, Any]:
        return dict(self._settings)
