import numpy as np
import pytest

from pymc_polyagamma import polyagamma_mean, polyagamma_pdf, polyagamma_var
from tests.core.variates import closed_forms


@pytest.mark.parametrize("z", [0, 1e-300, 1e-9, 0.01, 0.999, -1.001, 5, -178, 1500, 1e14])
def test_mean_and_variance(z):
    mean, variance, *_ = closed_forms.cumulants(2.7, z)
    assert polyagamma_mean(2.7, z) == pytest.approx(mean, rel=1e-15, abs=0)
    assert polyagamma_var(2.7, z) == pytest.approx(variance, rel=1e-14, abs=0)


def test_moments_broadcast_and_do_not_overflow():
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        h, z = [[0], [1e300]], [0, 1e110, np.finfo(float).max]
        np.testing.assert_allclose(polyagamma_mean(h, z)[1], [2.5e299, 5e189, 2.78134e-9], 1e-5)
        np.testing.assert_allclose(polyagamma_var(h, z), [[0, 0, 0], [1e300 / 24, 5e-31, 0]])


@pytest.mark.parametrize("z", [0, -3, 40, 1e4])
@pytest.mark.parametrize("h", [1e-8, 1e-3, 0.5, 0.99, 1, 2.7, 60, 300])
def test_the_density_is_as_accurate_as_stated_in_both_tails(h, z):
    bulk = polyagamma_mean(h, z) + polyagamma_var(h, z) ** 0.5 * np.array([-20, -3, 0, 1, 20])
    x = np.r_[np.geomspace(h * h / 5000, h / 2 + 100, 12), bulk[bulk > 0]]
    expected = [closed_forms.density(point, h, z) for point in x]
    accuracy = 1e-11 + 1e-14 * h * max(1, abs(z))
    np.testing.assert_allclose(polyagamma_pdf(x, h, z), expected, rtol=accuracy, atol=1e-300)


@pytest.mark.parametrize(("h", "z"), [(1e8, 0), (1e8, 1), (1e6, 100), (1, 1e8), (1e-8, 1e16)])
def test_the_density_at_the_end_of_its_range(h, z):
    # There the Edgeworth series, to the order 1/(h·max(1, z)), is good to 1e-9.
    mean, variance, third, fourth, *_ = closed_forms.cumulants(h, z)
    skew, kurtosis, u = third / variance**1.5, fourth / variance**2, np.linspace(-4, 4, 17)
    hermite = np.polynomial.HermiteE([1, 0, 0, skew / 6, kurtosis / 24, 0, skew**2 / 72])
    expected = hermite(u) * np.exp(-u * u / 2) / np.sqrt(2 * np.pi * variance)
    np.testing.assert_allclose(polyagamma_pdf(mean + u * variance**0.5, h, z), expected, rtol=1e-6)


@pytest.mark.parametrize(("h", "z"), [(1e-8, 0), (1e-8, 1e16), (1, 0), (30, 700), (1e8, 1)])
def test_the_density_is_finite_everywhere_and_zero_far_out(h, z):
    x = np.r_[-np.inf, -1, 0, 5e-324, np.geomspace(1e-30, 1e10, 2000), 1e308, np.inf]
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        density = polyagamma_pdf(x, h, z)
    assert (np.isfinite(density) & (density >= 0)).all()
    assert not density[[0, 1, 2, 3, -2, -1]].any()


def test_scalars_give_floats_and_arrays_broadcast():
    for value in polyagamma_pdf(0.2), polyagamma_pdf(-1), polyagamma_mean(), polyagamma_var():
        assert isinstance(value, float)
    table = polyagamma_pdf([[0.1], [0.2]], [1, 2, 3], 1.5)
    assert table[1, 2] == pytest.approx(polyagamma_pdf(0.2, 3, 1.5), rel=1e-13)


@pytest.mark.parametrize(("h", "z"), [(0, 0), (1e-9, 0), (2e8, 0), (1, 1e9), (1e300, 1e300)])
def test_the_density_says_when_it_is_out_of_range(h, z):
    with pytest.raises(ValueError, match="for the density to be accurate"):
        polyagamma_pdf(0.1, h, z)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match=r"x\[1\] is nan"):
        polyagamma_pdf([1, np.nan])
    with pytest.raises(ValueError, match="h must be"):
        polyagamma_mean(-1)
    with pytest.raises(ValueError, match="z must be"):
        polyagamma_var(1, np.nan)
