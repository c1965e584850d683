"""How `random_polyagamma` and its compiled routines treat their arguments."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from pymc_polyagamma import random_polyagamma
from pymc_polyagamma.core.variates import distribution, unit
from pymc_polyagamma.core.variates.general import MAX_SHAPE, general_workspace
from pymc_polyagamma.core.variates.stream import new_stream


def seeded(*args, **kwargs):
    return random_polyagamma(*args, random_state=0, **kwargs)


@pytest.mark.parametrize(
    ("h", "z", "size", "shape"),
    [
        (1, 0, 5, (5,)),
        (1, 0, (), ()),
        (2, 0, [2, 0], (2, 0)),
        ([], 0, None, (0,)),
        ([[1], [2]], [0, 1, 2], None, (2, 3)),
        ([1, 2], 0, (np.int32(4), 2), (4, 2)),
    ],
)
def test_broadcasting(h, z, size, shape):
    assert seeded(h, z, size=size).shape == shape


def test_scalars_give_a_float():
    assert type(seeded()) is float
    assert seeded(0, 3) == 0


def test_a_seed_repeats_and_a_generator_advances():
    rng = np.random.default_rng(0)
    first, second = (random_polyagamma(2.5, size=9, random_state=rng) for _ in range(2))
    np.testing.assert_array_equal(first, seeded(2.5, size=9))
    assert not np.isin(first, second).any()
    assert random_polyagamma() != random_polyagamma()


@pytest.mark.parametrize(
    "h",
    [
        [2, 3],
        [2.0, 3.0],
        np.array([2, 3], dtype=np.int8),
        np.array([2, 3], dtype=np.float32),
        np.array([2, 3], dtype=">f8"),
        np.array([3.0, 0.0, 2.0])[::-2],
        np.broadcast_to([2.0, 3.0], 2),
        pd.Series([2, 3], dtype="Int64"),
    ],
)
def test_storage_does_not_change_the_draws(h):
    np.testing.assert_array_equal(seeded(h, h), seeded(np.array([2.0, 3.0]), np.array([2.0, 3.0])))


@pytest.mark.parametrize("out", [np.zeros((3, 4)), np.zeros((4, 3)).T, np.zeros((3, 8))[:, ::2]])
def test_out_is_filled_and_returned(out):
    assert seeded(1.5, [0, 1, 2, 3], out=out) is out
    np.testing.assert_array_equal(out, seeded(1.5, [0, 1, 2, 3], size=(3, 4)))


def test_out_may_overlap_the_parameters():
    z = np.linspace(0, 20, 100_000)
    expected = seeded(1, z[::-1])
    np.testing.assert_array_equal(seeded(1, z[::-1], out=z), expected)


def test_threads_do_not_disturb_each_other():
    def run(seed):
        return random_polyagamma(2.5, size=200_000, random_state=seed)

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(run, range(4))), list(map(run, range(4))))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"h": -1}, ValueError, "h must be finite and at least 0, but h is -1"),
        ({"h": [1, np.nan]}, ValueError, r"h\[1\] is nan"),
        ({"h": np.inf}, ValueError, "h is inf"),
        ({"h": 2e12}, ValueError, r"at most 1e\+12"),
        ({"z": [np.nan, 1]}, ValueError, r"z must be finite, but z\[0\] is nan"),
        ({"z": -np.inf}, ValueError, "z is -inf"),
        ({"z": None}, ValueError, "z is nan"),
        ({"z": np.ma.masked_equal([1, 2], 2)}, ValueError, "masked"),
        ({"z": 1j}, TypeError, "z must hold real numbers"),
        ({"h": "2"}, TypeError, "h must hold real numbers"),
        ({"h": [1, {}]}, TypeError, "h must hold real numbers"),
        ({"h": [1, 2, 3]}, ValueError, r"cannot be broadcast to the shape \(2,\)"),
        ({"h": [[1], [2]]}, ValueError, r"cannot be broadcast to the shape \(2,\)"),
        ({"h": [1, 2, 3], "z": [1, 2], "out": None}, ValueError, "cannot be broadcast together"),
        ({"size": 3}, ValueError, "out has shape"),
        ({"size": -1, "out": None}, ValueError, "negative"),
        ({"out": np.zeros(2, dtype=int)}, TypeError, "float64"),
        ({"out": [0.0]}, TypeError, "float64"),
        ({"out": np.broadcast_to(0.0, 2)}, ValueError, "read-only"),
    ],
)
def test_bad_arguments_are_refused_before_anything_changes(arguments, error, message):
    rng, out = np.random.default_rng(0), np.zeros(2)
    with pytest.raises(error, match=message):
        random_polyagamma(**{"out": out} | arguments, random_state=rng)
    assert not out.any()
    assert rng.random() == np.random.default_rng(0).random()


def run_routines(workspace, h, z):
    stream, out = new_stream(np.random.default_rng(0)), np.zeros((2, len(z)))
    distribution._unit_tiles(stream, workspace, z, out[0])
    distribution._general_tiles(stream, workspace, h, z, out[1])
    return out


@pytest.mark.bounds
def test_routines_give_nan_for_bad_rows_alone():
    h = np.tile([1, 2.5, 1, 50, np.nan, np.inf, -1, 2 * MAX_SHAPE, 3], 40)
    z = np.tile([np.nan, np.inf, -np.inf, np.nan, 1, 1, 1, 1, 1], 40)
    singles, general = run_routines(general_workspace(), h, z)
    np.testing.assert_array_equal(np.isnan(singles), ~np.isfinite(z))
    np.testing.assert_array_equal(np.isnan(general), h != 3)


@pytest.mark.bounds
def test_routines_ignore_old_scratch_and_stay_inside_the_workspace():
    # The longest queue of unit draws, then every kind of row.
    h = np.r_[np.full(256, 31.5), np.random.default_rng(0).exponential(20, 300)]
    z = np.r_[np.ones(256), np.linspace(-30, 30, 300)]
    clean = general_workspace()
    padded = np.r_[clean, np.full(1000, 7.0)]
    dirty = padded[: len(clean)]
    dirty[: 2 * unit.TILE] = dirty[unit.UNIT_SIZE :] = np.nan
    np.testing.assert_array_equal(run_routines(dirty, h, z), run_routines(clean, h, z))
    assert (padded[len(clean) :] == 7).all()
