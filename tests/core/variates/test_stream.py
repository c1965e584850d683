import numpy as np
import pytest
from scipy import stats

from pymc_polyagamma.core.compiled.jit import cached
from pymc_polyagamma.core.variates.stream import (
    LANES,
    Random,
    gamma,
    inverse_gaussian,
    new_stream,
    next_word,
    poisson,
    seed_stream,
    uniform,
)
from tests.core.variates.goodness import levels, p_value


@pytest.fixture
def stream():
    return new_stream(np.random.default_rng(7))


@cached
def fill_words(stream, lane, out):
    for index in range(len(out)):
        out[index] = next_word(stream, lane)


@cached
def first_uniforms(stream, keys, counters, out):
    for row in range(len(out)):
        seed_stream(stream, keys[row], counters[row])
        for lane in range(LANES):
            out[row, lane] = uniform(stream, lane)


@cached
def one_uniform(stream):
    return uniform(stream)


def normals(stream, out):
    Random(stream).fill_normal(out)


@cached
def poissons(stream, mean, out):
    for index in range(len(out)):
        out[index] = poisson(stream, mean)


@cached
def gammas(stream, shape, out):
    for index in range(len(out)):
        out[index] = gamma(stream, shape)


@pytest.mark.parametrize("lane", [0, 1, LANES - 1])
def test_each_lane_is_numpys_sfc64(stream, lane):
    peer = np.random.SFC64(0)
    peer.state = peer.state | {"state": {"state": stream[lane::LANES].copy()}}
    words = np.empty(1000, dtype=np.int64)
    fill_words(stream, lane, words)
    np.testing.assert_array_equal(words.view(np.uint64), peer.random_raw(1000))


@pytest.mark.parametrize("word", [0, 2**63 - 1, 2**63, 2**64 - 1])
def test_uniforms_are_never_0_or_1(stream, word):
    stream[:] = 0
    stream[0] = word
    assert 0 < one_uniform(stream) < 1


def test_neighbouring_keys_and_counters_give_unrelated_streams(stream):
    keys, counters = np.divmod(np.arange(64 * 64), 64)
    draws, again = np.empty((2, len(keys), LANES))
    first_uniforms(stream, keys, counters, draws)
    first_uniforms(new_stream(np.random.default_rng(8)), keys, counters, again)
    np.testing.assert_array_equal(draws, again)
    assert len(np.unique(draws)) == draws.size
    cube = draws.reshape(64, 64, LANES)
    for axis in range(3):
        # Neighbours' differences, modulo 1, are uniform if the neighbours are independent.
        steps, below = (np.diff(cube, axis=axis) % 1).ravel(), levels(draws.size)
        assert p_value(steps, below, below) > 1e-4


def test_normals(stream):
    draws = np.empty(10**7)
    normals(stream, draws)
    below = levels(len(draws))
    assert p_value(draws, stats.norm.ppf(below), below) > 1e-4
    tail = np.abs(draws[np.abs(draws) > 3.7])
    assert stats.kstest(tail, stats.truncnorm(3.7, np.inf).cdf).pvalue > 1e-4


@pytest.mark.parametrize("mean", [0.01, 3.0, 9.99, 10.0, 14.05, 45.0, 1e4, 1e12])
def test_poissons(stream, mean):
    draws = np.empty(10**6)
    poissons(stream, mean, draws)
    # At 1e12 the normal law is right to 1e-7, which is better than SciPy's Poisson.
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean - 0.5, mean**0.5)
    counts = np.unique(np.floor(law.ppf(levels(len(draws)))))[:-1]
    assert p_value(draws, counts + 0.5, law.cdf(counts)) > 1e-4


@pytest.mark.parametrize("shape", [0.5, 1.0, 1.5, 30.0, 1e5, 1e14])
def test_gammas(stream, shape):
    draws = np.empty(10**6)
    gammas(stream, shape, draws)
    law = stats.gamma(shape) if shape < 1e9 else stats.norm(shape, shape**0.5)
    below = levels(len(draws))
    assert p_value(draws, law.ppf(below), below) > 1e-4


@pytest.mark.parametrize("shape", [5e-324, 1e-6, 1.0, np.inf])
@pytest.mark.parametrize("coin", [2.0**-53, 1 - 2.0**-53])
def test_a_normal_deviate_of_exactly_zero_gives_the_inverse_gaussians_mean(shape, coin):
    assert inverse_gaussian(shape, 0.0, coin) == 1
