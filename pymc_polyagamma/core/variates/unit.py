"""Exact PG(1, z) draws, from one ziggurat for each tilt on a grid. This is the hot path.

A ziggurat (Marsaglia and Tsang 2000) covers a density with a stack of rectangles of equal area.
Here each rectangle's edges are grid points at which the density was evaluated. The density is
log-concave, so what holds at the edges holds between and beyond them.

The density at tilt z is that at any smaller tilt t, times exp(−(z² − t²)x/2) and a constant. So a
draw from the nearest ziggurat below |z| is kept with that probability. docs/variates.md has the
whole argument.

One random word decides most draws. Its low 8 bits choose a layer, the next 10 begin the uniform
deviate that corrects the tilt, and the other 46 place the point in the layer.
"""

import functools
import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector, Words, aligned_zeros
from pymc_polyagamma.core.compiled.jit import inlined, routine
from pymc_polyagamma.core.compiled.vector_math import exp_negative, recast
from pymc_polyagamma.core.variates.stream import LANES, inverse_gaussian, next_word, normal, uniform

LAYERS = 256
TILTS = 128
TILT_STEP = 1 / 8
# Edges are whole multiples of this, below 2, so that a layer's four edges fit in one word.
EDGE_STEP = 2.0**-15
# The area of one layer. The stack needs a little more than the density's, to cover every mode.
AREA = 1.0135 / LAYERS

_GRID_POINTS = 3000
_FIRST_POINT = 0.004  # Every density here is below every layer's floor at this point.
_SPACING = 1024.0  # More than twice the range of any log density on the grid.
TILE = 256
TABLE_LIMIT = TILTS * TILT_STEP
# Where the parts of a workspace begin. All but the floors hold integers' bits.
_WORDS, _PICKED, _EDGES = 0, TILE, 2 * TILE
_FLOORS = _EDGES + TILTS * LAYERS
UNIT_SIZE = _FLOORS + TILTS * (LAYERS + 1)

_PLACE_MASK, _PLACE_STEP = 2**46 - 1, EDGE_STEP * 2.0**-46
PI_SQUARED = math.pi**2
# Below this x the series of `_far` is above this value.
_SURE_X, _SURE_SERIES = 0.12, 0.999


def _log_untilted(x: np.ndarray) -> np.ndarray:
    """Return the log density of PG(1, 0), by whichever of its two series converges at once."""
    left = x < 1 / (2 * math.pi)
    decay = np.where(left, 1 / (8 * x), math.pi**2 / 2 * x)
    series = sum((-1) ** n * (2 * n + 1) * np.exp(-4 * n * (n + 1) * decay) for n in range(4))
    return np.log(series * np.where(left, (2 * math.pi * x**3) ** -0.5, 2 * math.pi)) - decay


