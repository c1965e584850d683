"""Every inequality that the samplers' exactness rests on."""

import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from pymc_polyagamma.core.compiled.jit import cached
from pymc_polyagamma.core.variates import general, unit
from pymc_polyagamma.core.variates.general import jump_rate
from pymc_polyagamma.core.variates.peeled_terms import FITS, GROWTH
from pymc_polyagamma.core.variates.stream import SMALLEST_HAT_MEAN, log_poisson, poisson_hat
from tests.core.variates import closed_forms

TILTS = unit.TILT_STEP * np.arange(unit.TILTS)[:, None]


def left_series(x):
    return sum((-1) ** n * (2 * n + 1) * np.exp(-n * (n + 1) / (2 * x)) for n in range(25))


def height(x):
    """The density of PG(1, tilt) over cosh(tilt/2), for x under 2."""
    return left_series(x) / np.sqrt(2 * np.pi * x**3) * np.exp(-1 / (8 * x) - TILTS**2 * x / 2)


class TestZiggurats:
    """The density is log-concave, so its values at the edges settle each claim."""

    @pytest.fixture(autouse=True)
    def unpack(self):
        edges, self.floors = unit.ziggurats()
        self.start, self.width, self.core_start, self.core_width = (
            ((edges >> shift) & 0xFFFF) * unit.EDGE_STEP for shift in (0, 16, 32, 48)
        )

    def test_layers_have_equal_areas(self):
        areas = np.diff(self.floors) * np.cosh(TILTS / 2) * self.width
        np.testing.assert_allclose(areas, unit.AREA, rtol=1e-12)

    def test_nothing_beside_a_layer_reaches_its_floor(self):
        for edge, outwards in (self.start, 1 - 1e-6), (self.start + self.width, 1 + 1e-6):
            at_edge = height(edge[:, 1:])
            assert (at_edge < self.floors[:, 1:-1]).all()
            assert (height(edge[:, 1:] * outwards) < at_edge).all()

    def test_cores_lie_under_the_density(self):
        used = self.core_width > 0
        assert used.mean() > 0.98
        for edge in self.core_start, self.core_start + self.core_width:
            assert (height(edge) > self.floors[:, 1:])[used].all()

    def test_the_stack_reaches_the_mode(self):
        # The top layer holds the mode, so a fine grid across it finds the peak.
        x = self.start[:, -1:] + self.width[:, -1:] * np.linspace(0, 1, 200)
        assert (height(x).max(axis=1) * 1.0001 < self.floors[:, -1]).all()

    def test_the_base_covers_both_tails(self):
        rate = (np.pi**2 + TILTS[:, 0] ** 2) / 2
        tail_start = self.width[:, 0] - 1 / rate
        assert (self.start[:, 0] == 0).all()
        assert (self.floors[:, 0] == 0).all()
        assert (self.core_start[:, 0] + self.core_width[:, 0] <= tail_start).all()
        assert (2 * np.pi * np.exp(-rate * tail_start) < self.floors[:, 1]).all()
        x = np.geomspace(0.01, 0.5, 100)
        assert (height(x) < 2 * np.pi * np.exp(-rate[:, None] * x)).all()


def test_the_squeeze_beyond_the_tables():
    # The series alternates with falling terms here, so it exceeds its first two, which fall in x.
    assert 1 - 3 * math.exp(-1 / unit._SURE_X) > unit._SURE_SERIES
    assert (left_series(np.geomspace(1e-3, 5, 1000)) <= 1).all()


@cached
def fill_densities(x, tilt, out):
    for index in range(len(x)):
        out[index] = unit._density(x[index], tilt)


@pytest.mark.parametrize("tilt", [0.0, 2.0, 15.875])
def test_the_unit_density_is_good_to_rounding(tilt):
    x = np.r_[np.geomspace(0.003, 4, 30), 0.15915, 0.15916]
    found = np.empty_like(x)
    fill_densities(x, tilt, found)
    expected = [closed_forms.density(point, 1, tilt) for point in x]
    np.testing.assert_allclose(found * np.cosh(tilt / 2), expected, rtol=2e-13)


@cached
def fill_rates(x, out):
    for index in range(len(x)):
        out[index] = jump_rate(x[index])


def rates(x):
    found = np.empty_like(x)
    fill_rates(x, found)
    return found


def test_the_jump_rate_is_good_to_rounding():
    x = np.r_[np.geomspace(1e-15, 50, 60), np.linspace(0.4, 0.6, 21), 0.499999]
    np.testing.assert_allclose(rates(x), [closed_forms.jump_rate(at) for at in x], rtol=3e-15)


@pytest.mark.parametrize(("z", "t"), [(0, 0.1), (0, 30), (3, 2), (25, 400)])
def test_inverse_gaussian_and_jumps_have_the_right_laplace_transform(z, t):
    g = math.hypot(math.pi, z) / 2

    def integrand(root):
        x = root * root
        return -math.expm1(-t * x / 4) * rates(np.array([x]))[0] * math.exp(-g * g * x / 2)

    of_jumps = integrate.quad(integrand, 0, 12 / g, epsabs=1e-14)[0] * math.sqrt(2 / math.pi)
    of_inverse_gaussian = math.sqrt(g * g + t / 2) - g
    expected = -float(closed_forms.log_laplace(t, 1, z))
    assert of_inverse_gaussian + of_jumps == pytest.approx(expected, rel=1e-11)


