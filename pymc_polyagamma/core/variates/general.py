"""Exact PG(h, z) draws for any h from 0 to `MAX_SHAPE`. docs/variates.md has the argument.

Draws at one z add up in h. The whole part of a small h is a sum of PG(1, z) draws, which are cheap
in bulk; every other part is drawn by jumps. With g² = (π² + z²)/4, the variate 4·PG(h, z) is an
inverse Gaussian of mean h/g and shape h², plus the points of a Poisson process of intensity
h·r(x)·exp(−g²x/2)/√(2πx). At large h most of r is peeled off in terms that sum in closed form.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Vector, Words
from pymc_polyagamma.core.compiled.jit import inlined, routine
from pymc_polyagamma.core.compiled.vector_math import exp_negative, log_positive, recast
from pymc_polyagamma.core.variates import peeled_terms, unit
from pymc_polyagamma.core.variates.stream import (
    LANES,
    gamma,
    inverse_gaussian,
    normal,
    poisson,
    uniform,
)

# r never exceeds the ceiling, and is above the floor up to FLOOR_END.
RATE_CEILING, RATE_FLOOR, FLOOR_END = 1.58, 1.233, 2.1
# Peeling pays once h/g is above this.
_PEELING_LOAD = 5.0

# The scratch that follows the unit sampler's in a workspace.
SHAPES, TILTS, TOTALS, _TIMES, JUMPS_END = (unit.UNIT_SIZE + part * unit.TILE for part in range(5))

# Rows (log a, s, m, log of a·Γ(s + ½)/√(2π)) of all the fits, one fit after another.
_TERMS = np.array(
    [
        (log_a, s, m, log_a + math.lgamma(s + 0.5) - math.log(2 * math.pi) / 2)
        for terms in peeled_terms.FITS.values()
        for log_a, s, m in terms
    ]
)
_STARTS = np.cumsum([0, *map(len, peeled_terms.FITS.values())])
_CEILINGS = np.array(list(peeled_terms.FITS))
# A fit serves until it has so many candidates that the next one's added terms are cheaper.
_LOADS = np.append(0.7 * np.diff(_STARTS, 2) / _CEILINGS[:-1], math.inf)
MAX_SHAPE = 1e12
# From this h on, a draw by jumps costs less than a sum of PG(1, z) draws.
SUM_LIMIT = 32

# More scratch: the row of each draw by jumps, each row's end in the queue, a tile of unit draws,
# and the queue of their tilts.
_ROWS, _ENDS, _DRAWS, _QUEUE = (JUMPS_END + part * unit.TILE for part in range(4))


@routine
def jump_rate(x: float) -> float:
    """Return r(x) = (θ(x)·exp(π²x/8) − 1)/x, where θ(x) = Σ (−1)ⁿ exp(−2n²/x) over all integers."""
    if x < 0.5:
        q = exp_negative(2.0 / x)
        fourth = q * q * q * q
        rise = math.expm1(unit.PI_SQUARED / 8.0 * x)
        return (rise + 2.0 * (1.0 + rise) * (fourth - q - q * fourth * fourth)) / x
    q = exp_negative(unit.PI_SQUARED * x)  # Jacobi's transformation of the same series.
    cube = q * q * q
    return (math.sqrt(2.0 * math.pi * x) * (1.0 + q + cube + cube * cube) - 1.0) / x


@inlined
def _all_jumps(stream: Words, g: float, time: float) -> float:
    """Return the sum of the jumps, by thinning candidates that come at the ceiling's rate.

    There is a candidate for each arrival of a unit Poisson process before the expected count.
    `time` is what remains of that after the first arrival.
    """
    total = 0.0
    while time > 0.0:
        time -= log_positive(1.0 / uniform(stream))
        root = normal(stream) / g
        x, height = root * root, RATE_CEILING * uniform(stream)
        if (height < RATE_FLOOR and x < FLOOR_END) or height < jump_rate(x):
            total += x
    return total


@routine
def _peeled_jumps(stream: Words, h: float, g: float) -> float:
    """Return the sum of the jumps: a gamma draw for each term, and thinning for what is left."""
    spread = 1.0 / math.sqrt(g * g - 2.0 * peeled_terms.GROWTH)
    fit = 0
    while h * spread > _LOADS[fit]:
        fit += 1
    total = 0.0
    for term in range(_STARTS[fit], _STARTS[fit + 1]):
        shape, rate = _TERMS[term, 1] + 0.5, _TERMS[term, 2] + 0.5 * g * g
        count = poisson(stream, h * math.exp(_TERMS[term, 3] - shape * math.log(rate)))
        if count > 0.0:
            total += gamma(stream, count * shape) / rate
    time = _CEILINGS[fit] * h * spread + math.log(uniform(stream))
    while time > 0.0:
        time += math.log(uniform(stream))
        root = normal(stream) * spread
        x = root * root
        left, log_x = jump_rate(x), math.log(x)
        for term in range(_STARTS[fit], _STARTS[fit + 1]):
            left -= math.exp(_TERMS[term, 0] + _TERMS[term, 1] * log_x - _TERMS[term, 2] * x)
        if uniform(stream) * _CEILINGS[fit] * math.exp(peeled_terms.GROWTH * x) < left:
            total += x
    return total


@routine
def draw_by_jumps(stream: Words, workspace: Vector, count: int) -> None:
    """Draw for the first `count` of the workspace's `SHAPES` and `TILTS`, into its `TOTALS`.

    Each h must be above 0, and each z finite and not below 0. The tilts are overwritten.
    """
    for index in range(count):
        workspace[TOTALS + index] = normal(stream)
    for start in range(0, count, LANES):
        for lane in range(LANES if start + LANES < count else count - start):
            at = np.uint64(start + lane)
            h, z = workspace[np.uint64(SHAPES) + at], workspace[np.uint64(TILTS) + at]
            g = 0.5 * (math.sqrt(unit.PI_SQUARED + z * z) if z < 1e150 else z)
            deviate, mean = workspace[np.uint64(TOTALS) + at], h / g
            factor = inverse_gaussian(h * g, deviate, uniform(stream, lane))
            workspace[np.uint64(TOTALS) + at] = mean * factor
            workspace[np.uint64(TILTS) + at] = g
            arrival = log_positive(1.0 / uniform(stream, lane))
            workspace[np.uint64(_TIMES) + at] = RATE_CEILING * mean - arrival
    for index in range(count):
        h, g = workspace[SHAPES + index], workspace[TILTS + index]
        if h > _PEELING_LOAD * g:
            jumps = _peeled_jumps(stream, h, g)
        else:
            jumps = _all_jumps(stream, g, workspace[_TIMES + index])
        workspace[TOTALS + index] = 0.25 * (workspace[TOTALS + index] + jumps)


def general_workspace() -> Vector:
    """Return one thread's tables and scratch for `fill_general`. `fill_unit` can use it too."""
    return unit.unit_workspace(size=_QUEUE + SUM_LIMIT * unit.TILE)


