"""The verdict of an online fit on 500 drawn models, and the fit itself on a veros ocean."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import numpy as np
import pytest
import xarray as xr

from support import linear_study

pytestmark = pytest.mark.validation


def test_wrong_fits_are_not_approved_and_right_ones_are():
    print(found := linear_study.tally(range(1000, 1500)))
    assert found.wrong_approved <= 0.02 * found.approved
    assert found.sound_approved >= 0.9 * found.sound


def shares_left(weather):
    """The fits begin after some years of the biased model, and have various lengths."""
    example = import_module("veros_online")
    ocean = example.Ocean(weather=weather)
    truth, start = ocean.run(ocean.start(seed=0), years=100, biased=False)
    observed = example.zonal_mean(ocean, truth)

    def error(state, forcing=None):
        miss = example.zonal_mean(ocean, ocean.run(state, forcing, years=20)[0]) - observed
        return float((miss**2).weighted(ocean.volume.sum("xt")).mean() ** 0.5)

    for seed, biased, years in (401, 1, 40), (402, 15, 30), (403, 60, 50):
        state = ocean.run(ocean.reseeded(start, seed), years=biased)[1]
        online, last = example.corrected(ocean, observed, state, years)
        push = ocean.volume.copy(data=np.asarray(online.forcing(ocean.fields(last.variables)[0])))
        forcing = {"temp_tendency": push, "temp_rate": 0 * push, "temp_target": 0 * push}
        yield error(last, xr.Dataset(forcing)) / error(ocean.run(state, years=years)[1])


def worst_share_left(weather):
    print(shares := list(shares_left(weather)))
    return max(shares)


@pytest.mark.parametrize("weather", [True, False])
def test_veros_loses_four_fifths_of_its_error(weather):
    """In a process of its own, since veros switches JAX to double precision."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(worst_share_left, weather).result() < 0.2
