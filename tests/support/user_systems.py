"""Small systems that the tests of System share."""

import numpy as np

import leastbias as lb


def half_square(x):
    return np.einsum("ij,ij->i", x, x) / 2


def rotation(x):
    return np.column_stack([x[:, 1], -x[:, 0]])


def gaussian(components):
    return lambda rng, members: rng.standard_normal((members, components))


def oscillator(flow=rotation, known=1, **options):
    usual = {
        "integrals": {"H": half_square},
        "gradients": {"H": lambda x: x},
        "prior": gaussian(2),
        "prior_multipliers": known and {"H": known},
        "dt": 0.05,
    }
    return lb.System(flow, **usual | options)


def lorenz96(sites=6):
    return lb.System(
        lambda x: (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1),
        integrals={"E": half_square},
        prior=gaussian(sites),
    )


def mean_and_error(values):
    """Return the mean of (member, ...), and its standard error from the spread of the members."""
    means = np.asarray(values).reshape(len(values), -1).mean(axis=1)
    return means.mean(), means.std(ddof=1) / np.sqrt(len(means))


def assert_mean(values, exact, exact_error=0.0):
    mean, error = mean_and_error(values)
    assert abs(mean - exact) < 4 * np.hypot(error, exact_error), f"{mean} ± {error}, not {exact}"
