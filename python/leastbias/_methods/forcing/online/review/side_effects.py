"""What an online correction did to each field of the state, besides moving the observed means."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from leastbias._methods.forcing import drift, verdict
from leastbias._methods.forcing.online.law.dither import dither_size
from leastbias._methods.forcing.online.review.snapshots import Kind, Snapshots
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._support.checks import Array

_FEWEST = 4  # snapshots, of a phase that can be described
_KEPT, _BROKEN = 1e-3, 1e-2  # of the spread that a mean would have if its cells were independent
_BEYOND_ROUNDING = 30.0
_CROSSINGS = 4.0  # that the warm-up would have seen, if the model alone crossed zero as often
_FAR = 6.0  # standard errors
_RANGE = 4.0  # spreads
_NOTABLE = 0.5  # spreads
_HARMONICS = 6


class SideEffects:
    """Compares the later warm-up with some `later` segments."""

    def __init__(self, tuning: Tuning, snapshots: Snapshots, later: slice) -> None:
        self._tuning, self._snapshots = tuning, snapshots
        self._phases = tuning.uncorrected, later
        self._before, self._after = (snapshots.series[snapshots.within(k)] for k in self._phases)
        self._is_mean = snapshots.kinds == Kind.MEAN

    @classmethod
    def of(cls, tuning: Tuning, later: slice) -> "SideEffects | None":
        """A fit that was stored without snapshots has none to show."""
        if not (snapshots := tuning.snapshots):
            return None
        found = cls(tuning, snapshots, later)
        return found if min(len(found._before), len(found._after)) >= _FEWEST else None

    def table(self) -> pd.DataFrame:
        snapshots, chosen = self._snapshots, self._snapshots.within(self._phases[1])
        sources, pushes = snapshots.pushes[chosen].transpose(1, 0, 2)
        columns = {
            "mean_before": self._before.mean(axis=0)[self._is_mean],
            "mean_after": self._after.mean(axis=0)[self._is_mean],
            "shift_error": self._errors,
            "spread_before": self._spreads[0],
            "spread_after": self._spreads[1],
            "drift": self._trends[0][self._is_mean],
            "push": np.sqrt(np.mean(pushes**2, axis=0)),
            "net_source": sources.mean(axis=0),
            "kept_alone": [self._kept_by(k) for k in range(len(snapshots.fields))],
        }
        return pd.DataFrame(columns, pd.Index(snapshots.fields, name="field"))

    def broken(self) -> Iterator[str]:
        """Yield each sum or sign that the model alone kept, and the correction does not."""
        before, after = self._before.mean(axis=0), self._after[-1]
        least = np.maximum(_BEYOND_ROUNDING * np.ptp(self._before, axis=0), _BROKEN * self._scatter)
        for k in np.flatnonzero(self._kept_sums & (np.abs(after - before) > least))[:1]:
            yield (
                f"The model alone keeps the sum of {self._snapshots.names[k]}, and the correction "
                f"has taken its mean from {before[k]:.4g} to {after[k]:.4g}; give as project= a "
                "function that takes the part that does so out of a push."
            )
        yield from (text for text, is_clear in self._crossings() if is_clear)

    def drifts(self) -> Iterator[str]:
        """Yield the drift that stands out most, among those that matter."""
        snapshots, (changes, noise) = self._snapshots, self._trends
        moved = np.abs(self._after.mean(axis=0) - self._before.mean(axis=0))
        # One cell may be in units of its own.
        is_cell = snapshots.kinds == Kind.CELL
        spreads = np.where(is_cell, 0, self._of_series(self._spreads[0]))
        scales = np.maximum.reduce([moved, spreads, self._before.std(axis=0)])
        tolerated = np.maximum(verdict.TOLERANCE * scales, self._rounding) + self._clocks
        # A cell may wander one way for long, but not beyond its usual range.
        tolerated += _RANGE * self._horizon * self._before.std(axis=0) * is_cell
        found = drift.plainest(self._levelled, changes, noise, tolerated, self._horizon)
        if found:
            kind, name = snapshots.kinds[found.series], snapshots.names[found.series]
            what = {Kind.CELL: "", Kind.ROOT_MEAN_SQUARE: "The root mean square of "}
            yield found.described(f"{what.get(kind, 'The mean of ')}{name}") + "."

    def displaced(self, verb: str) -> str | None:
        """Return how the mean of some field has moved, if that is far beyond its noise."""
        before, after = (one[:, self._is_mean] for one in (self._before, self._after))
        moved = np.abs(after.mean(axis=0) - before.mean(axis=0))
        is_far = moved > _FAR * self._errors + (self._rounding + self._clocks)[self._is_mean]
        if not is_far.any():
            return None
        return self._course(int(np.argmax(is_far * verdict.ratio(moved, self._spreads[0]))), verb)

    def remarks(self) -> Iterator[str]:
        """Yield what does not fail the verdict, but that a user should know."""
        yield from (text for text, is_clear in self._crossings() if not is_clear)
        before, after = (one.mean(axis=0)[self._is_mean] for one in (self._before, self._after))
        is_notable = (np.abs(after - before) > _NOTABLE * self._spreads[0]).any()
        if len(before) > 1 and is_notable and (course := self.displaced("moved")):
            yield f"{course}, the most of any field."

    def _course(self, field: int, verb: str) -> str:
        before, after = (one.mean(axis=0)[self._is_mean] for one in (self._before, self._after))
        name = self._snapshots.fields[field]
        return f"The mean of {name} has {verb} from {before[field]:.4g} to {after[field]:.4g}"

    def _crossings(self) -> Iterator[tuple[str, bool]]:
        """A sign may have lasted by chance, or a target may ask for the other."""
        snapshots, tuning = self._snapshots, self._tuning
        signs = snapshots.signs[snapshots.within(self._phases[1])]
        for side, field in np.argwhere(self._kept_signs & signs.any(axis=0)):
            sign, word = ((-1, "below"), (1, "above"))[side]
            chances = tuning.progress.tuned_from / max(1, 2 * self._time)
            is_real = np.mean(signs[:, side, field] > 0) * chances >= _CROSSINGS
            assert tuning.controller
            was = tuning.targets + tuning.controller.before[0]
            crosses = -sign * was > tuning.record.spreads(tuning.uncorrected)
            is_asked = (crosses & (sign * tuning.targets > 0)).any() and (
                sign * self._after[:, snapshots.owners == field].mean(axis=0)
            )[2:].max() > 0
            text = (
                f"{snapshots.fields[field]} is {word} zero {signs[:, side, field].mean():.1%} of "
                f"the time, which the model alone never was"
            )
            remedy = "; give positive=True if it must stay positive." if sign < 0 else "."
            yield f"Under the correction, {text}{remedy}", bool(is_real and not is_asked)

    def _kept_by(self, field: int) -> str:
        snapshots = self._snapshots
        sums = self._kept_sums & np.isin(snapshots.owners, (field, -1))
        kept = {"sign": self._kept_signs[:, field].any(), "sum": sums.any()}
        return ", ".join(name for name, is_kept in kept.items() if is_kept)

    def _of_series(self, of_fields: Array) -> Array:
        return np.append(of_fields, of_fields.max())[self._snapshots.owners]

    @cached_property
    def _time(self) -> float:
        """A usual correlation time, in segments."""
        assert self._tuning.controller
        times = self._tuning.controller.uncorrected_times
        return float(np.median(times)) / self._tuning.timetable.length

    @cached_property
    def _errors(self) -> Array:
        """Those of the shifts of the fields' means."""
        times = np.full(len(self._snapshots.fields), self._time)
        means = (one[:, self._is_mean] for one in (self._before, self._after))
        return np.hypot(*(drift.noise_of_mean(one, times).errors for one in means))

    @cached_property
    def _spreads(self) -> list[Array]:
        return [self._snapshots.spreads(segments) for segments in self._phases]

    @cached_property
    def _rounding(self) -> Array:
        sizes = self._after[:, self._snapshots.kinds == Kind.ROOT_MEAN_SQUARE].max(axis=0)
        is_cell, own = self._snapshots.kinds == Kind.CELL, np.abs(self._after).max(axis=0)
        sizes = np.where(is_cell, own, self._of_series(sizes))
        return _BEYOND_ROUNDING * self._snapshots.rounding * sizes

    @cached_property
    def _scatter(self) -> Array:
        return self._of_series(self._spreads[0]) / np.sqrt(self._snapshots.cells)

    @cached_property
    def _kept_sums(self) -> np.ndarray:
        snapshots = self._snapshots
        is_sum = np.isin(snapshots.kinds, (Kind.MEAN, Kind.OTHER_MEAN)) & (snapshots.cells > 1)
        # A state that hardly moves has not put any sum to the test.
        is_tried = not self._tuning.is_steady
        return is_sum & is_tried & (np.ptp(self._before, axis=0) < _KEPT * self._scatter)

    @cached_property
    def _kept_signs(self) -> np.ndarray:
        """A mask (side, field) of the sides that a field has stayed away from."""
        has_had = self._snapshots.has_had
        return ~has_had & has_had[::-1]

    @cached_property
    def _clocks(self) -> Array:
        """Infinity for a series that has gone on at one rate from the start, and otherwise 0."""
        snapshots = self._snapshots
        series, dates = snapshots.series, snapshots.dates
        rises = series[-1] - series[0]
        rest = series - series[0] - np.outer((dates - dates[0]) / (np.ptp(dates) or 1), rises)
        is_clock = (np.abs(rest).max(axis=0) < _KEPT * np.abs(rises)) & (snapshots.cells == 1)
        # The means that a clock is part of follow it.
        owners = snapshots.owners[is_clock]
        follows = (snapshots.kinds != Kind.CELL) & np.isin(snapshots.owners, [*owners, -1])
        return np.where(is_clock | (follows & is_clock.any()), np.inf, 0)

    @cached_property
    def _horizon(self) -> float:
        """The duration, over the length of the later segments."""
        return self._tuning.timetable.duration / self._tuning.record.time(self._phases[1])

    @cached_property
    def _levelled(self) -> Array:
        """The later series, less any seasonal cycle."""
        if not (year := self._tuning.timetable.year):
            return self._after
        dates = self._snapshots.dates[self._snapshots.within(self._phases[1])]
        waves = year._replace(harmonics=min(year.harmonics, _HARMONICS)).waves(dates)
        ramp = np.linspace(-1, 1, len(dates))
        both = np.column_stack([ramp, waves[:, 1:] - waves[:, 1:].mean(axis=0)])
        amplitudes = np.linalg.lstsq(both, self._after - self._after.mean(axis=0), 0.05)[0]
        return self._after - both[:, 1:] @ amplitudes[1:]

    @cached_property
    def _trends(self) -> tuple[Array, drift.Noise]:
        changes, noise = drift.trend(self._levelled)
        # Over a few years, the cycle takes some of the noise with it.
        years = self._tuning.timetable.period / self._tuning.record.time(self._phases[1])
        return changes, noise._replace(errors=noise.errors * (1 + 2 * years))


def on_dither(tuning: Tuning) -> Iterator[str]:
    if tuning.progress.is_dithered and tuning.climate:
        size = dither_size(tuning.climate.rate, tuning.timetable.dt)
        yield (
            f"The push has a dither of {size:.0%} of the model's own tendency. It acts as a weak "
            "noise at a fixed step, but stalls an adaptive solver; dither=False leaves it out."
        )
