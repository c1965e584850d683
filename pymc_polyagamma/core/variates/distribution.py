"""The Pólya-Gamma distribution on NumPy arrays: draws, mean, variance and density."""

import math
import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyagamma.core.arrays import Vector, Words
from pymc_polyagamma.core.compiled.jit import cached
from pymc_polyagamma.core.variates.general import MAX_SHAPE, fill_general, general_workspace
from pymc_polyagamma.core.variates.stream import new_stream
from pymc_polyagamma.core.variates.unit import TILE, fill_unit

# Python regains control after each block, so that Ctrl-C works. Draws above this h are slow.
_BLOCK, _SLOW_SHAPE = 128 * TILE, 1e9
_thread = threading.local()
# The range of the density. Its logarithm is a difference of terms as large as h·max(1, |z|).
_SMALLEST_SHAPE, _LARGEST_TERM = 1e-8, 1e8

# The trapezoid rule, in units in which the integrand falls like exp(−t²). With poles at least
# `_CLEARANCE` away, its error is about exp(−2π·_CLEARANCE/_STEP).
_STEP, _NODES, _CLEARANCE = 0.2, 36, 1.5
# (sinh z − z)/z³ as a polynomial in z², highest power first.
_SINH_SERIES = [1 / math.factorial(n) for n in range(19, 2, -2)]


def require(name: str, values: np.ndarray, valid: np.ndarray, rule: str) -> None:
    """Raise a `ValueError` that shows the first of `values` that is not `valid`."""
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0].tolist())
        label = f"{name}{list(index)}" if index else name
        raise ValueError(f"{name} must be {rule}, but {label} is {values[index]}.")


def as_reals(name: str, values: ArrayLike) -> np.ndarray:
    """Return `values` as float64, refusing what a plain conversion would silently alter."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill or drop them first.")
    array = np.asarray(values)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from error


def parameters(h: ArrayLike, z: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters of a Pólya-Gamma law as checked float64 arrays."""
    shapes, tilts = as_reals("h", h), as_reals("z", z)
    require("h", shapes, np.isfinite(shapes) & (shapes >= 0), "finite and at least 0")
    require("z", tilts, np.isfinite(tilts), "finite")
    return shapes, tilts


@cached
def _unit_tiles(stream: Words, workspace: Vector, z: Vector, out: Vector) -> None:
    for start in range(0, len(z), TILE):
        fill_unit(stream, workspace, z[start : start + TILE], out[start : start + TILE])


@cached
def _general_tiles(stream: Words, workspace: Vector, h: Vector, z: Vector, out: Vector) -> None:
    for start in range(0, len(z), TILE):
        stop = start + TILE
        fill_general(stream, workspace, h[start:stop], z[start:stop], out[start:stop])


