from functools import partial
from itertools import islice

import numpy as np
import pytest
from scipy import stats

from pymc_polyagamma import random_polyagamma
from pymc_polyagamma.baselines import devroye, gibbs, truncated_sum
from tests.baselines import reference
from tests.baselines.reference import PRIOR_COVARIANCE, PRIOR_MEAN, X, Y, assert_mean

TILTS = [0, 1.0, -3.0, 3.2, 12, 200, 1e6]


@pytest.mark.parametrize("z", TILTS)
def test_devroye_has_the_laplace_transform_of_its_distribution(z):
    draws = devroye(np.full(100_000, z), random_state=1)
    for rate in np.array([1, 8]) * max(abs(z), 2):
        a, b = abs(z) / 2, np.sqrt(z**2 / 4 + rate / 2)
        assert_mean(np.exp(-rate * draws), np.exp(np.logaddexp(a, -a) - np.logaddexp(b, -b)))


@pytest.mark.parametrize("z", TILTS)
def test_devroye_and_the_fast_kernel_agree(z):
    tilts = np.full(50_000, z)
    fast = random_polyagamma(1, tilts, random_state=2)
    assert stats.ks_2samp(devroye(tilts, random_state=3), fast).pvalue > 1e-3


def test_devroye_rejects_as_often_as_published():
    # Polson, Scott and Windle: the acceptance is least, 0.99919, at c = 1.378.
    _, rejections = devroye(np.full(500_000, 2 * 1.378), random_state=4, return_rejections=True)
    expected = 500_000 * (1 / 0.99919 - 1)
    assert abs(rejections - expected) < 4 * expected**0.5


def test_the_truncated_sum_has_the_mean_of_its_terms():
    assert_mean(truncated_sum(np.zeros(40_000), 2, random_state=5), (2 + 2 / 9) / np.pi**2)
    assert_mean(truncated_sum(np.full(10_000, 2), 500, random_state=5), np.tanh(1) / 4)


@pytest.mark.parametrize("sampler", [devroye, truncated_sum])
def test_shapes_are_kept_and_bad_tilts_refused(sampler):
    for shape in [(), (0,), (2, 3)]:
        assert sampler(np.ones(shape), random_state=0).shape == shape
    with pytest.raises(ValueError, match="z holds NaN"):
        sampler([1, np.nan])


@pytest.mark.parametrize("sampler", [devroye, partial(truncated_sum, terms=50)])
def test_gibbs_finds_the_posterior(sampler):
    chain = gibbs(X, Y, PRIOR_MEAN, PRIOR_COVARIANCE, sampler=sampler, random_state=6)
    beta, omega = map(np.array, zip(*islice(chain, 20, 2020), strict=True))
    reference.assert_is_posterior(beta)
    assert omega.shape == (2000, len(X))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y + 1, PRIOR_MEAN, PRIOR_COVARIANCE), "0 or 1"),
        ((X, Y[1:], PRIOR_MEAN, PRIOR_COVARIANCE), "shapes"),
        ((X, Y, PRIOR_MEAN, -PRIOR_COVARIANCE), "positive definite"),
    ],
)
def test_gibbs_refuses_bad_input_before_it_is_iterated(arguments, message):
    with pytest.raises(ValueError, match=message):
        gibbs(*arguments)
