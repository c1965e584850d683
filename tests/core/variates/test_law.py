"""The draws follow PG(h, z)."""

import mpmath
import numpy as np
import pytest
from scipy import integrate

from pymc_polyagamma import polyagamma_mean, polyagamma_pdf, polyagamma_var, random_polyagamma
from tests.core.variates import closed_forms
from tests.core.variates.goodness import levels, p_value

STANDARD_ERRORS = 4.5


def check_closed_forms(draws, h, z):
    """Compare three moments and the Laplace transform, each in its exact standard error."""
    mean, variance, *higher = closed_forms.cumulants(h, z)
    sd = variance**0.5
    k3, k4, _, k6 = (cumulant / sd**order for order, cumulant in enumerate(higher, 3))
    scaled = (draws - mean) / sd
    t = 1 / min(sd, mean)
    with mpmath.workdps(60):
        once, twice = (
            float(mpmath.exp(closed_forms.log_laplace(s, h, z) + mpmath.mpf(s) * mean))
            for s in (t, 2 * t)
        )
    checks = {
        "mean": (scaled, 0, 1),
        "variance": (scaled * scaled, 1, k4 + 2),
        "skew": (scaled * scaled * scaled, k3, k6 + 15 * k4 + 9 * k3**2 + 15),
        "Laplace transform": (np.exp(-t * (draws - mean)), once, twice - once**2),
    }
    for name, (values, expected, spread) in checks.items():
        assert abs(values.mean() - expected) < STANDARD_ERRORS * (spread / len(draws)) ** 0.5, name


@pytest.mark.parametrize("z", [0, -1.3, 7.1, 15.99, 16, 300, 1e4])
@pytest.mark.parametrize("h", [1e-3, 0.4, 1, 2.7, 12, 31.5, 32, 60, 900, 2e4, 3e5, 1e6])
def test_moments_and_laplace_transform(h, z):
    size = 1_000_000 if h <= 1 else 100_000
    seed = [int(1000 * h), int(100 * abs(z))]
    check_closed_forms(random_polyagamma(h, z, size=size, random_state=seed), h, z)


@pytest.mark.parametrize(
    ("h", "z", "size"),
    [
        (2.7, 0, 10**6),
        *((1, z, 10**5) for z in (178, 200, -200, 1e3, 1e14)),
        *((60, z, 10**6) for z in (1e-9, 40, 800)),
        (3e7, 1, 50_000),
        (1e9, 0, 50_000),
        (1e9, 1e4, 50_000),
        (1e12, 3, 200),
        (1e12, 1e6, 50_000),
    ],
)
def test_awkward_parameters(h, z, size):
    check_closed_forms(random_polyagamma(h, z, size=size, random_state=2), h, z)


def quantiles(h, z, below):
    """Return points near the given quantiles, and the probability under each, from the density."""
    mean, sd = polyagamma_mean(h, z), polyagamma_var(h, z) ** 0.5
    low, high = max(mean - 9 * sd, min(h * h, mean) / 500), mean + 30 * sd + 40 / (5 + z * z / 2)
    log_x = np.linspace(np.log(low), np.log(high), 3001)
    x = np.exp(log_x)
    cdf = integrate.cumulative_simpson(x * polyagamma_pdf(x, h, z), x=log_x, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-8)
    places = np.unique(cdf.searchsorted(below))
    return x[places], cdf[places]


@pytest.mark.parametrize(
    ("h", "z", "size"),
    [
        # Both ends of a rung of the tables, and both sides of their limit.
        *((1, z, 10**7) for z in (0, 0.124, 2.5, 7.124, 15.999, 16)),
        *((h, z, 10**6) for h in (1e-6, 0.05, 0.9, 3, 7.3, 33, 400) for z in (0.3, 20)),
    ],
)
def test_goodness_of_fit_with_tails(h, z, size):
    draws = random_polyagamma(h, z, size=size, random_state=3)
    assert p_value(draws, *quantiles(h, z, levels(size))) > 1e-4


def test_the_goodness_of_fit_notices_an_uncorrected_tilt():
    draws = random_polyagamma(1, 7.1, size=10**7, random_state=3)
    assert p_value(draws, *quantiles(1, 7.124, levels(len(draws)))) < 1e-10


def test_mixed_rows_each_get_their_own_independent_draw():
    h = np.array([1, 0.3, 31, 0, 2, 9.5, 1, 500, 8, 1, 40])
    z = np.array([0, 2, -1, 5, 30, 4, 500, 1, 9, -3, 100])
    draws = random_polyagamma(h, z, size=(100_000, len(h)), random_state=4)
    assert (draws[:, h == 0] == 0).all()
    for column in np.flatnonzero(h):
        check_closed_forms(draws[:, column], h[column], z[column])
    correlations = np.corrcoef(draws[:, h > 0].T)[np.triu_indices((h > 0).sum(), 1)]
    assert np.abs(correlations).max() < STANDARD_ERRORS / len(draws) ** 0.5


@pytest.mark.parametrize("h", [1, 0.5])
def test_draws_are_uncorrelated_across_lanes_and_tiles(h):
    draws = random_polyagamma(h, 3.1, size=10**6, random_state=5)
    for lag in 1, 2, 8, 64, 256:
        assert abs(np.corrcoef(draws[lag:], draws[:-lag])[0, 1]) < STANDARD_ERRORS / 1000


def test_extreme_parameters_give_finite_draws():
    h = np.array([5e-324, 1e-300, 1e-20, 1, 2.5, 1e9])[:, None]
    z = np.array([0, 5e-324, 1e-200, 1e100, 1e150, 1e200, -np.finfo(float).max])
    draws = random_polyagamma(h, z, size=(100, 6, 7), random_state=6)
    assert (np.isfinite(draws) & (draws >= 0)).all()
    np.testing.assert_allclose(draws[:, 3:, 3:] / polyagamma_mean(h[3:], z[3:]), 1, rtol=1e-12)
    singles = random_polyagamma(1, z[3:], random_state=6)
    np.testing.assert_allclose(singles, 0.5 / np.abs(z[3:]), rtol=1e-12)
