"""What is known about PG(h, z), in arbitrary precision and without the package's code."""

import itertools

import mpmath


def log_laplace(t, h, z):
    """Return log E exp(−tω)."""
    half = mpmath.mpf(z) / 2
    shifted = mpmath.sqrt(half**2 + mpmath.mpf(t) / 2)
    return h * mpmath.log(mpmath.cosh(half) / mpmath.re(mpmath.cosh(shifted)))


def cumulants(h, z):
    """Return the first six cumulants."""
    with mpmath.workdps(60):
        slopes = list(mpmath.diffs(lambda t: log_laplace(-t, h, z), 0, 6))
    return [float(slope) for slope in slopes[1:]]


def density(x, h, z):
    """Sum the alternating series (Polson, Scott and Windle 2013), with digits for it to cancel."""
    with mpmath.workdps(int(60 + 3 * x + h / 2)):
        x, h, z = map(mpmath.mpf, (x, h, z))
        weight, total = 1, 0
        for n in itertools.count():
            term = weight * (2 * n + h) * mpmath.exp(-((2 * n + h) ** 2) / (8 * x))
            total += term
            if n * n > x * h + 9 and abs(term) < 1e-30 * abs(total):
                break
            weight *= -(n + h) / (n + 1)
        tilting = (2 * mpmath.cosh(z / 2)) ** h * mpmath.exp(-z * z * x / 2)
        return float(total * tilting / mpmath.sqrt(8 * mpmath.pi * x**3))


def jump_rate(x):
    with mpmath.workdps(int(50 + x)):
        x = mpmath.mpf(x)
        theta = 1 + 2 * sum(
            (-1) ** n * mpmath.exp(-2 * n * n / x) for n in range(1, 40 + int(2 * x))
        )
        return float((theta * mpmath.exp(mpmath.pi**2 * x / 8) - 1) / x)