def _fill(stream: Words, h: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    """Draw into `out` a block at a time, through buffers that stay in the processor's cache."""
    if not hasattr(_thread, "workspace"):
        _thread.workspace = general_workspace()
    single = bool((h == 1).all())
    block = TILE if (h > _SLOW_SHAPE).any() else _BLOCK
    shapes, tilts = (np.broadcast_to(given, out.shape).reshape(-1) for given in (h, z))
    # Copies spare numba a compilation for each kind of array.
    buffers = np.empty((3, min(block, out.size)))
    flat = out.reshape(-1)
    for start in range(0, out.size, block):
        part = slice(start, start + block)
        h_part, z_part, draws = (buffer[: out.size - start] for buffer in buffers)
        z_part[:] = tilts[part]
        if single:
            _unit_tiles(stream, _thread.workspace, z_part, draws)
        else:
            h_part[:] = shapes[part]
            _general_tiles(stream, _thread.workspace, h_part, z_part, draws)
        flat[part] = draws


def _result_shape(
    h: np.ndarray, z: np.ndarray, size: int | Sequence[int] | None, out: np.ndarray | None
) -> tuple[int, ...]:
    shape = None if size is None else np.broadcast_shapes(size)
    if out is not None:
        if not isinstance(out, np.ndarray) or out.dtype != np.float64:
            raise TypeError("out must be a NumPy array of float64.")
        if not out.flags.writeable:
            raise ValueError("out is read-only.")
        if shape not in (None, out.shape):
            raise ValueError(f"size is {shape}, but out has shape {out.shape}.")
        shape = out.shape
    shapes = f"h of shape {h.shape} and z of shape {z.shape}"
    try:
        joint = np.broadcast_shapes(h.shape, z.shape, shape or ())
    except ValueError:
        joint = None
    if joint is None or shape not in (None, joint):
        goal = "together" if shape is None else f"to the shape {shape}"
        raise ValueError(f"{shapes} cannot be broadcast {goal}.")
    return joint


def random_polyagamma(
    h: ArrayLike = 1,
    z: ArrayLike = 0,
    *,
    size: int | Sequence[int] | None = None,
    out: np.ndarray | None = None,
    random_state: int | np.random.SeedSequence | np.random.Generator | None = None,
) -> np.ndarray | float:
    """Draw exactly from the Pólya-Gamma distribution PG(h, z).

    Parameters
    ----------
    h : array_like, default 1
        The shape: any real number from 0 to 1e12. A shape of 0 gives exactly 0.
    z : array_like, default 0
        The tilt: any finite number.
    size : int or tuple of int, optional
        The shape of the result. By default, that of `out`, or else of `h` and `z` broadcast
        together.
    out : ndarray of float64, optional
        An array to fill and return.
    random_state : int, SeedSequence or Generator, optional
        A seed, or a generator, which is advanced. By default, fresh entropy.

    Returns
    -------
    ndarray or float
        The draws; a float if `h` and `z` are scalars and neither `size` nor `out` is given.

    Raises
    ------
    ValueError
        If `h` or `z` is outside its range, or the shapes disagree. Nothing is drawn or written.

    Examples
    --------
    >>> random_polyagamma(2.7, [0.0, 1.0, 5.0], size=(1000, 3), random_state=1).shape
    (1000, 3)
    """
    shapes, tilts = parameters(h, z)
    require("h", shapes, shapes <= MAX_SHAPE, f"at most {MAX_SHAPE:g}")
    shape = _result_shape(shapes, tilts, size, out)
    stream = new_stream(np.random.default_rng(random_state))
    direct = (
        out is not None
        and out.flags.c_contiguous
        and not any(np.may_share_memory(out, given) for given in (shapes, tilts))
    )
    draws = np.asarray(out) if direct else np.empty(shape)
    _fill(stream, shapes, tilts, draws)
    if out is None:
        return float(draws) if size is None and not shape else draws
    if not direct:
        out[...] = draws
    return out


def polyagamma_mean(h: ArrayLike = 1, z: ArrayLike = 0) -> np.ndarray | float:
    """Return the mean of PG(h, z), which is h·tanh(z/2)/(2z).

    Parameters
    ----------
    h, z : array_like
        The shape, at least 0, and the tilt. Both are finite, and they broadcast together.

    Returns
    -------
    ndarray or float
    """
    h, z = parameters(h, z)
    half = np.maximum(np.abs(z) / 2, 1e-100)
    return h / 4 * (np.tanh(half) / half)


def polyagamma_var(h: ArrayLike = 1, z: ArrayLike = 0) -> np.ndarray | float:
    """Return the variance of PG(h, z), which is h·(sinh z − z)/(4z³·cosh²(z/2)).

    Parameters
    ----------
    h, z : array_like
        As for `polyagamma_mean`.
    """
    h, z = parameters(h, z)
    # The formula cancels near 0 and overflows far from it.
    near, far = np.minimum(np.abs(z), 1), np.maximum(np.abs(z), 1)
    by_series = np.polyval(_SINH_SERIES, near**2) / np.cosh(near / 2) ** 2
    fall = np.exp(-far)
    by_tanh = 2 * np.tanh(far / 2) - far * fall * 4 / (1 + fall) ** 2
    return np.where(far > 1, h / 4 * by_tanh / far / far / far, h / 4 * by_series)[()]


def polyagamma_pdf(x: ArrayLike, h: ArrayLike = 1, z: ArrayLike = 0) -> np.ndarray | float:
    """Return the density of PG(h, z) at x.

    Parameters
    ----------
    x : array_like
        Where to evaluate the density. It is 0 where x ≤ 0.
    h, z : array_like
        The shape and the tilt, with h ≥ 1e-8 and h·max(1, |z|) ≤ 1e8. They broadcast with `x`.

    Returns
    -------
    ndarray or float
        The density. Its relative error is under 1e-11 + 1e-14·h·max(1, |z|), and so always under
        about 1e-6, in both tails too, wherever the density is above 1e-300.

    Raises
    ------
    ValueError
        If `h` or `z` is outside that range, or `x` is NaN.
    """
    x = as_reals("x", x)
    require("x", x, ~np.isnan(x), "a number")
    h, z = parameters(h, z)
    reason = "for the density to be accurate"
    require("h", h, h >= _SMALLEST_SHAPE, f"at least {_SMALLEST_SHAPE:g} {reason}")
    with np.errstate(over="ignore"):
        term = h * np.maximum(1, np.abs(z))
    require("h·max(1, |z|)", term, term <= _LARGEST_TERM, f"at most {_LARGEST_TERM:g} {reason}")
    x, h, z = np.broadcast_arrays(x, h, np.abs(z))
    # Outside these ends the density underflows.
    inside = (x > h / np.maximum(4 * z, 32 + 64_000 / h)) & (x < h + 1000)
    density = np.zeros(x.shape)
    density[inside] = _invert_transform(x[inside], h[inside], z[inside])
    return density[()]


def _log_cosh(v: np.ndarray) -> np.ndarray:
    """Return the branch of log cosh v that is continuous where Re v ≥ 0."""
    return v + np.log(0.5 + 0.5 * np.exp(-2 * v))


def _root(w: np.ndarray) -> np.ndarray:
    """Return √(s/2), where s = 2w² − π²/2 is the argument of the Laplace transform."""
    return np.sqrt(w * w - math.pi**2 / 4 + 0j)


def _saddle(x: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return the w that tilts PG(h, 0) to have mean x, by bisection."""
    low = np.sqrt(h / (2 * x))
    high = 2 * low + h / x
    for _ in range(30):
        middle = np.sqrt(low * high)
        v = _root(middle) + 1e-100
        short = h * (np.tanh(v) / v).real > 4 * x
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return low


def _invert_transform(x: np.ndarray, h: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Invert PG(h, 0)'s Laplace transform cosh(√(s/2))^(−h), and tilt the result by z.

    The contour is the parabola through the saddle point on which w has a fixed real part. Along it
    the integrand hardly oscillates, so the sum keeps its relative accuracy far into the tails,
    where the density's own series cancels.
    """
    unit = 1 / np.sqrt(2 * x)
    centre = np.maximum(_saddle(x, h), _CLEARANCE * unit)
    log_peak = -h * _log_cosh(_root(centre)).real
    # At small h the transform is nearly 1. That part adds nothing at x > 0 but rounding errors.
    flat = (np.abs(log_peak) < 1) & (h < 1)
    total = np.zeros_like(x)
    for node in range(_NODES):
        t = 1j * _STEP * (node + 0.5)
        w = centre + unit * t
        log_transform = -h * _log_cosh(_root(w))
        exponent = t * (2 * centre / unit + t) - log_peak
        integrand = np.exp(exponent + log_transform)
        integrand[flat] = np.exp(exponent[flat]) * np.expm1(log_transform[flat])
        total += (w * integrand).real
    tilting = h * _log_cosh(z / 2) - z * z * x / 2
    log_scale = (2 * centre**2 - math.pi**2 / 2) * x + log_peak + tilting
    return np.exp(log_scale + np.log(4 / math.pi * _STEP * unit * total))
