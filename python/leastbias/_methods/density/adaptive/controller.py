"""One update of the multipliers at a time, for any simulator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias._methods.density.adaptive import limiter
from leastbias._methods.density.adaptive.window import Window
from leastbias._observables.definitions import numbers_by_name
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError, warn

DEFAULT_WINDOW = 50
DEFAULT_MAX_CHANGE = 0.1

# Lengths of steps, in standard deviations of the observables.
_BLIND_STEP = 0.25  # toward a target that is out of reach
_NEAR_ENOUGH = 0.15  # to the target
_LEAD = 0.3  # how far the multipliers may run ahead of the ensemble, besides noise

_HARDLY_LESS = 0.7  # of the window's miss, which the last burst of a stuck ensemble still has
_FORGOTTEN = 0.3  # members less correlated than this across the window have had time to respond
_LEAST_PATIENCE = 30  # updates

# The guards, and what to tell the user when one of them acts most of the time.
GUARDS = {
    "out_of_reach": "the targets stay out of the ensemble's reach, so the multipliers only drift "
    "toward them; check that some density has these means, or use more members",
    "divergent": "the fits keep asking for a density with no finite integral, so the multipliers "
    "stay short of them and the targets may be missed; observe a higher power too (such as H^2), "
    "or check that the ensemble keeps up",
    "held": "wind-up: the ensemble lags behind the multipliers, which {}. Make it respond faster "
    "(the strain field, a larger epsilon), or give it longer (more steps, a longer window)",
}


@dataclass(frozen=True)
class Update:
    """What `Controller.update` did.

    Attributes:
        multipliers: those to run the next burst under.
        means: the ensemble means of this burst.
        limited: for each multiplier, whether it moved by the whole of `max_change`.
        out_of_reach: no weights on the window give the target, so the step only heads for it.
        divergent: the step was changed, because its density would have no finite integral.
        held: the multipliers were held back, because the ensemble lags.
    """

    multipliers: dict[str, float]
    means: dict[str, float]
    limited: dict[str, bool]
    out_of_reach: bool
    divergent: bool
    held: bool


class Controller:
    """Refits the multipliers of a density ∝ prior × exp(−Σ λC) after each burst of an ensemble.

    Args:
        multipliers: the observables' names, with the multipliers that the ensemble starts under.
        window: how many of the latest bursts each fit uses.
        max_change: the most that a multiplier moves in one update; a number, or one for each. By
            default 0.1, over the order of magnitude of the observable's spread.
        guard: hold the multipliers back when the ensemble lags. False gives the paper's form, which
            lets them wind up and clips each change on its own.
        admissible: tells whether given multipliers have a density. No others are returned.

    Raises:
        InputError: the window or a limit is not positive.

    >>> controller = Controller({"x": 0.0}, max_change=1)
    >>> round(controller.update({"x": [2, 4]}, {"x": 2.5}).multipliers["x"], 4)
    0.5493
    """

    def __init__(
        self,
        multipliers: Mapping[str, float],
        *,
        window: int = DEFAULT_WINDOW,
        max_change: float | Mapping[str, float] | None = None,
        guard: bool = True,
        admissible: Callable[[dict[str, float]], bool] | None = None,
    ) -> None:
        start = numbers_by_name("multipliers", multipliers)
        if not start:
            raise InputError("at least one observable is needed, as in {'H': 0.0}")
        self._names = list(start)
        self._multipliers = np.array(list(start.values()))
        self._most_bursts = checks.count("window", window)
        self._limits = None
        if max_change is not None:
            given = max_change if hasattr(max_change, "items") else dict.fromkeys(start, max_change)
            self._limits = np.array(
                [checks.positive("max_change", v) for v in self._ordered("max_change", given)]
            )
        self._guard, self._admissible = bool(guard), admissible
        if not self._admits(np.zeros(len(start))):
            raise InputError(f"the starting multipliers {start} are not admissible")
        self._window = Window(np.empty((len(start), 0, 0)), np.empty((len(start), 0)))
        # The part of the window's mean multipliers that the ensemble has not yet answered.
        self._lead = np.zeros(len(start))
        self._recent = np.zeros(len(GUARDS))  # the share of recent updates in which each acted
        self._pressed = np.zeros(len(start))  # the same for each limit, with the step's sign
        self._warned: set[str] = set()

    @property
    def multipliers(self) -> dict[str, float]:
        """The multipliers that the next burst should run under."""
        return self._named(self._multipliers)

    @property
    def has_warned(self) -> bool:
        """Whether a guard or the limiter has acted often enough to bring a warning."""
        return bool(self._warned)

    def update(self, samples: Any, target: Mapping[str, float]) -> Update:
        """Take the ensemble at the end of a burst, and refit the multipliers.

        Args:
            samples: an array (member, observable), or a table with a column for each observable.
                The members must be the same, and in the same order, in every burst.
            target: the mean that each observable should have now.

        Returns:
            An object with the new `multipliers`, the `means` of the samples, which multipliers were
            `limited`, and the flags `out_of_reach`, `divergent` and `held`.

        Raises:
            InputError: an observable is missing, or a value is not finite.
        """
        values = self._burst(samples)
        goal = np.array(self._ordered("target", numbers_by_name("target", target)))
        before = self._window
        if not before.values.size:
            before = Window(values[:, None], self._multipliers[:, None])
            window = before
        else:
            window = before.extended(values, self._multipliers, self._most_bursts)
        metric, misses = window.metric, np.abs(window.means - goal)
        limits = self._limits
        if limits is None:
            # The miss stands in for the spread of members that all start at one point.
            sizes = np.maximum(metric.spread, misses / 100)
            limits = DEFAULT_MAX_CHANGE / 10 ** np.trunc(np.log10(sizes))

        fitted = window.fit(goal, self._multipliers)
        if fitted is None:
            gradient = window.dual(self._multipliers, goal).gradient
            wanted = metric.shortened(-metric.solve(gradient), _BLIND_STEP)
        else:
            wanted = fitted - self._multipliers

        lead = self._new_lead(before, window)
        # An ensemble's own noise looks like a lead of about √(observables / members).
        excess = lead - metric.shortened(lead, _LEAD + 2 * np.sqrt(len(values) / values.shape[1]))
        if self._guard:
            wanted = wanted - excess
            step = limiter.within(wanted, limits)
        else:
            step = np.clip(wanted, -limits, limits)
        divergent = not self._admits(step)
        if divergent:
            step = limiter.admissible_step(wanted, limits, metric, self._admits)

        self._window, self._lead, self._multipliers = window, lead, self._multipliers + step
        # A target at the edge of the densities that exist can be met while the fits stray over it.
        # Nor is one missed while the ensemble is still closing in on it.
        is_stuck = np.abs(values.mean(axis=1) - goal) > _HARDLY_LESS * misses
        missing = (is_stuck & (misses > _NEAR_ENOUGH * metric.spread)).any()
        limited = np.abs(step) >= limits
        self._take_note(
            [fitted is None, divergent and missing, excess.any()], np.sign(step) * limited
        )
        return Update(
            self.multipliers,
            self._named(values.mean(axis=1)),
            self._named(limited),
            out_of_reach=fitted is None,
            divergent=divergent,
            held=self._guard and bool(excess.any()),
        )

    def state(self) -> dict[str, Array]:
        """Return what `restore` needs to carry on exactly.

        Returns:
            A mapping of arrays, fit for `numpy.savez`.
        """
        return {
            "multipliers": self._multipliers.copy(),
            "window": self._window.values.copy(),
            "window_multipliers": self._window.in_force.copy(),
            "lead": self._lead.copy(),
            "recent_guards": self._recent.copy(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Carry on from where another controller was.

        Args:
            state: the `state()` of one that had the same observables and options.

        Raises:
            InputError: the state does not fit this controller.
        """
        if missing := self.state().keys() - state.keys():
            raise InputError(f"state has no {min(missing)!r}; pass what Controller.state() gave")
        arrays = {name: checks.finite_array(name, state[name]).copy() for name in self.state()}
        if arrays["multipliers"].shape != self._multipliers.shape:
            raise InputError(
                f"state is of {arrays['multipliers'].size} observables, not {len(self._names)}"
            )
        self._multipliers, self._lead = arrays["multipliers"], arrays["lead"]
        self._window = Window(arrays["window"], arrays["window_multipliers"])
        self._recent = arrays["recent_guards"]

    def _new_lead(self, before: Window, window: Window) -> Array:
        """Add what the multipliers moved, less what the change in the means accounts for."""
        moved = window.in_force.mean(axis=1) - before.in_force.mean(axis=1)
        lead = self._lead + moved + window.metric.solve(window.means - before.means)
        # Members that forget their past are in equilibrium, and what is left is our own error.
        ends = np.stack([before.values[:, 0], window.values[:, -1]])
        old, new = np.einsum("k,ekn->en", lead, ends - ends.mean(axis=2, keepdims=True))
        if (old * new).sum() < _FORGOTTEN * np.sqrt((old * old).sum() * (new * new).sum()):
            lead *= 1 - 1 / self._most_bursts
        return lead

    def _take_note(self, acted: list[Any], pressed: Array) -> None:
        patience = max(self._most_bursts, _LEAST_PATIENCE)
        self._recent = self._recent + (np.array(acted, dtype=float) - self._recent) / patience
        for (name, message), share in zip(GUARDS.items(), self._recent, strict=True):
            if share > 0.6 and name not in self._warned:
                self._warned.add(name)
                warn(message.format("are being held back" if self._guard else "are running away"))
        self._pressed += (pressed - self._pressed) / patience
        if np.abs(self._pressed).max() > 0.98 and not self._warned:
            self._warned.add("limited")
            warn(
                "the limiter never lets go: the multiplier of "
                f"{self._names[np.abs(self._pressed).argmax()]} keeps moving by the whole of "
                "max_change, in one direction; raise max_change"
            )

    def _admits(self, step: Array) -> bool:
        return self._admissible is None or bool(
            self._admissible(self._named(self._multipliers + step))
        )

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self._names, values.tolist(), strict=True))

    def _ordered(self, what: str, given: Any, *, others: bool = False) -> list[Any]:
        for name in self._names:
            if name not in given:
                raise InputError(f"{what} has nothing for the observable {name!r}")
        if not others and (extra := [name for name in dict(given) if name not in self._names]):
            raise InputError(f"{what} names {extra[0]!r}, which is not among {self._names}")
        return [given[name] for name in self._names]

    def _burst(self, samples: Any) -> Array:
        """Return the samples as (observable, member)."""
        if hasattr(samples, "keys"):
            values = checks.finite_array("samples", self._ordered("samples", samples, others=True))
        else:
            values = np.atleast_2d(checks.finite_array("samples", samples).T)
        if values.ndim != 2 or len(values) != len(self._names) or values.shape[1] < 2:
            raise InputError(
                f"samples must be (member, observable), with at least 2 members and "
                f"{len(self._names)} observables, not of shape {values.T.shape}"
            )
        if (members := self._window.values.shape[2]) not in (0, values.shape[1]):
            raise InputError(
                f"samples has {values.shape[1]} members, but earlier bursts had {members}"
            )
        return values.copy()
