"""Binds the user's functions to each form of their state: its library, type and place."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.binding.functions import Binding, Functions
from leastbias._methods.forcing.online.binding.trial import try_functions
from leastbias._methods.forcing.online.binding.weights import (
    Weights,
    as_settings,
    cells_of,
    from_settings,
    require_known_masks,
)
from leastbias._methods.forcing.online.cells import Cells, warn_of_dry
from leastbias._methods.forcing.online.exchange import Exchange
from leastbias._methods.forcing.online.law.patterns import stem_of
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._methods.forcing.online.storage import format_1
from leastbias._methods.forcing.online.watch import fingerprint_of, now
from leastbias._methods.functions.libraries import Library, library_named, library_of
from leastbias._methods.functions.model_function import Parameters
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._methods.functions.tree_form import Form, layout_of
from leastbias._support.arrays import Cache
from leastbias.errors import InputError


@dataclass
class Forms:
    functions: Functions
    options: Mapping[str, Any]
    weights: Weights  # until they are laid on the first state
    leaves: dict[str, list[Any]] | None = None  # the type and shape of each, in the first state
    library: str | None = None  # that ran the functions first
    holder: str | None = None  # the library of the first state
    _first_fingerprint: str | None = None  # of a file in format 1
    _remarks: set[str] = field(default_factory=set)
    _by_types: Cache = field(default_factory=Cache)
    _by_form: Cache = field(default_factory=Cache)

    @property
    def latest(self) -> Exchange | None:
        return next(reversed(self._by_form.values()), None)

    def settings(self) -> dict[str, Any]:
        old = {"first_fingerprint": self._first_fingerprint} if self._first_fingerprint else {}
        early = {"weights": as_settings(self.weights)} if self.weights else {}
        return {"leaves": self.leaves, "library": self.library, "holder": self.holder} | old | early

    def restore(self, settings: Mapping[str, Any]) -> None:
        self.leaves, self.holder = settings["leaves"], settings["holder"]
        self.library = settings["library"] or settings["options"]["backend"]
        self._first_fingerprint = settings.get("first_fingerprint")
        self.weights = from_settings(settings.get("weights", {}))

    def of_rules(self, rules: Rules) -> Exchange | None:
        return next((one for one in self._by_form.values() if one.rules is rules), None)

    def bound(self, tuning: Tuning, x: Any, t: Any) -> tuple[Exchange, list[Any], bool]:
        """Return what runs the functions on a state, its leaves, and whether JAX is tracing it."""
        if (layout := self._by_types.get("layout")) is None:
            layout = self._layout_of(x)
        leaves = [x] if layout.structure is None else layout.leaves_in("the state", x)
        key = tuple(
            [(type(v), getattr(v, "dtype", None), getattr(v, "device", None)) for v in leaves]
        )
        if key not in self._by_types:
            own = next((one for one in map(library_of, leaves) if one.name != "numpy"), None)
            own = own or library_named("numpy")
            found = own.outside_traces(lambda: self._exchange(tuning, x, leaves, own, t))
            self._by_types[key] = found, any(map(own.is_traced, leaves))
            self._by_types["layout"] = layout
        exchange, is_traced = self._by_types[key]
        return exchange, leaves, is_traced

    def _layout_of(self, x: Any) -> StateLayout:
        """A stored correction may be shown an ensemble, where it was fitted on one member."""
        layout = layout_of(x, 0, list(self.leaves or ()))
        first = next(iter(self.leaves.values())) if self.leaves else None
        leading = len(layout.leaves[0].shape) - len(first) + 1 if first else self.options["batched"]
        if leading > len(layout.leaves[0].shape):
            raise InputError("with batched=True, the first axis of the state must count members")
        layout = layout_of(x, max(int(leading), 0), list(self.leaves or ()))
        if self.leaves and _kinds(_described(layout)) != _kinds(self.leaves):
            raise InputError(
                f"this state has another shape or type, {_described(layout)}, than the one that "
                f"the correction was made with, {self.leaves}"
            )
        return replace(layout, is_timed=bool(self.functions.periods()))

    def _exchange(
        self, tuning: Tuning, x: Any, leaves: list[Any], own: Library, t: Any
    ) -> Exchange:
        layout, is_traced = self._layout_of(x), any(map(own.is_traced, leaves))
        if is_traced and not (tuning.fingerprint or tuning.warm_up):
            raise InputError(
                "update changes the correction, so it cannot run inside jit or scan; call "
                "online.segment(x) outside the loop, carry that through it, and review it after"
            )
        places = tuple(
            own.place_of(leaf, len(kind.shape)) if library_of(leaf) is own else None
            for leaf, kind in zip(leaves, layout.leaves, strict=True)
        )
        if self.leaves is None:
            tuning.cells = cells_of(self.weights, self._form(layout, own, places), leaves)
        require_known_masks(tuning.cells, leaves)
        key, faults = (own.name, layout.leaves, places), list[Exception]()
        if is_traced and key in self._by_form and self._by_form[key].rules.form.library is not own:
            key = ("traced", *key[1:])
        for name in () if key in self._by_form else self._libraries(own, is_traced):
            try:
                library = library_named(name)
                form = self._form(
                    layout,
                    library,
                    places if library is own else [None] * len(places),
                    tuning.cells,
                )
                rules = self._rules(
                    tuning, form, leaves, own, t if type(t) is float else now(tuning)
                )
            except Exception as error:  # a function may fail on foreign arrays in any way
                faults.append(error)
            else:
                self._by_form[key] = Exchange(rules, self._remarks)
                self.leaves, self.library = self.leaves or _described(layout), self.library or name
                self.holder, self.weights = self.holder or own.name, {}
                break
        if key not in self._by_form:
            raise faults[0]
        return self._by_form[key]

    def _libraries(self, own: Library, is_traced: bool) -> list[str]:
        """Return those that may run the functions, the likeliest first."""
        asked = self.options["backend"]
        if is_traced or (asked and self.library is None):
            return [own.name if is_traced else asked]
        is_usual = own.name in ("numpy", self.holder)
        names = asked, self.library if is_usual else own.name, self.library, own.name, "numpy"
        return [name for name in dict.fromkeys(names) if name]

    def _form(
        self, layout: StateLayout, library: Library, places: Any, cells: Cells | None = None
    ) -> Form:
        names = self.options["forced"]
        chosen = range(len(layout.leaves)) if names is None else layout.chosen("forced", names)
        if not (forced := [k for k in chosen if layout.leaves[k].is_float]):
            raise InputError("forced must name a field of floats")
        land = cells.land(layout, has_masks=library.name == "numpy") if cells else None
        return Form(layout, forced, library, places, land)

    def _rules(
        self, tuning: Tuning, form: Form, leaves: list[Any], own: Library, t: float
    ) -> Rules:
        functions, options, timetable = self.functions, self.options, tuning.timetable
        observed, stored = tuning.request.observed, tuning.fingerprint
        is_first = not (stored or tuning.warm_up)
        rows = (
            stored.states
            if stored
            else tuning.warm_up.last
            if tuning.warm_up
            else form.on_host(leaves)
        )
        if not np.isfinite(rows).all():
            raise InputError("the state must be finite")
        periods = functions.periods() + ([timetable.period] if timetable.year else [])
        is_foreign = form.library is not own
        with form.library.context(is_double=is_foreign and not form.layout.is_single):
            state = form.state(
                form.from_host(rows[0].copy()), tuple(t % p if p else t for p in periods)
            )
            binding = Binding(functions, form, periods, tuning.cells, batched=options["batched"])
            with np.errstate(all="ignore"):
                pusher = binding.pusher(state, leaves, observed, options["positive"])
        del state
        tuning.read_targets()
        timed = [k for k, f in functions.observables.items() if Parameters.of(f).time]
        rules = Rules(
            form,
            pusher,
            timetable,
            periods,
            dt=timetable.dt,
            is_foreign=is_foreign,
            takes_time=np.isin(list(map(stem_of, observed)), timed),
            cells=tuning.cells,
        )
        if is_first:
            try_functions(rules, rows[0], t, observed, batched=options["batched"])
            misses = rules.values_at(rows, t).mean(axis=0) - tuning.targets
            tuning.centre_on(np.nan_to_num(misses, posinf=0, neginf=0) * ~rules.takes_time)
            tuning.fingerprint = fingerprint_of(tuning, rows[:1])
            tuning.fingerprint.dates[:] = t
            warn_of_dry(binding.dry, observed)
        elif stored and self._first_fingerprint:
            format_1.require_same(rules, stored.states, self._first_fingerprint)
            self._first_fingerprint = None
        elif stored and stored.marks.size:
            stored.require_same(rules)
        return rules


def _described(layout: StateLayout) -> dict[str, list[Any]]:
    return {leaf.variable: [leaf.dtype, *leaf.shape] for leaf in layout.leaves}


def _kinds(leaves: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """The precision may change."""
    return {k: [dtype.rstrip("0123456789"), *shape] for k, (dtype, *shape) in leaves.items()}
