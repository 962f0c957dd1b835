"""Turns round the push on a mean that it drives the wrong way, and then gives that mean up."""

import numpy as np

from leastbias._methods.forcing.online.review.controller import Controller
from leastbias._methods.forcing.online.review.record import Record

_WORSE = 4.0  # standard errors


def reverse(
    controller: Controller, record: Record, rows: slice, persists: np.ndarray, members: int
) -> None:
    """Judge some segments at the limit, in which these misses persisted."""
    was, error_before = controller.before
    errors = np.hypot(record.errors(rows, controller.correlation_times, members), error_before)
    misses = record.mean(record.misses, rows)
    worse = persists & (misses * np.sign(was) > np.abs(was) + _WORSE * errors)
    if worse.any() and worse.sum() >= persists.sum() / 2:
        controller.signs = np.where(worse, -1.0 * (controller.signs > 0), controller.signs)
        controller.boosts = np.ones_like(controller.boosts)
        controller.integral, controller.began = 0 * controller.integral, record.count
