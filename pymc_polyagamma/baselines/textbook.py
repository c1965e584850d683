"""The Pólya-Gamma Gibbs sampler as published, in NumPy, for reading and for checking fast code.

The notation follows Polson, Scott and Windle (2013), "Bayesian inference for logistic models using
Pólya-Gamma latent variables", sections 3 and 4: PG(1, z) is J*(1, c) / 4, with c = |z| / 2.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import expit, log_ndtr, ndtr, ndtri

from pymc_polyagamma.core.arrays import Vector, covariance_root

Seed = int | np.random.Generator | None

# Where the proposal changes from an inverse Gaussian to an exponential: t in the paper.
_CUT = 0.64
# Every rejection loop below accepts more than 4 proposals in 10.
_MAX_ROUNDS = 200


def devroye(z: ArrayLike, *, random_state: Seed = None, return_rejections: bool = False) -> Any:
    """Draw PG(1, z) exactly, by Devroye's alternating-series method.

    Parameters
    ----------
    z : array_like
        The tilts, one for each draw.
    random_state : int or numpy.random.Generator, optional
    return_rejections : bool
        Also return the number of proposals that the series rejected.

    Returns
    -------
    draws : numpy.ndarray
        Shaped like `z`.
    rejections : int
        Only with `return_rejections`.
    """
    rng = np.random.default_rng(random_state)
    z = _finite("z", z)
    draws, rejections = _until_accepted(_try_jacobi, np.abs(z).ravel() / 2, rng)
    draws = draws.reshape(z.shape) / 4
    return (draws, rejections) if return_rejections else draws


def _try_jacobi(c: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    rate = np.pi**2 / 8 + c**2 / 2
    log_right_mass = np.log(np.pi / (2 * rate)) - rate * _CUT
    log_left_mass = np.log(2) + np.logaddexp(
        log_ndtr((c * _CUT - 1) / _CUT**0.5) - c, log_ndtr(-(c * _CUT + 1) / _CUT**0.5) + c
    )
    left = rng.random(len(c)) < expit(log_left_mass - log_right_mass)
    x = _CUT + rng.standard_exponential(len(c)) / rate
    x[left], _ = _until_accepted(_try_truncated_inverse_gaussian, c[left], rng)
    return x, _is_under_series(x, rng.random(len(c)))


def _try_truncated_inverse_gaussian(
    c: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Propose from the inverse Gaussian with mean 1/c and shape 1, on (0, t)."""
    # Where the mean is beyond the cut, tilt the limit at c = 0, which is 1 / N(0, 1)².
    x = ndtri((1 - rng.random(len(c))) * ndtr(-(_CUT**-0.5))) ** -2
    accepted = rng.standard_exponential(len(c)) > c**2 * x / 2
    near = c > 1 / _CUT
    x[near] = rng.wald(1 / c[near], 1)
    accepted[near] = x[near] < _CUT
    return x, accepted


def _is_under_series(x: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Compare with Σ (−1)ⁿ aₙ(x) / a₀(x), whose partial sums bracket it ever more tightly."""
    decay = np.where(x <= _CUT, 2 / x, np.pi**2 * x / 2)
    partial_sum, step, n = np.ones(len(x)), np.ones(len(x)), 0
    # The terms underflow to zero by n = 16, which ends the loop.
    while np.any(np.abs(uniform - partial_sum) < step):
        n += 1
        step = (2 * n + 1) * np.exp(-n * (n + 1) * decay)
        partial_sum += (-1) ** n * step
    return uniform < partial_sum


def _until_accepted(
    attempt: Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]],
    c: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int]:
    draws, pending, rejections = np.empty(len(c)), np.arange(len(c)), 0
    for _ in range(_MAX_ROUNDS):
        draws[pending], accepted = attempt(c[pending], rng)
        pending = pending[~accepted]
        rejections += len(pending)
        if not len(pending):
            return draws, rejections
    raise FloatingPointError(f"No proposal was accepted for |z| = {2 * c[pending[0]]:g}.")


def truncated_sum(z: ArrayLike, terms: int = 100, *, random_state: Seed = None) -> np.ndarray:
    """Approximate PG(1, z) by the first terms of its defining series.

    The series is ``Σ g_k / (2π²(k − ½)² + z²/2)``, with independent Gamma(1, 1) variables g_k. Cut
    short, it is too small, and more so as ``|z|`` grows.

    Parameters
    ----------
    z : array_like
        The tilts, one for each draw.
    terms : int
        How many terms to keep.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    numpy.ndarray
        Shaped like `z`.
    """
    if terms < 1:
        raise ValueError(f"terms must be at least 1, not {terms}.")
    rng = np.random.default_rng(random_state)
    tilt = _finite("z", z) ** 2 / 2
    total = np.zeros(tilt.shape)
    for k in range(1, terms + 1):
        total += rng.standard_exponential(tilt.shape) / (2 * np.pi**2 * (k - 0.5) ** 2 + tilt)
    return total


def gibbs(
    x: ArrayLike,
    y: ArrayLike,
    prior_mean: ArrayLike,
    prior_covariance: ArrayLike,
    *,
    sampler: Callable[..., np.ndarray] = devroye,
    random_state: Seed = None,
) -> Iterator[tuple[Vector, Vector]]:
    """Run the Gibbs sampler for logistic regression, for as long as it is iterated.

    Parameters
    ----------
    x : array_like, shape (n, p)
        The design, with a column of ones if there is an intercept.
    y : array_like, shape (n,)
        Outcomes, 0 or 1.
    prior_mean, prior_covariance : array_like, shapes (p,) and (p, p)
        The prior N(b, B). The chain starts at b.
    sampler : callable
        ``sampler(z, random_state=rng)`` draws PG(1, z): `devroye` or `truncated_sum`.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    iterator of (numpy.ndarray, numpy.ndarray)
        Draws of (β, ω), without end: take some with `itertools.islice`.
    """
    x, y = _finite("x", x), _finite("y", y)
    mean = _finite("prior_mean", prior_mean)
    covariance = _finite("prior_covariance", prior_covariance)
    shapes = (y.shape, mean.shape, covariance.shape)
    if x.ndim != 2 or shapes != (x.shape[:1], x.shape[1:], x.shape[1:] * 2):
        raise ValueError(
            "x, y, prior_mean and prior_covariance need the shapes (n, p), (n,), (p,) and (p, p), "
            f"but have {x.shape}, {y.shape}, {mean.shape} and {covariance.shape}."
        )
    if not np.isin(y, (0, 1)).all():
        raise ValueError(f"y must be 0 or 1, but holds {np.unique(y)[:5]}.")
    root = covariance_root("prior_covariance", covariance, len(mean))
    precision = cho_solve((root, True), np.eye(len(mean)))
    linear_term, rng = x.T @ (y - 0.5) + precision @ mean, np.random.default_rng(random_state)

    def sweeps(beta: Vector) -> Iterator[tuple[Vector, Vector]]:
        while True:
            omega = sampler(x @ beta, random_state=rng)
            # β | ω is Gaussian, with precision XᵀΩX + B⁻¹ = LLᵀ.
            lower = np.linalg.cholesky((x.T * omega) @ x + precision)
            whitened = solve_triangular(lower, linear_term, lower=True)
            beta = solve_triangular(lower.T, whitened + rng.standard_normal(len(beta)))
            yield beta, omega

    return sweeps(mean)  # An inner generator, so that bad arguments are refused at once.


def _finite(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return array
