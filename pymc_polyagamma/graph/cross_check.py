"""Compare a compiled value function with its plain evaluation, before anything is drawn with it."""

import ctypes
from collections.abc import Callable

import numpy as np

from pymc_polyagamma.core.arrays import Vector

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
_STEPS = (0.0, 0.2, 0.9)


def computes_the_same(
    address: int,
    plain: Callable[[Vector], Vector],
    start: Vector,
    is_continuous: np.ndarray,
    tolerance: float = 1e-6,
) -> bool:
    """Tell whether the `ValueFunction` at `address` agrees with `plain`, at and around `start`.

    Each value may differ by `tolerance` times its size, and by what rounding explains. Points where
    `plain` is not finite prove nothing, since compiled code may use steadier formulas.
    """
    rng = np.random.default_rng(0)
    # An input keeps its sign, in case it must be positive.
    reach = is_continuous * np.where(start == 0, 1, np.minimum(abs(start), 1))
    points = [start + step * reach * rng.uniform(-1, 1, len(start)) for step in _STEPS]
    cases = [(point, values) for point in points if np.isfinite(values := plain(point)).all()]
    size = np.max([abs(values) for _, values in cases], axis=0, initial=0)
    for point, expected in cases:
        error = abs(_call(address, point, len(expected)) - expected)
        if (error <= tolerance * size).all():
            continue
        # A tiny step rounds everything afresh, and so shows what an ill-conditioned matrix blurs.
        nearby = point + 1e-6 * tolerance * reach * rng.uniform(-1, 1, (4, len(start)))
        blur = np.max([abs(plain(x) - expected) for x in nearby], axis=0)
        allowed = tolerance * size + 100 * blur + 1e-13 * np.median(size)
        if np.isfinite(blur).all() and not (error <= allowed).all():
            return False
    return True


def _call(address: int, point: Vector, size: int) -> Vector:
    values = np.full(size, np.nan)
    is_invalid = _SIGNATURE(address)(point.ctypes.data, values.ctypes.data)
    return np.full(size, np.nan) if is_invalid else values
