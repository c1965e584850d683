"""Exact PG(h, z) draws for any h ≥ 0."""

import math

import numpy as np

from pymc_polyagamma.arrays import Vector, Words
from pymc_polyagamma.compiled.jit import routine
from pymc_polyagamma.variates.stream import normal, uniform

MAX_SHAPE = 1e9


def general_workspace() -> Vector:
    """Return one thread's workspace for `fill_general`."""
    return np.zeros(1)


@routine
def draw(stream: Words, h: float, z: float) -> float:
    """Draw an inverse Gaussian plus thinned jumps."""
    if not (0.0 <= h <= MAX_SHAPE and abs(z) < math.inf):
        return math.nan
    if h == 0.0:
        return 0.0
    g = 0.5 * math.hypot(math.pi, z)
    y = normal(stream) ** 2 / (2.0 * h * g)
    ratio = 1.0 + y + math.sqrt(y * (y + 2.0))
    total = h / g / ratio if uniform(stream) * (1.0 + ratio) <= ratio else h / g * ratio
    left = 1.58 * h / g + math.log(uniform(stream))
    while left > 0.0:
        left += math.log(uniform(stream))
        x = (normal(stream) / g) ** 2
        if x < 0.5:
            q = math.exp(-2.0 / x)
            excess = math.expm1(math.pi**2 / 8.0 * x + math.log1p(2.0 * (q**4 - q - q**9)))
        else:
            q = math.exp(-(math.pi**2) * x)
            excess = math.sqrt(2.0 * math.pi * x) * (1.0 + q + q**3 + q**6) - 1.0
        if uniform(stream) * 1.58 * x < excess:
            total += x
    return 0.25 * total


@routine
def fill_general(stream: Words, workspace: Vector, h: Vector, z: Vector, out: Vector) -> None:
    """Set each `out[i]` to a draw from PG(h[i], z[i])."""
    for row in range(len(z)):
        out[row] = draw(stream, h[row], z[row])
