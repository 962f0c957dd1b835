"""`FieldCorrection`: what a loop over a model's jobs calls."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from leastbias import __version__, _storage
from leastbias._methods.forcing.fields import checkpoint, course, files, review, windup
from leastbias._methods.forcing.fields.check import FieldCheck, Run, judge
from leastbias._methods.forcing.fields.field import Role
from leastbias._methods.forcing.fields.forms import FORMS, Form, forcing_of
from leastbias._methods.forcing.fields.misses import Summary, misses_of
from leastbias._methods.forcing.fields.observed import observed_fields
from leastbias._methods.forcing.fields.output import Output, Timing
from leastbias._methods.forcing.fields.repeats import Entry, Runs, is_repeat
from leastbias._methods.forcing.fields.units import Length
from leastbias._methods.forcing.fields.weather import weather_of
from leastbias._methods.forcing.schedule import RAMP, Phase, Schedule
from leastbias._support import checks, provenance
from leastbias._support.checks import PathLike
from leastbias.errors import InputError, suggest, warn

KIND = "fields"

_FEWEST_STEPS = 2


@dataclass(frozen=True)
class Options:
    segment: float  # in the unit of the rates
    is_in_seconds: bool
    form: str
    is_interpolated: bool
    names: dict[str, str]


class FieldCorrection:
    """Fits a forcing that gives a model a whole observed mean field, from its own mean output.

    Run the model for one segment under `forcing`, give its means to `update`, and carry the model
    on from where it stopped. The first segment is uncorrected. The next ones tune the forcing, and
    the last fifth run free under it, for `check`. There is no gain or time scale to choose.

    Args:
        observed: a Dataset or netCDF file of mean fields on the model's grids. NaN or a fill value
            is unobserved, and gets no forcing. A dimension `month`, from 1 to 12, makes a cycle.
        segment: the length of one run, in the unit of time that the tendencies are to have. With
            a unit, as in "360d" or a timedelta, they are per second.
        segments: how many runs the fit takes in all; at least 5.
        dt: the model's time step, likewise.
        weights: the cells' sizes, with 0 for land, as a DataArray, a mapping of them by field, or
            the name of a variable of `observed`; by default the cosine of any latitude.
        sigma: how far each mean may miss, if that takes less forcing; a number or a DataArray, or
            a mapping of them by field.
        forced: the fields to force; by default all. The others are only watched.
        names: the model's names for any observed fields or dimensions, by their observed names.
        region: where to force, as ranges by coordinate such as `{"lat": (-30, 30)}`. The forcing
            rises over the outer fifth of a range, or over the width that a third number gives. A
            DataArray of shares from 0 to 1 serves too.
        form: "both" for a tendency with a relaxation, or "relaxation" or "tendency" for a model
            that reads only that one.
        interpolated: whether the model interpolates between the middles of the months. Otherwise
            it holds each month's forcing.

    Raises:
        InputError: an argument is wrong, or a field has no observed value.

    >>> observed = xr.Dataset({"T": ("x", [1.0, 2.0])})
    >>> fit = FieldCorrection(observed, segment=100, segments=20, dt=0.1)
    >>> while not fit.done:  # the steady state of dT/dt = −T + tendency + rate (target − T)
    ...     f = fit.forcing
    ...     mean = (f.T_tendency + f.T_rate * f.T_target) / (1 + f.T_rate)
    ...     fit.update(xr.Dataset({"T": mean}))
    >>> fit.forcing.T_tendency.values.round(2).tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        observed: Any,
        *,
        segment: Any,
        segments: int,
        dt: Any,
        weights: Any = None,
        sigma: Any = None,
        forced: str | Sequence[str] | None = None,
        names: Mapping[str, str] | None = None,
        region: Any = None,
        form: str = "both",
        interpolated: bool = False,
    ) -> None:
        length, step = Length.of("segment", segment), Length.of("dt", dt)
        if bool(length.unit) != bool(step.unit):
            raise InputError(
                f"give both segment and dt a unit, or neither, not {length} and {step}"
            )
        if length.plain < _FEWEST_STEPS * step.plain:
            raise InputError(f"a segment of {length} is too short for steps of {step}")
        if not isinstance(names, Mapping | None):
            raise InputError(f"names must map observed names to the model's, not {names!r}")
        self._options = Options(
            length.plain,
            bool(length.unit),
            checks.choice("form", form, FORMS),
            bool(interpolated),
            {str(name): str(own) for name, own in (names or {}).items()},
        )
        self._schedule = Schedule.of(segments, length.plain / step.plain)
        with files.opened("observed", observed) as datasets:
            known = {str(name) for one in datasets for name in (*one.variables, *one.dims)}
            for name in self._options.names:
                checks.choice("each of names", name, sorted(known))
            self._fields = observed_fields(
                datasets, weights=weights, sigma=sigma, region=region, forced=forced
            )
        self._timing, self._entries = Timing(length), list[Entry]()
        self._lineage: list[str] = []
        self._runs = Runs()

    @property
    def done(self) -> bool:
        """Whether all the segments have been taken in."""
        return len(self._entries) >= len(self._schedule.phases)

    @property
    def phases(self) -> tuple[str, ...]:
        """The phase of each segment, past or to come: "uncorrected", "tuning" or "frozen"."""
        return tuple(map(str, self._schedule.phases))

    @property
    def forcing(self) -> xr.Dataset:
        """What the next segment runs under, and once `done`, the corrected model.

        Each forced field has `NAME_tendency`, `NAME_rate` and `NAME_target`, which are finite
        everywhere. The model adds tendency + rate × (target − x) to dx/dt. The rate has no `month`.
        """
        self._runs.is_begun = True
        options, segment = self._options, len(self._entries)
        form = Form(options.form, options.is_interpolated, options.segment, options.is_in_seconds)
        variables: dict[str, xr.DataArray] = {}
        for field in self._fields.values():
            if field.role == Role.FORCED:
                variables |= forcing_of(field, self._rate(segment), form)
        attrs = {
            "Conventions": "CF-1.8",
            "source": f"leastbias {__version__}",
            "comment": "Add tendency + rate * (target - x) to dx/dt.",
            "segment": segment + 1,
            "phase": str(self._schedule.phase(segment)),
        }
        forcing = xr.Dataset(variables, attrs=attrs)
        for variable in forcing.variables.values():
            variable.encoding = {"_FillValue": None}
        return forcing

    @property
    def history(self) -> xr.Dataset:
        """The fit so far, along `segment`, which counts from 1.

        Each observed field has its root-mean-square `error` and its mean `bias`. Each segment has
        its `phase`, and the `rate` of its relaxation.
        """
        names = [name for name, field in self._fields.items() if field.role != Role.OTHER]
        segments, variables = range(len(self._entries)), dict[str, Any]()
        for part, text in ("error", "root-mean-square error"), ("bias", "model less observed mean"):
            values = [[getattr(one.summaries[k], part) for k in names] for one in self._entries]
            table = np.reshape(values, (-1, len(names)))
            variables[part] = ("segment", "field"), table, {"long_name": text}
        rates = [self._rate(k) / self._options.segment for k in segments]
        variables["rate"] = "segment", rates, {"long_name": "rate of the relaxation"}
        variables["phase"] = "segment", np.array(self.phases[: len(segments)], str)
        return xr.Dataset(variables, {"segment": np.arange(len(segments)) + 1, "field": names})

    def update(self, means: Any) -> None:
        """Take in the output of the segment that ran under `forcing`.

        Means that it has already had are left out, with a warning. It also warns as soon as a field
        is seen not to answer its forcing.

        Args:
            means: a Dataset or netCDF file, or a list of them. They hold the segment's means, or
                records in time that cover it, which are weighted by their bounds.

        Raises:
            InputError: the fit is done, the model blew up, the records do not cover one segment,
                or the grid or the units are not the observed ones. The fit stays as it was.
        """
        if self._update(means, source := self._runs.source_of(means)):
            return
        self._runs.note_repeat(is_new_run=source is not None)

    def extend(self, segments: int, *, tune: bool = True) -> None:
        """Give a finished fit more segments.

        Args:
            segments: how many to add.
            tune: whether they tune the forcing further before they run free. Otherwise they are
                all free, and only sharpen the verdict.

        Raises:
            InputError: the fit is not done, or fewer than 3 segments are to tune and judge it.
        """
        self._require_done("be extended")
        schedule = self._schedule.extended(segments, tune=tune)
        if tune:
            self._fields = {name: review.thawed(field) for name, field in self._fields.items()}
        self._schedule = schedule
        self._give_up_what_is_stuck()

    def check(self) -> FieldCheck:
        """Judge the free segments, and warn if they miss, have not settled or cannot tell.

        Returns:
            A table with a row for each field, whose `.verdict` says what it shows. `.levels` has
            the same columns for each level. `.maps` has each field's bias as `NAME_before` and
            `NAME_after`, and `NAME_unheld` is 1 where the model could not hold the observed value.
            `.history` is the fit's.

        Raises:
            InputError: the fit is not done.
        """
        self._require_done("be judged")
        summaries = [entry.summaries for entry in self._entries]
        run = Run(self._options.segment, self._schedule, summaries, self._unanswered())
        table = judge(self._fields, run)
        table.history = self.history
        if not table.verdict:
            warn(table.verdict.text)
        return table

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a checkpoint, which `leastbias.load(path)` opens.

        Args:
            path: the netCDF file. An earlier checkpoint of this same fit is replaced.
            overwrite: whether to replace any other file.

        Raises:
            InputError: another file is there, or it cannot be written.
        """
        dataset, fields = checkpoint.stored(self._fields)
        settings = {
            "options": asdict(self._options),
            "schedule": asdict(self._schedule),
            "timing": self._timing._asdict(),
            "fields": fields,
            "repeats": self._runs.repeats,
            "segments": [
                vars(entry) | {"summaries": {k: v._asdict() for k, v in entry.summaries.items()}}
                for entry in self._entries
            ],
        }
        dataset.attrs = provenance.attributes(KIND, 0, settings)
        _storage.write(dataset, path, overwrite=overwrite, lineage=self._lineage)

    def __repr__(self) -> str:
        forced = [field for field in self._fields.values() if field.role == Role.FORCED]
        means, taken = sum(field.extent.cells for field in forced), len(self._entries)
        phase = "done" if self.done else f"next {self._schedule.phase(taken)}"
        return (
            f"FieldCorrection({means:,} means of {', '.join(field.name for field in forced)}, "
            f"{taken} of {len(self._schedule.phases)} segments, {phase})"
        )

    @classmethod
    def _restored(cls, dataset: xr.Dataset, *, lazy_from: float) -> Self:
        settings, fit = provenance.settings_of(dataset.attrs), cls.__new__(cls)
        schedule, timing = settings["schedule"], settings["timing"]
        fit._options = Options(**settings["options"])
        fit._schedule = Schedule(**schedule | {"phases": tuple(map(Phase, schedule["phases"]))})
        fit._timing = Timing(**timing | {"segment": Length(*timing["segment"])})
        fit._fields = checkpoint.restored(dataset, settings["fields"], lazy_from)
        fit._entries = [
            Entry(**one | {"summaries": {k: Summary(**v) for k, v in one["summaries"].items()}})
            for one in settings["segments"]
        ]
        fit._lineage = list(dataset.encoding["lineage"])
        fit._runs = Runs(repeats=settings["repeats"])
        return fit

    def _rate(self, segment: int) -> float:
        if self._options.form == "tendency":
            return 0.0
        is_monthly = any(field.grid.is_monthly for field in self._fields.values())
        return self._schedule.rate(segment, cycles=self._timing.years if is_monthly else 1)

    def _unanswered(self) -> dict[str, str]:
        """Return what is wrong with each field that does not answer its forcing."""
        phases = zip(self._entries, self._schedule.phases, strict=False)
        tuned = [entry.summaries for entry, phase in phases if phase == Phase.TUNING]
        is_relaxed, faults, count = self._options.form != "tendency", {}, len(self._fields)
        for name, field in self._fields.items():
            if field.role == Role.FORCED:
                own = [summaries[name] for summaries in tuned]
                if fault := course.unanswered(field, own, is_relaxed=is_relaxed, fields=count):
                    faults[name] = fault
        return faults

    def _give_up_what_is_stuck(self) -> None:
        """Begin the tuning anew if a field winds up, and there is time for another ramp."""
        segment, schedule, fields = len(self._entries), self._schedule, self._fields
        stuck = [name for name, field in fields.items() if "stuck" in field.arrays]
        if stuck and segment > RAMP and schedule.tunings(segment) >= RAMP:
            self._schedule = replace(schedule, begun=segment)
            self._fields = {
                name: windup.begun_anew(field) if field.role == Role.FORCED else field
                for name, field in fields.items()
            }
            suggest(
                f"the model cannot hold all of the observed {' and '.join(stuck)}, so the tuning "
                "begins anew toward what it did hold"
            )

    def _require_done(self, purpose: str) -> None:
        if not self.done:
            raise InputError(
                f"the fit cannot {purpose} until it is done, and it has had {len(self._entries)} "
                f"of its {len(self._schedule.phases)} segments"
            )

    def _update(self, means: Any, source: Any) -> bool:
        """Take in a segment, and say whether it was new. Nothing changes until all is known."""
        segment, fields = len(self._entries), dict(self._fields)
        phase, misses, summaries = self._schedule.phase(segment), {}, dict[str, Summary]()
        rate, schedule, unanswered = self._rate(segment), self._schedule, self._unanswered()
        with files.opened("the means", means) as datasets:
            output = Output(datasets, self._options.names, self._timing)
            for name, field in self._fields.items():
                if field.role != Role.OTHER or (phase == Phase.FROZEN and name in output):
                    past = [one.summaries[name] for one in self._entries if name in one.summaries]
                    mean = output.mean(field)
                    fields[name], misses[name], summary = misses_of(field, mean, past, rate)
                    summaries |= {name: summary} if field.role != Role.OTHER else {}
                    if summary.land:
                        output.require_land(field)
                    if phase != Phase.TUNING:
                        weather = *field.weather, weather_of(field, mean, output)
                        fields[name] = replace(fields[name], weather=weather)
                    del mean
            entry, timing = Entry(output.start, source, summaries), output.timing
            others = {} if segment else output.others(fields)
            for name, field in others.items():
                first = weather_of(field, field.arrays["observed"], output)
                others[name] = replace(field, weather=(first,))
        if is_repeat(entry, self._entries, self._schedule):
            return False
        if self.done:
            raise InputError("the fit is done; extend it to take more segments")
        stage = schedule.number(segment), schedule.is_early(segment)
        tuning = review.Tuning(rate, schedule.steps, timing.years, *stage)
        for name in list(misses):
            field, miss = fields[name], misses.pop(name)
            if phase == Phase.UNCORRECTED:
                field = replace(field, uncorrected=summaries[name].error)
                field = review.started(field, miss, is_relaxed=self._options.form != "tendency")
            elif phase == Phase.FROZEN:
                field = review.confirmed(field, miss)
            elif field.role == Role.FORCED:
                field = review.tuned(field, miss, tuning)
                if rate and schedule.begun == 1 and schedule.tunings(1) >= RAMP:
                    field = windup.watched(field, miss, segment)
                if self._schedule.phase(segment + 1) == Phase.FROZEN:
                    field = review.frozen(field)
            fields[name] = field
        for name, summary in summaries.items():
            if summary.land:
                suggest(
                    f"the model has no {name} in {summary.land:,} observed cells; they are land"
                )
        self._fields, self._entries = fields | others, [*self._entries, entry]
        self._timing, self._runs = timing, Runs(means)
        if phase == Phase.TUNING:
            self._give_up_what_is_stuck()
        for name, fault in self._unanswered().items():
            if name not in unanswered:
                warn(fault)
        return True