SMALLEST, LARGEST, STEP, ROUNDING = 1e-14, 1e3, 5e-4, 1e-13


def enclose(terms):
    """Return cells' left ends, and bounds on r − Σ terms over each whole cell, for all x > 0.

    In t = log x, a function strays from its chord by at most step²/8 times its second derivative.
    Second differences give that, to within 5/24·step² times the fourth derivative, which Cauchy's
    estimate bounds from the function's size on the strip |Im t| ≤ ½. There |r| < 4: for |x| ≤ 1 by
    the triangle inequality on θ's series, and for |x| ≥ 1 on Jacobi's form of it.
    """
    log_a, s, m = np.reshape(terms, (-1, 3)).T[:, :, None]
    x = np.exp(np.arange(math.log(SMALLEST) - STEP, math.log(LARGEST) + 3 * STEP, STEP))
    values = np.exp(log_a + s * np.log(x) - m * x)
    gap = rates(x) - values.sum(axis=0)
    size = 4 + (np.exp(log_a - s) * (s / (m * math.cos(0.5))) ** s).sum()
    bend = np.abs(np.diff(gap, 2))
    slack = np.maximum(bend[:-1], bend[1:]) / 8 + 5 / 192 * STEP**4 * 384 * size + ROUNDING
    low = np.minimum(gap[1:-2], gap[2:-1]) - slack
    high = np.maximum(gap[1:-2], gap[2:-1]) + slack

    # Below the grid, r and terms with s = 0 move by less than ROUNDING, and the others only fall.
    assert (s >= 0).all()
    assert ((s > m * SMALLEST) | ((s == 0) & (np.exp(log_a) * m < 1))).all()
    first = low[0] - 2 * ROUNDING, high[0] + values[s[:, 0] > 0, 1].sum() + 2 * ROUNDING
    # Above it, 2/√x < r < 1, while each term times √x falls.
    assert (m * LARGEST > s + 0.5).all()
    assert values[:, -2].sum() * math.sqrt(x[-2]) < 2
    return np.r_[0, x[1:-1]], np.r_[first[0], low, 0], np.r_[first[1], high, 1]


def test_the_jump_rate_keeps_between_its_floor_and_ceiling():
    x, low, high = enclose([])
    assert low.min() >= 0
    assert high.max() < general.RATE_CEILING
    assert low[x <= general.FLOOR_END].min() > general.RATE_FLOOR


@pytest.mark.parametrize(("ceiling", "terms"), FITS.items(), ids=list(map(str, FITS)))
def test_peeled_terms_lie_just_under_the_jump_rate(ceiling, terms):
    x, low, high = enclose(terms)
    assert 0 < GROWTH < math.pi**2 / 8
    assert low.min() >= 0
    assert (high * np.exp(-GROWTH * x)).max() < ceiling


def test_the_enclosure_notices_terms_that_are_slightly_too_large():
    ceiling, terms = min(FITS.items())
    assert enclose(np.array(terms) + np.array([0.1 * ceiling, 0, 0]))[1].min() < 0


def test_the_poisson_hat_and_squeeze():
    for mean in np.r_[np.arange(SMALLEST_HAT_MEAN, 100, 0.07), np.geomspace(100, 1e12, 300)]:
        a, b, hat, sure = poisson_hat(mean)
        centre = mean + 0.43
        counts = np.unique(np.floor(centre + np.linspace(-12, 12, 301) * mean**0.5).clip(0))
        # Solve for the sampler's `edge` at both ends of the interval that gives each count.
        distance = np.abs([counts - centre, counts + 1 - centre])
        linear = 2 * a + b / 2 + distance
        edges = 0.5 - distance / (linear + np.sqrt(linear**2 - 2 * b * distance))
        inner = np.where(counts == np.floor(centre), 0.5, edges.max(axis=0))
        mass = np.exp([log_poisson(count, mean) for count in counts])
        assert (mass * (a / edges.min(axis=0) ** 2 + b)).max() < 0.998 * hat
        assert (mass * (a / inner**2 + b))[inner >= 0.07].min() > 1.002 * hat * sure
        assert centre - (2 * a / 0.07 + b) * 0.43 >= 0


@pytest.mark.parametrize("mean", [10, 39.5, 1e3, 1e8, 1e12])
def test_the_poisson_mass_does_not_cancel(mean):
    for count in np.floor(mean + np.array([-3, -0.1, 0.2, 6]) * mean**0.5):
        with mpmath.workdps(40):
            expected = count * mpmath.log(mean) - mean - mpmath.loggamma(count + 1)
        tolerance = 1e-13 + 1e-15 * abs(count - mean)
        assert log_poisson(count, mean) == pytest.approx(float(expected), abs=tolerance, rel=0)
    assert log_poisson(0.0, mean) == stats.poisson.logpmf(0, mean)


def test_the_gamma_hat_and_squeeze():
    x = np.linspace(-2.4, 2.4, 4000)
    for d in np.geomspace(2 / 3, 1e6, 60):
        t = x / math.sqrt(9 * d)
        chance = np.exp(x * x / 2 + d * (3 * np.log1p(t) - t * (3 + t * (3 + t))))
        assert (chance < 1 + 1e-12).all()
        assert (chance > 1 - 0.0331 * x**4 - 1e-12).all()
