"""Runs of a forced ensemble, which measure the means and their response to the forcing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.interfaces import Carried
from leastbias._methods.thermostats import Drive
from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed

_FRAME = 0.7  # times of the flow between two looks at the observables
_NUMBERS_AT_ONCE = 2**20
_ESCAPED, _CAUGHT = 1e6, 20.0  # spreads of the state, and of an observable


@dataclass(frozen=True)
class Round:
    """Each member's time means (member, observable), and whether it stayed finite."""

    means: Array
    squares: Array  # its covariances over time, as (member, observable, observable)
    sound: np.ndarray

    def covariance(self, members: np.ndarray) -> Array:
        """Return that of the observables at one instant, among some members."""
        between = np.atleast_2d(np.cov(self.means[members].T))
        return self.squares[members].mean(axis=0) + between


class Ensemble:
    """Members that carry on from one round to the next."""

    def __init__(
        self, system: DrivenSystem, names: list[str], states: Array, seed: int, threads: int
    ) -> None:
        self._system, self._names, self._seed, self._threads = system, names, seed, threads
        self.carried: Carried = {"state": states}
        self._stride = max(1, round(_FRAME / system.rate / system.default_dt))
        self._calls = 0
        patterns = system.pattern_names(names)
        self.is_steep = len(system.low_powers(patterns)) < len(patterns)
        self.model_time = 0.0  # summed over the members

    def run(self, drive: Drive, strengths: Array, *, settle: float, span: float) -> Round:
        """Run under `strengths` (member, pattern), and average over `span` after a time `settle`.

        Members that blow up are reported, and then replaced by copies of others.
        """
        members, size = len(strengths), len(self._names)
        sound = np.ones(members, bool)
        for _ in self._frames(drive, strengths, settle, sound):
            pass
        origin, count = None, 0
        sums, products = np.zeros((members, size)), np.zeros((members, size, size))
        for states in self._frames(drive, strengths, span, sound):
            values = self._system.observables(self._names, states)
            origin = values[:, :1] if origin is None else origin
            values = values - origin
            sums, count = sums + values.sum(axis=1), count + values.shape[1]
            products += values.swapaxes(1, 2) @ values
        assert origin is not None
        means = sums / count
        squares = products / count - means[:, :, None] * means[:, None]
        means += origin[:, 0]
        # A member that a high power holds far out has blown up as surely as one that overflowed.
        quartiles = np.quantile(means, [0.1, 0.5, 0.9], axis=0)
        usual = (
            np.sqrt(np.median(squares.diagonal(0, 1, 2), axis=0).clip(0))
            + quartiles[2]
            - quartiles[0]
        )
        caught = (np.abs(means - quartiles[1]) > _CAUGHT * usual + 1e-9 * np.abs(means)).any(axis=1)
        caught &= self.is_steep
        _replace(self.carried["state"], caught)
        return Round(means, squares, sound & ~caught)

    def _frames(
        self, drive: Drive, strengths: Array, span: float, sound: np.ndarray
    ) -> Iterator[Array]:
        """Yield finite states (member, frame, ...), and strike the others out of `sound`."""
        interval = self._stride * self._system.default_dt
        total, at_once = math.ceil(span / interval), _NUMBERS_AT_ONCE // self.carried["state"].size
        self.model_time += len(strengths) * total * interval
        for done in range(0, total, max(1, at_once)):
            self._calls += 1
            frames = self._system.drive(
                drive,
                self.carried,
                strengths=strengths,
                seed=child_seed(self._seed, self._calls),
                frames=min(max(1, at_once), total - done),
                steps_per_frame=self._stride,
                threads=self._threads,
            )
            states = frames["state"]
            rows = states.reshape(*states.shape[:2], -1)
            lost = ~(np.abs(rows - drive.low) < _ESCAPED * np.array(drive.spread)).all(axis=(1, 2))
            sound &= ~lost
            states[lost] = self.carried["state"][:, None][lost]
            _replace(states, lost)
            self.carried = {name: values[:, -1].copy() for name, values in frames.items()}
            yield states


def _replace(states: Array, lost: np.ndarray) -> None:
    if lost.any() and not lost.all():
        states[lost] = np.resize(states[~lost], states[lost].shape)
