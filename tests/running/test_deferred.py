import contextlib
import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

from pymc_polyagamma.running.results import defer_lp

LP = np.arange(6.0).reshape(2, 3)


def deferred(compute=lambda draws: LP.copy()):
    idata = {"sample_stats": xr.Dataset({"lp": (("chain", "draw"), np.zeros(LP.shape))})}
    defer_lp(idata, 0, compute)
    return idata["sample_stats"]


@pytest.mark.parametrize(
    "copy_of",
    [
        lambda stats: stats.lp.copy(),
        lambda stats: copy.deepcopy(stats).lp,
        lambda stats: stats.lp.isel(chain=0).copy(),
    ],
)
def test_a_copy_is_a_copy(copy_of):
    stats = deferred()
    lp, other = copy_of(stats), stats.lp.copy()
    lp -= lp.max()
    assert lp.max() == 0
    np.testing.assert_array_equal(stats.lp, LP)
    stats.lp.values[:] = 0
    np.testing.assert_array_equal(other, LP)


def test_threads_that_read_first_share_one_computation():
    calls, both_inside = [], threading.Barrier(2)

    def compute(draws):
        calls.append(draws)
        with contextlib.suppress(threading.BrokenBarrierError):
            both_inside.wait(0.2)
        return LP.copy()

    stats = deferred(compute)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(lambda _: stats.lp.values, "ab")), [LP, LP])
    assert len(calls) == 1