@inlined
def _share_out(workspace: Vector, h: Vector, z: Vector, out: Vector) -> tuple[int, int]:
    """Hand each row's parts to the two samplers. Return the jumps' count and the queue's end."""
    count, end = 0, _QUEUE
    for row in range(len(z)):
        shape, size = h[row], abs(z[row])
        if shape >= 0.0 and shape <= MAX_SHAPE and size < math.inf:
            out[row] = 0.0
            units = np.int64(shape) if shape < SUM_LIMIT and size < unit.TABLE_LIMIT else 0
            if shape > units:
                workspace[SHAPES + count], workspace[TILTS + count] = shape - units, size
                workspace[_ROWS + count] = recast(row)
                count += 1
            # Filling more places than the row claims spares it a loop of unpredictable length.
            for index in range(8):
                workspace[np.uint64(end + index)] = size
            if units > 8:
                for index in range(8, SUM_LIMIT):
                    workspace[np.uint64(end + index)] = size
            end += units  # type: ignore[assignment]
        else:
            out[row] = math.nan
        workspace[_ENDS + row] = recast(end)
    return count, end


@routine
def fill_general(stream: Words, workspace: Vector, h: Vector, z: Vector, out: Vector) -> None:
    """Set each `out[i]` to a draw from PG(h[i], z[i]), for at most `TILE` rows.

    The result is NaN where z is not finite, or h is not between 0 and `MAX_SHAPE`.
    """
    jump_count, end = _share_out(workspace, h, z, out)
    draw_by_jumps(stream, workspace, jump_count)
    for index in range(jump_count):
        out[recast(workspace[_ROWS + index])] = workspace[TOTALS + index]
    # Overwrite the queue with prefix sums of its draws. A row's total is a difference of two.
    total, before = 0.0, 0.0
    for start in range(_QUEUE, end, unit.TILE):
        count = unit.TILE if start + unit.TILE < end else end - start
        unit.fill_unit(
            stream, workspace, workspace[start : start + count], workspace[_DRAWS:_QUEUE]
        )
        for index in range(count):
            workspace[np.uint64(start + index)] = total
            total += workspace[_DRAWS + index]
    workspace[end] = total
    for row in range(len(z)):
        after = workspace[np.uint64(recast(workspace[_ENDS + row]))]
        out[row] += after - before
        before = after