class _Crossings:
    """Finds, for all tilts at once, the grid points between which the density exceeds a height."""

    def __init__(self, tilts: np.ndarray) -> None:
        steps = np.geomspace(_FIRST_POINT / EDGE_STEP, 2**16 - 1, _GRID_POINTS)
        self.grid = np.unique(steps.astype(np.int64))
        x = self.grid * EDGE_STEP
        keys = -(tilts[:, None] ** 2) / 2 * x
        keys += _log_untilted(x)
        modes, peaks = keys.argmax(axis=1), keys.max(axis=1)
        self._log_peaks = peaks + np.log(np.cosh(tilts / 2))
        self._centres = _SPACING * np.arange(len(tilts))
        self._starts = len(x) * np.arange(len(tilts))
        # The depth below the peak, negative on its left, rises through the whole array.
        keys -= peaks[:, None]
        np.negative(keys, out=keys, where=np.arange(len(x)) > modes[:, None])
        keys += self._centres[:, None]
        self._keys = keys.ravel()

    def outside(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places in `grid` of the nearest points, left and right, below `heights`."""
        depth = np.maximum(self._log_peaks - np.log(heights), 1e-9)
        left = self._keys.searchsorted(self._centres - depth) - 1
        right = self._keys.searchsorted(self._centres + depth)
        return left - self._starts, right - self._starts


def _base_widths(tilts: np.ndarray) -> np.ndarray:
    """Return, in edge steps, the width of a base layer that has room for the right tail.

    The density is below 2π cosh(z/2) exp(−rate·x). Beyond any point that bound has the area of a
    rectangle of its height and of width 1/rate, which is the last part of the base layer.
    """
    rate = (math.pi**2 + tilts**2) / 2
    width = 1 / rate
    for _ in range(20):
        width = (1 + np.log(2 * math.pi * np.cosh(tilts / 2) * width / AREA)) / rate
    return np.ceil(width / EDGE_STEP).astype(np.int64)


@functools.cache
def ziggurats() -> tuple[np.ndarray, Matrix]:
    """Return the layers' packed edges and their floors, with a row for each tilt.

    From the low end, a word has 16 bits each for the layer's left edge and width, then for the
    left edge and width of its core: the part that lies wholly under the density. The floors end
    with the top of the stack, and are divided by cosh(tilt/2).
    """
    tilts = TILT_STEP * np.arange(TILTS)
    crossings = _Crossings(tilts)
    grid = crossings.grid
    edges = np.empty((TILTS, LAYERS), dtype=np.int64)
    floors = np.zeros((TILTS, LAYERS + 1))
    start, width = np.zeros(TILTS, dtype=np.int64), _base_widths(tilts)
    for layer in range(LAYERS):
        floors[:, layer + 1] = floors[:, layer] + AREA / EDGE_STEP / width
        left, right = crossings.outside(floors[:, layer + 1])
        core_start = grid[left + 1]
        core_width = grid[right - 1] - core_start
        edges[:, layer] = start | width << 16 | core_start << 32 | core_width << 48
        start = grid[left]
        width = grid[right] - start
    return edges, floors / np.cosh(tilts / 2)[:, None]


def unit_workspace(size: int = UNIT_SIZE) -> Vector:
    """Return one thread's tables and scratch for `fill_unit`, at the start of `size` places."""
    edges, floors = ziggurats()
    workspace = aligned_zeros(size)
    workspace[_EDGES:_FLOORS] = edges.ravel().view(np.float64)
    workspace[_FLOORS:UNIT_SIZE] = floors.ravel()
    return workspace


@inlined
def _propose(word: np.int64, edges: np.int64) -> tuple[float, np.bool_]:
    """Return the word's point in a layer, and whether it lies in the layer's core."""
    place = ((edges & 0xFFFF) << 46) + ((word >> 18) & _PLACE_MASK) * ((edges >> 16) & 0xFFFF)
    into_core = ((place >> 46) - (edges >> 32)) & 0xFFFF
    return (place + 0.5) * _PLACE_STEP, into_core < (edges >> 48) & 0xFFFF


@inlined
def _series(q: float) -> float:
    """Return Σ (−1)ⁿ (2n + 1) q^(n(n+1)/2). The next term is under 1e-26 for q ≤ exp(−2π)."""
    cube = q * q * q
    return 1.0 - 3.0 * q + cube * (5.0 - 7.0 * cube)


@inlined
def _density(x: float, tilt: float) -> float:
    """Return the density of PG(1, tilt) over cosh(tilt/2), by the series that is quicker at x."""
    if x < 0.5 / math.pi:
        decay, scale = 0.125 / x, 1.0 / math.sqrt(2.0 * math.pi * x * x * x)
    else:
        decay, scale = 0.5 * PI_SQUARED * x, 2.0 * math.pi
    return scale * exp_negative(decay + 0.5 * tilt * tilt * x) * _series(exp_negative(8.0 * decay))


@inlined
def _far(stream: Words, z: float) -> float:
    """Draw beyond the tables, where the density is an inverse Gaussian's times the series."""
    while z < math.inf:
        x = 0.5 / z * inverse_gaussian(0.5 * z, normal(stream), uniform(stream))
        height = uniform(stream)
        if x < _SURE_X and height < _SURE_SERIES:
            return x
        if height < _series(math.exp(-1.0 / x)):
            return x
    return math.nan


@inlined
def _settle(stream: Words, workspace: Vector, z: float, word: np.int64) -> float:
    """Accept or reject a proposal that the squeeze left open, and repeat until one is accepted."""
    table = np.int64(z / TILT_STEP)
    tilt = table * TILT_STEP
    while True:
        layer = word & (LAYERS - 1)
        edges = recast(workspace[_EDGES + table * LAYERS + layer])
        x, under = _propose(word, edges)
        if not under:
            place = _FLOORS + table * (LAYERS + 1) + layer
            floor = workspace[place]
            height = floor + uniform(stream) * (workspace[place + 1] - floor)
            if layer == 0:  # The base layer's last part stands for an exponential tail.
                reach = 2.0 / (PI_SQUARED + tilt * tilt)
                tail_start = ((edges >> 16) & 0xFFFF) * EDGE_STEP - reach
                if x > tail_start:
                    fall = uniform(stream)
                    x = tail_start - reach * math.log(fall)
                    height *= fall
            under = height < _density(x, tilt)
        if under:
            loss = 0.5 * (z - tilt) * (z + tilt) * x
            coin = (((word >> 8) & 1023) + uniform(stream)) / 1024
            # 1 − exp(−loss) lies between these two bounds.
            if coin > loss or (coin > loss - 0.5 * loss * loss and coin > 1.0 - math.exp(-loss)):
                return x
        word = next_word(stream, 0)


@routine
def fill_unit(stream: Words, workspace: Vector, z: Vector, out: Vector) -> None:
    """Set each `out[i]` to a draw from PG(1, z[i]), or to NaN if z[i] is not finite.

    There may be at most `TILE` rows. The work is split so that the first and third loops, which
    look nothing up, can use vector instructions.
    """
    rows = len(z)
    for start in range(0, rows, LANES):
        for lane in range(LANES if start + LANES < rows else rows - start):
            row = np.uint64(start + lane)
            word, size = next_word(stream, lane), abs(z[row])
            table = np.int64(size / TILT_STEP if size < TABLE_LIMIT else 0.0)
            place = _EDGES + table * LAYERS + (word & (LAYERS - 1))
            workspace[np.uint64(_WORDS) + row] = recast(word)
            workspace[np.uint64(_PICKED) + row] = recast(place)
    for index in range(_PICKED, _PICKED + rows):
        workspace[index] = workspace[np.uint64(recast(workspace[index]))]
    for index in range(rows):
        word, size = recast(workspace[_WORDS + index]), abs(z[index])
        tilt = np.floor(size / TILT_STEP) * TILT_STEP
        x, under = _propose(word, recast(workspace[_PICKED + index]))
        kept = 512.0 * (size - tilt) * (size + tilt) * x < (word >> 8) & 1023
        out[index] = x if under & kept & (size < TABLE_LIMIT) else -size
    for index in range(rows):
        if out[index] > 0.0:
            continue
        size = -out[index]
        if size < TABLE_LIMIT:
            out[index] = _settle(stream, workspace, size, recast(workspace[_WORDS + index]))
        else:
            out[index] = _far(stream, size)
