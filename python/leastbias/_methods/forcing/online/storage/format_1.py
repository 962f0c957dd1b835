"""Brings an online fit of format 1 up to date. Its bins of time become segments."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.review.controller import APPROACH, Controller
from leastbias._methods.forcing.online.review.coupling import Coupling
from leastbias._methods.forcing.online.review.fingerprint import Fingerprint
from leastbias._methods.forcing.online.review.tuning import Feedback, Request, Tuning
from leastbias._methods.forcing.online.seasons import Cycle
from leastbias._methods.forcing.schedule import Phase
from leastbias._methods.functions import description
from leastbias._support.checks import Array
from leastbias.errors import InputError


def settings_from(old: Mapping[str, Any]) -> dict[str, Any]:
    settings = dict(old) | {"library": old["options"]["backend"], "leaves": None}
    settings["holder"] = None
    settings["functions"] = old["functions"] | {"gradients": old["functions"]["gradients"] or []}
    if first := old["first"]:
        layout, axes = first["layout"], first["axes"]
        shape = layout.get("shape", [layout["size"] - layout.get("timed", False)])
        whole = {"state": ["complex" if len(shape) > axes else "float", *shape[:axes]]}
        settings["leaves"] = layout.get("leaves", whole)
        settings["first_fingerprint"] = first["fingerprint"]
    return settings


def tuning_from(request: Request, old: Mapping[str, np.ndarray]) -> Tuning:
    """A warm-up measures its scales afresh, and a tuning carries on from its θ."""
    try:
        return _tuning_from(request, old)
    except KeyError as error:
        raise InputError(f"the stored correction lacks a part of its state: {error}") from None


def _tuning_from(request: Request, old: Mapping[str, np.ndarray]) -> Tuning:
    tuning, timetable = Tuning.of(request, 0.0), request.timetable
    progress, record, looks = tuning.progress, tuning.record, old["record_looks"]
    steps, members, last_look = map(int, old["counters"][:3])
    progress.steps, progress.time, progress.members = steps, steps * timetable.dt, max(members, 1)
    progress.multipliers, count = old["multipliers"].copy(), int(np.count_nonzero(looks))
    for row in range(count):
        sums = (
            old[f"record_{name}"][row] for name in ("misses", "squares", "multipliers", "sizes")
        )
        misses, squares, multipliers, size = (one / looks[row] for one in sums)
        length = min(timetable.length, max(progress.time - row * timetable.length, timetable.dt))
        record.add(length, misses, np.maximum(squares - misses**2, 0), multipliers, size)
        tuning.centre_on(misses, np.sqrt(record.variances[row]))
    if tuning.cycle:
        arrays = (old[f"cycle_{name}"].copy() for name in ("overlaps", "projections", "amplitudes"))
        tuning.cycle = Cycle(float(old["cycle_origin"]), int(old["cycle_years"]), *arrays)
    if "first_rows" in old:
        rows = old["first_rows"]
        tuning.fingerprint = Fingerprint(rows, np.zeros(len(rows)))
    if "spread" not in old:
        return tuning
    began = round(float(old["controller_began"]) / timetable.length)
    boosts, spread, matrix = old["controller_boosts"], old["spread"], old["coupling_matrix"]
    tuning.controller = Controller(
        progress.multipliers,
        old["controller_memories"],
        old["uncorrected_memories"],
        old["quickest"],
        np.zeros(len(boosts)),
        np.maximum(np.abs(boosts), 1),
        np.sign(boosts),
        old["controller_before"],
        min(began, count),
        np.full(len(progress.multipliers), np.inf),
    )
    laws = old["laws"] / np.where(spread > 0, spread, np.inf)
    pieces = np.arange(len(spread) if len(laws) else 1)
    laws = laws.reshape(-1, len(pieces))
    tuning.climate = Climate(spread, laws, pieces, float(old["rate"]), "may_dither" in old)
    tuning.coupling = Coupling(
        matrix.reshape(len(boosts), -1), old["coupling_sizes"], matrix.ndim < 2
    )
    if old.get("feedback", np.empty(0)).size:
        tuning.feedback = Feedback(np.atleast_2d(old["feedback"]))
    progress.phase, progress.is_dithered = Phase.TUNING, "dithered" in old
    progress.tuned_from = int(min([began, count, *np.flatnonzero(record.sizes)[:1]]))
    progress.measured_at = count
    if timetable.frozen and last_look * timetable.dt >= timetable.freezing - 1e-6 * timetable.dt:
        progress.phase, stop = Phase.FROZEN, round(timetable.freezing / timetable.length)
        progress.frozen_from, arrived = stop, float(old["controller_arrived"])
        progress.averaged_from = int(min(began + round(APPROACH * (stop - began)), arrived))
    return tuning


def require_same(rules: Rules, rows: Array, fingerprint: str) -> None:
    """Its fingerprint was of the first state, with nudges, to six digits."""
    form, sizes = rules.form, np.abs(rows[0])
    nudges = np.random.default_rng(0).random((4, rows.shape[1])) * form.layout.floats()
    probes = rows + 1e-3 * np.where(sizes > 0, sizes, sizes.max() or 1) * nudges
    t = float(rows[0, -1]) if form.layout.is_timed else 0.0
    values = [rules.values_at(probes, t)]
    with rules.context():
        state = form.state(*rules.at(probes, t))
        rest = tuple(map(form.library.xp.zeros_like, state.rest))
        values += [form.on_host(form.joined(own(state), rest)) for own in rules.pusher.patterns.own]
    pairs = zip(description.fingerprint(values).split(), fingerprint.split(), strict=True)
    if not all(math.isclose(float(now), float(was), rel_tol=1e-4) for now, was in pairs):
        raise InputError(
            "these functions give other values than those that the correction was made with"
        )
