"""`OnlineCorrection`: what a user's own time loop calls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from leastbias import _storage
from leastbias._methods.forcing.online.binding.forms import Forms
from leastbias._methods.forcing.online.binding.functions import Functions, names_of
from leastbias._methods.forcing.online.binding.observed import checked_means, fed_back
from leastbias._methods.forcing.online.binding.weights import checked_weights
from leastbias._methods.forcing.online.clock import checked_time
from leastbias._methods.forcing.online.exchange import Exchange
from leastbias._methods.forcing.online.law.segment import Segment
from leastbias._methods.forcing.online.review.advice import early_warnings
from leastbias._methods.forcing.online.review.causes import too_few_years
from leastbias._methods.forcing.online.review.check import judge
from leastbias._methods.forcing.online.review.tuning import USUAL_LIMIT, Request, Tuning
from leastbias._methods.forcing.online.seasons import Year
from leastbias._methods.forcing.online.storage import checkpoint, format_1
from leastbias._methods.forcing.online.timetable import FEWEST_STEPS, LONGEST_STRIDE, Timetable
from leastbias._methods.forcing.online.watch import fingerprint_of, now
from leastbias._methods.forcing.schedule import Phase
from leastbias._methods.functions.libraries import library_named, library_of
from leastbias._methods.functions.model_function import Parameters
from leastbias._methods.functions.user_function import named
from leastbias._methods.models.verdict import Check
from leastbias._observables.means import Observations
from leastbias._support import checks, provenance
from leastbias._support.checks import PathLike, Variables
from leastbias._support.labels import labelled
from leastbias._support.seeds import seed_or_fresh
from leastbias.diagnostics._seasonal import in_seasons, seasons_of
from leastbias.errors import InputError, suggest, warn

_PHASES = dict(zip(Phase, ("watching", "tuning", "frozen"), strict=True))  # as users see them


class OnlineCorrection:
    """Fits a forcing to observed means from one run, while your own time loop runs the model.

    Call `update` once a step, and add what it returns to dx/dt; in a compiled loop, use `segment`
    and `review`. It watches the uncorrected model, tunes the forcing, freezes it, and confirms it
    on the last fifth of the duration. It finds its own time scales and gains, and the model's
    constants, clocks and linear conservation laws.

    Args:
        observables: names with smooth functions of the state: an array or a tensor, real or
            complex, a dict of those, or any pytree of JAX's. Each returns a number or an array.
            One that has a parameter `t`, with no default, also gets the time.
        observed: the mean of each, as a number or an array; at most 10,000 numbers in all. NaN
            is not observed. Labels are matched to the observable's at the first state.
        dt: the time between two calls of `update`, or the usual one if you give `t`.
        duration: the model time for watching, tuning and confirming together.
        period: the length of the model's year, if it has seasons; by default that of any observable
            of `diagnostics.seasonal`. The seasonal cycle is then told from noise and from a miss.
        sigma: how far each mean may miss, if that takes less forcing, as a mapping or one number.
        weights: the cells' sizes, with 0 for land, which may hold anything: an array that fits the
            last axes of the fields, or a mapping by field. The push, conserved sums and the means
            of `diagnostics` go by them. Without them, NaN or masks in the first state are land.
        forcings: names with patterns g(x) to force along; by default the observables' gradients.
        gradients: functions for the gradients of any observables: `gradient(x)`, with the entries
            of a vector before the state's axes, or `gradient(x, weights)` for that of their
            weighted sum. By default those of `diagnostics`, of JAX or PyTorch, or differences.
        forced: the names of the fields to force; by default all those of floats.
        project: a function `project(push)` or `project(push, x)` that makes any push one that the
            model allows.
        positive: whether the push must never take a component below zero; or the names of the
            fields for which it must not.
        feedback: whether the frozen forcing keeps a weak pull toward the means; or the names of the
            observables for which it does. That holds slow modes, which may otherwise drift, and
            narrows the observables' spreads a little.
        dither: whether the forcing has a weak, rough part that acts as noise. By default it has one
            only in a small chaotic flow, which a strong forcing could trap on some stable orbit.
        limit: the largest share of the model's own tendency that the push may be, on average. For
            a steady or quiet model, the tendency at the target counts.
        batched: whether the first axis of the state counts members. The functions then return it
            too.
        backend: the library that the functions are written in: "numpy", "jax" or "torch"; by
            default that of the state. The push always comes in the state's.
        seed: the seed of the random numbers, of which only a fit of over 256 means draws any.

    Raises:
        InputError: an argument is wrong, or the duration has fewer than 100 steps.

    >>> online = OnlineCorrection({"X": lambda x: x[0]}, {"X": 2.0}, dt=0.1, duration=400)
    >>> x = np.zeros(1)
    >>> while not online.done:
    ...     x = x + 0.1 * (1 - x + online.update(x))
    >>> online.forcing(x).round(2).tolist()
    [1.0]
    """

    def __init__(
        self,
        observables: Mapping[str, Callable[..., Any]],
        observed: Mapping[str, Any],
        *,
        dt: float,
        duration: float,
        period: float | None = None,
        sigma: Any = None,
        weights: Any = None,
        forcings: Mapping[str, Callable[..., Any]] | None = None,
        gradients: Mapping[str, Callable[..., Any]] | None = None,
        forced: str | Sequence[str] | None = None,
        project: Callable[..., Any] | None = None,
        positive: bool | str | Sequence[str] = False,
        feedback: bool | str | Sequence[str] = False,
        dither: bool | None = None,
        limit: float = USUAL_LIMIT,
        batched: bool = False,
        backend: str | None = None,
        seed: int | None = None,
    ) -> None:
        functions = Functions.checked(observables, forcings, gradients, project)
        self.observed = checked_means(functions.observables, observed, sigma)
        dt = checks.positive("dt", dt)
        period = period if period is None else checks.positive("period", period)
        self.seed = seed_or_fresh(seed)
        steps = round(checks.positive("duration", duration) / dt)
        if steps < FEWEST_STEPS:
            raise InputError(
                f"the duration is too short: it has {steps} steps of dt, and even a quick model "
                f"needs {FEWEST_STEPS}"
            )
        self._options: dict[str, Any] = {
            "dt": dt,
            "duration": steps * dt,
            "period": period,
            "forced": forced if forced is None else _names("forced", forced),
            "positive": _flag_or_names("positive", positive),
            "feedback": _flag_or_names("feedback", feedback),
            "dither": dither if dither is None else bool(dither),
            "limit": checks.positive("limit", limit),
            "batched": bool(batched),
            "backend": backend if backend is None else library_named(backend).name,
        }
        seasons = seasons_of(functions.observables, self.observed.grids)
        functions = replace(functions, observables=in_seasons(functions.observables, seasons, dt))
        self._patterns = functions.forcings or self.observed
        timetable = Timetable(steps, dt, Year.of(period, functions.observables.values(), dt))
        request = Request(
            self.observed,
            len(self._patterns),
            not functions.forcings,
            timetable,
            self._options["limit"],
            fed_back(self._options["feedback"], self.observed),
            False if dither is None and forcings else self._options["dither"],
            self.seed,
        )
        self._tuning = Tuning.of(request, timetable.cycle_origin)
        self._forms = Forms(functions, self._options, checked_weights(weights))
        self._open: tuple[Exchange, Segment] | None = None  # that `update` is in
        self._is_done, self._end = False, 0.0  # of the open segment
        self._told: set[str] = set()  # the topics of its early warnings
        self._lineage: list[str] = []  # the checkpoints that it wrote, or that it came from

    @property
    def done(self) -> bool:
        """Whether the model has run for the whole duration."""
        return self._is_done

    @property
    def multipliers(self) -> dict[str, float]:
        """The present θ, by the name of its pattern."""
        return dict(zip(self._patterns, self._tuning.progress.multipliers.tolist(), strict=True))

    @property
    def history(self) -> xr.Dataset:
        """The fit so far, averaged over each of its 400 segments. `plots.tuning` draws it.

        It has `mean` (time, observable), `multiplier` (time, pattern), the `size` of the push over
        that of the model's tendency, the `phase`, and each observable's `observed` mean, with any
        labels of that as coordinates.
        """
        tuning, record, progress = self._tuning, self._tuning.record, self._tuning.progress
        rows, changes = slice(0, record.count), [progress.tuned_from, progress.frozen_from]
        changes = changes[: list(Phase).index(tuning.phase)]
        phases = np.array(list(_PHASES.values()))[
            np.searchsorted(changes, np.arange(record.count), "right")
        ]
        variables: Variables = {
            "mean": (("time", "observable"), tuning.targets + record.misses[rows]),
            "multiplier": (("time", "pattern"), record.multipliers[rows].copy()),
            "size": (("time",), self._options["limit"] * record.sizes[rows]),
            "phase": (("time",), phases),
            "observed": (("observable",), tuning.targets.copy()),
        }
        coords = {
            "time": np.cumsum(record.lengths[rows]) - record.lengths[rows] / 2,
            "observable": list(self.observed),
            "pattern": list(self._patterns),
        }
        return labelled(self.observed._described(xr.Dataset(variables, coords)))

    def update(self, x: Any, t: Any = None) -> Any:
        """Take note of the state, and return what to add to dx/dt during this step.

        Once `done`, it goes on returning the fitted forcing.

        Args:
            x: the state, or the part of it that is to be observed and forced.
            t: the time. Means and the duration go by it, so steps may differ in length. By default
                each call counts as a step of dt.

        Returns:
            The push, in the form of `x`. It is zero while the model is being watched.

        Raises:
            InputError: a function returns the wrong shape, the state's form has changed, `t` has
                jumped, or JAX is tracing the call.
            ConvergenceError: the state is not finite. The correction stays as it was.
        """
        t = checked_time(t)
        exchange, leaves, is_traced = self._bound(x, t)
        if is_traced and not (self.done and (t is not None or not exchange.rules.is_timed)):
            raise InputError(
                "update changes the correction, so it cannot run inside jit or scan; carry "
                "online.segment(x) through the loop, call its update, and give it to online.review"
            )
        if self.done:
            push = self.forcing(x, now(self._tuning) if t is None else t)
            self._tuning.pass_step(t)
            return push
        if not self._open or self._open[0] is not exchange:
            self._pause()
            self._open = exchange, exchange.segment(self._tuning, leaves, with_room=False)
            self._end = self._tuning.timetable.end_after(self._tuning.progress.time)
        push, segment = self._open[1].update(x, t)
        self._open = exchange, segment
        if self._wants_review(segment):
            self._open = None
            if not self._reviewed(exchange, segment):
                self._open = (
                    exchange,
                    segment._replace(frames=segment.frames and [{}] * len(segment.frames)),
                )
        return push

    def segment(self, x: Any) -> Segment:
        """Return the law for the next stretch of a compiled loop, or of any other.

        Call `push, segment = segment.update(x)` at each step, for about `segment.steps` steps, and
        then `review` it. It is a pytree of one structure throughout, so a scan compiles once.

        Args:
            x: the state that the stretch starts from.

        Returns:
            The segment.

        Raises:
            InputError: a function returns the wrong shape, or JAX is tracing the call.
        """
        exchange, leaves, is_traced = self._bound(x, None)
        if is_traced:
            raise InputError("segment runs on the host, so call it outside jit and scan")
        self._pause()
        library = exchange.rules.form.library
        with_room = library.name == "jax" and library in map(library_of, leaves)
        return exchange.segment(self._tuning, leaves, with_room=with_room)

    def review(self, segment: Segment) -> None:
        """Take what a segment has gathered, and choose the law for the next.

        Args:
            segment: the one that the last `segment.update` returned, after any number of steps.

        Raises:
            InputError: it is not the present one, it has taken no step, or `t` has jumped.
            ConvergenceError: the state is not finite. The correction stays as it was.
        """
        if not isinstance(segment, Segment):
            raise InputError(f"review takes a segment, not {type(segment).__name__}")
        exchange = self._forms.of_rules(segment.fixed.rules)
        if segment.fixed.rules.form.library.is_traced(segment.clock.steps):
            raise InputError("review runs on the host, so call it outside jit and scan")
        tally, progress = self._tuning.tally, self._tuning.progress
        if exchange is None or self._open or int(segment.number) != progress.steps % 2**31:
            raise InputError(
                "this segment has been reviewed, or is another correction's; get a new one from "
                "segment after each review"
            )
        if int(segment.clock.steps) <= (tally.steps if tally else 0):
            raise InputError(
                "this segment has taken no step since its last review; keep the one that update "
                "returns, as in push, segment = segment.update(x)"
            )
        self._reviewed(exchange, segment)

    def forcing(self, x: Any, t: Any = None) -> Any:
        """Return the frozen forcing. It is pure, and can be compiled and differentiated.

        Args:
            x: one state, or many with the members first.
            t: the time, if a function takes it.

        Returns:
            What to add to dx/dt, in the form of `x`.

        Raises:
            InputError: the forcing is not frozen yet, or `t` is missing.
        """
        if self._tuning.progress.phase is not Phase.FROZEN:
            raise InputError("the forcing is not frozen yet; until it is, add what update returns")
        t = checked_time(t, for_each_member=True)
        exchange = self._bound(x, t)[0]
        if t is None and exchange.rules.is_timed:
            raise InputError("a function of this correction takes the time, so give it as t=")
        return exchange.forcing(self._tuning, x, t)

    def check(self) -> Check:
        """Judge the fit, and warn if it misses, has not settled, does harm, or cannot tell.

        Returns:
            A table like that of `Model.check`, with the `uncorrected` means and the `allowed`
            misses. Its `.fields` shows what became of each field of the state, and its `.verdict`
            names the cause of any fault.

        Raises:
            InputError: the duration is not over yet.
        """
        if not self.done:
            raise InputError(
                f"there is no frozen stretch to judge until done, and this is {self._steps()}; "
                "history shows the fit so far"
            )
        table = judge(self._tuning, has_feedback=self._options["feedback"] is True)
        if not table.verdict:
            warn(table.verdict.text)
        return table

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a checkpoint, which `leastbias.load(path, observables=...)` opens.

        With the model's own state from the same step, the fit carries on to the same bits. In a
        compiled loop, that is the step of the last review.

        Args:
            path: the netCDF file. It may hold a checkpoint that this correction wrote or came from.
            overwrite: whether to replace any other file, such as that of a fit which went further.

        Raises:
            InputError: another file is there, or it cannot be written.
        """
        self._pause()
        tuning, forms = self._tuning, self._forms
        if tuning.warm_up and forms.latest:
            tuning.fingerprint = fingerprint_of(tuning, tuning.warm_up.samples())
        if tuning.fingerprint and forms.latest and not tuning.fingerprint.marks.size:
            tuning.fingerprint.take(forms.latest.rules)
        arrays = checkpoint.arrays_of(tuning)
        settings = {
            "options": self._options,
            "functions": names_of(forms.functions),
            "sigma": self.observed.errors,
            "labels": self.observed._stored_labels(),
            "empty": {name: values.shape for name, values in arrays.items() if not values.size},
            **forms.settings(),
        }
        variables = checkpoint.described({k: v for k, v in arrays.items() if v.size})
        dataset = xr.Dataset(
            variables | {"observed": (("observable",), list(self.observed.values()))},
            {"observable": list(self.observed)},
            provenance.attributes("online", self.seed, settings),
        )
        _storage.write(labelled(dataset), path, overwrite=overwrite, lineage=self._lineage)

    def __repr__(self) -> str:
        phase = "done" if self.done else _PHASES[self._tuning.phase]
        if self._tuning.progress.is_dithered:
            phase += ", dithered"
        return f"OnlineCorrection({len(self.observed):,} means, {self._steps()}, {phase})"

    def __getstate__(self) -> dict[str, Any]:
        self._pause()  # compiled code is not copied
        return vars(self)

    def _steps(self) -> str:
        tuning, dt = self._tuning, self._options["dt"]
        elapsed = tuning.tally.elapsed if tuning.tally else 0.0
        if self._open:
            elapsed = self._open[1].clock.elapsed(dt)
        return (
            f"step {round((tuning.progress.time + elapsed) / dt):,} of {tuning.timetable.steps:,}"
        )

    def _bound(self, x: Any, t: Any) -> tuple[Exchange, list[Any], bool]:
        is_first = self._forms.leaves is None
        found = self._forms.bound(self._tuning, x, t)
        if is_first:
            self._advise_on_seasons()
            self._tell_early()
        return found

    def _wants_review(self, segment: Segment) -> bool:
        """Besides its end, a sample now and then shows a blow-up, and each one a runaway."""
        timetable, progress, clock = self._tuning.timetable, self._tuning.progress, segment.clock
        if timetable.has_come(self._end, progress.time + clock.elapsed(timetable.dt)):
            return True
        samples, since = divmod(clock.steps - 1 + segment.offset, segment.stride)
        if segment.frames:
            return not since or bool(segment.frames[0])
        taken = samples + (segment.offset == 0)
        return not since and taken % (LONGEST_STRIDE // segment.stride) == 0

    def _reviewed(self, exchange: Exchange, segment: Segment) -> bool:
        has_ended = exchange.review(self._tuning, segment)
        self._is_done = self._tuning.is_done
        if has_ended:
            self._tell_early()
        return has_ended

    def _tell_early(self) -> None:
        for topic, text in early_warnings(self._tuning):
            if topic not in self._told:
                self._told.add(topic)
                suggest(text)

    def _pause(self) -> None:
        """Bring the host up to date with the segment that `update` is in."""
        if self._open:
            (exchange, segment), self._open = self._open, None
            if segment.clock.steps > (self._tuning.tally.steps if self._tuning.tally else 0):
                self._reviewed(exchange, segment)

    def _advise_on_seasons(self) -> None:
        if advice := too_few_years(self._tuning.timetable):
            suggest(advice)
        timed = [k for k, f in self._forms.functions.observables.items() if Parameters.of(f).time]
        if timed and not self._tuning.timetable.year and not self._options["period"]:
            suggest(
                f"{min(timed)!r} takes the time; if it follows seasons, give their period=, or its "
                "mean may be far off"
            )


def _names(option: str, names: Any) -> list[str]:
    listed = [names] if isinstance(names, str) or not hasattr(names, "__iter__") else list(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{option} must be a name or several, not {names!r}")
    return list(map(str, listed))


def _flag_or_names(option: str, value: Any) -> bool | list[str]:
    if value is None or (not isinstance(value, str) and np.ndim(value) == 0 and value in (0, 1)):
        return bool(value)
    return _names(option, value)


def restored(
    stored: xr.Dataset, observables: Any, functions: Mapping[str, Any]
) -> OnlineCorrection:
    """Rebuild what `OnlineCorrection.save` wrote, given the functions, which a file does not
    hold."""
    settings, is_old = provenance.settings_of(stored.attrs), "counters" in stored
    settings = format_1.settings_from(settings) if is_old else settings
    if observables is None:
        raise InputError("a file holds no code, so give the same functions again, as observables=")
    functions = dict(functions)
    for name, was in settings["functions"].items():
        given = functions[name]
        if (sorted(given) if isinstance(given, Mapping) else given is not None) != (
            sorted(was) if isinstance(was, list) else was
        ) and (given or was):
            raise InputError(
                f"the correction was made {'with' if was else 'without'} {name}=, so give the "
                f"same again"
            )
        if isinstance(given, Mapping):  # θ goes by the stored order
            functions[name] = {key: given[key] for key in was}
    observed = Observations({str(k): v for k, v in stored["observed"].to_series().items()})
    labels, options = settings.get("labels"), settings["options"] | {"backend": None}
    observables = named("observables", observables)
    seasons = seasons_of(observables, observed.copy()._with_labels(labels).grids)
    online = OnlineCorrection(
        in_seasons(observables, seasons, options["dt"]),
        observed,
        sigma=settings["sigma"],
        seed=int(stored.attrs["seed"]),
        **options,
        **functions,
    )
    online.observed._with_labels(labels)
    online._lineage = list(stored.encoding["lineage"])
    arrays = {str(k): v.to_numpy() for k, v in stored.data_vars.items()}
    arrays |= {name: np.zeros(shape) for name, shape in settings["empty"].items()}
    online._tuning = (format_1 if is_old else checkpoint).tuning_from(
        online._tuning.request, arrays
    )
    online._forms.restore(settings)
    online._is_done = online._tuning.is_done
    return online
