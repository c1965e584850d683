"""Expands rows about a centre, wherever they are held, into a surrogate and a table to subsample.

Let z be the whitened distance from the centre. Inside the frame's radius, |rᵢ| ≤ rateᵢ·‖z‖³, by
Taylor's theorem and the Cauchy-Schwarz inequality. Rows whose rate is large, or has no bound, are
*heavy*: they are not expanded, and every evaluation reads them.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtri

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import dot
from pymc_polyagamma.core.families.base import ALONE, Family
from pymc_polyagamma.core.record import Affine, LikelihoodRows
from pymc_polyagamma.core.rows.interface import RowLayout, Rows
from pymc_polyagamma.core.rows.passes import Passes, TiledRows

_NUMBERS_AT_ONCE = 60_000  # So that a batch stays in the cache.
_SLACK = 1.001  # For rounding in a bound.
_MOST_HEAVY_SHARE, _MOST_HEAVY_NUMBERS = 0.25, 1e7
# A row is heavy if a test expects to sample it more often than this: that costs 30 reads in a pass.
_MOST_READS = 0.03
# Leaving the radius costs two passes. It is set so that they add about this to a move, in ns.
_COST_OF_LEAVING = 100.0
_LEAST_EIGENVALUE = 1e-12
_NEARLY_ALL = 0.8  # Whiten again unless expanded rows hold this much curvature in all directions.


class Source(Protocol):
    """Rows of one family, in one part or several."""

    family: Family
    size: int

    def on_parts(self, job: Callable[[TiledRows, int], Any]) -> list[Any]:
        """Return ``job(part, index)`` for each part, in a fixed order."""


@dataclass(frozen=True, eq=False)
class Frame:
    """Whitened coordinates, z = root @ (effects[used] − centre). Bounds hold for ‖z‖ ≤ radius."""

    used: Indices
    centre: Vector
    root: Matrix
    inverse_root: Matrix
    radius: float

    @property
    def typical_span(self) -> float:
        """The usual ‖z‖³ + ‖z′‖³ of a move."""
        return 2 * (len(self.used) + 1) ** 1.5


class Batch(NamedTuple):
    """Some rows, along the first axis. The predictors in `inputs` are those at the centre."""

    design: np.ndarray
    inputs: Matrix
    slopes: Matrix
    curvature: np.ndarray
    rates: Vector

    def select(self, wanted: np.ndarray) -> "Batch":
        return Batch(*(np.asarray(each)[wanted] for each in self))

    @staticmethod
    def join(batches: "Sequence[Batch]") -> "Batch":
        return Batch(*map(np.concatenate, zip(*batches, strict=True)))


class Survey(NamedTuple):
    """The expanded rows' total gradient, negative Hessian and rate, and the `heavy` rows."""

    slope: Vector
    curvature: Matrix
    rate: float
    heavy: Batch


_CUMULATIVE_RATES: WeakKeyDictionary[TiledRows, tuple[bytes, Vector]] = WeakKeyDictionary()


def survey(source: Source, frame: Frame) -> Survey | None:
    """Expand every row, or give up if too many are heavy."""
    share = min(_MOST_HEAVY_SHARE, _MOST_HEAVY_NUMBERS / (source.size * len(frame.used)))
    parts = source.on_parts(functools.partial(_survey, frame, share))
    if any(part is None for part in parts):
        return None
    slopes, curvatures, rates, heavy = zip(*parts, strict=True)
    return Survey(np.sum(slopes, 0), np.sum(curvatures, 0), sum(rates), Batch.join(heavy))


def arrivals(source: Source, frame: Frame, key: int, duration: float) -> tuple[Vector, Batch]:
    """Simulate a Poisson process for each row, at its rate. Return the sorted times and rows."""
    parts = source.on_parts(functools.partial(_deal, frame, key, duration))
    times, batches = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(times))
    return np.concatenate(times)[order], Batch.join(batches).select(order)


def _survey(frame: Frame, heavy_share: float, rows: TiledRows, number: int) -> Survey | None:
    size, room = len(frame.used), heavy_share * rows.size
    slope, curvature, rates, heavy = np.zeros(size), np.zeros((size, size)), [], []
    for batch in _batches(rows, frame):
        is_heavy = np.flatnonzero(~(batch.rates * frame.typical_span <= _MOST_READS))
        heavy.append(batch.select(is_heavy))
        if (room := room - len(is_heavy)) < 0:
            return None
        batch.slopes[is_heavy], batch.curvature[is_heavy], batch.rates[is_heavy] = 0, 0, 0
        flat = batch.design.reshape(-1, size)
        slope += batch.slopes.ravel() @ flat
        weighted = np.einsum("nkl,nlp->nkp", batch.curvature, batch.design)
        curvature += flat.T @ weighted.reshape(-1, size)
        rates.append(batch.rates)
    cumulative = np.cumsum(np.concatenate(rates))
    _CUMULATIVE_RATES[rows] = _fingerprint(frame), cumulative
    return Survey(slope, (curvature + curvature.T) / 2, float(cumulative[-1]), Batch.join(heavy))


def _deal(
    frame: Frame, key: int, duration: float, rows: TiledRows, number: int
) -> tuple[Vector, Batch]:
    if _CUMULATIVE_RATES.get(rows, [b""])[0] != _fingerprint(frame):
        _survey(frame, 1.0, rows, number)  # This copy of the rows is new to its worker.
    cumulative, rng = _CUMULATIVE_RATES[rows][1], np.random.default_rng([key, number])
    count = rng.poisson(duration * cumulative[-1])
    chosen = np.searchsorted(cumulative, np.sort(rng.random(count)) * cumulative[-1], side="right")
    return duration * rng.random(count), _expand(rows, frame, chosen)


def _fingerprint(frame: Frame) -> bytes:
    return np.concatenate([frame.centre, frame.inverse_root.ravel(), [frame.radius]]).tobytes()


def _batches(rows: TiledRows, frame: Frame) -> Iterator[Batch]:
    step = max(1000, _NUMBERS_AT_ONCE // (len(frame.used) * len(rows.tilings)))
    for start in range(0, rows.size, step):
        yield _expand(rows, frame, np.arange(start, min(start + step, rows.size)))


def _expand(rows: TiledRows, frame: Frame, chosen: Indices) -> Batch:
    design, inputs = rows.take(chosen, frame.used)
    size, count, width = design.shape
    flat = design.reshape(-1, width)
    inputs[:, :count] += (flat @ frame.centre).reshape(size, count)
    whitened, spread = (flat @ frame.inverse_root).reshape(design.shape), np.zeros(size)
    for k, m in rows.family.pairs(count, coupled=True):
        contrast = whitened[:, k] if m == ALONE else whitened[:, k] - whitened[:, m]
        spread = np.maximum(spread, _SLACK * np.sqrt(np.einsum("ij,ij->i", contrast, contrast)))
    columns = list(inputs.T.copy())
    with np.errstate(all="ignore"):
        found = rows.family.expand(columns[:count], columns[count:], spread * frame.radius)
        rates = found.third_bound * (spread * spread * spread / 6)
    return Batch(design, inputs, found.slopes.T.copy(), found.curvature.T.copy(), rates)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The second-order expansions of some likelihoods, in common coordinates."""

    frame: Frame
    surveys: Sequence[Survey]

    @property
    def slope(self) -> Vector:
        return np.sum([each.slope for each in self.surveys], axis=0)

    @property
    def curvature(self) -> Matrix:
        return np.sum([each.curvature for each in self.surveys], axis=0)


def expand(
    sources: Sequence[Source], used: Indices, centre: Vector, curvature: Matrix, pass_cost: float
) -> Expansion | None:
    """Expand the rows, whitening by an approximate `curvature`, which affects only efficiency."""
    radius = float(np.sqrt(chdtri(len(used), min(0.01, _COST_OF_LEAVING / pass_cost))))
    scale = np.sqrt(abs(curvature.diagonal())) + 1e-100
    for _ in range(2):  # The second round whitens by the rows that were not heavy.
        sizes, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(abs(sizes), _LEAST_EIGENVALUE))
        root, inverse = (axes * roots).T * scale, axes / roots / scale[:, None]
        frame = Frame(used, centre, np.ascontiguousarray(root), inverse, radius)
        surveys = []
        for source in sources:
            if (found := survey(source, frame)) is None:
                return None
            surveys.append(found)
        expansion = Expansion(frame, surveys)
        curvature = expansion.curvature
        if np.linalg.eigvalsh(inverse.T @ curvature @ inverse)[0] > _NEARLY_ALL:
            break
    return expansion


def lay_out_heavy(source: Source, frame: Frame, heavy: Batch, effects: int) -> TiledRows:
    design, inputs = heavy.design, heavy.inputs
    predictors = tuple(
        Affine(inputs[:, k] - design[:, k] @ frame.centre, ((frame.used, design[:, k]),))
        for k in range(design.shape[1])
    )
    givens = tuple(map(Affine, inputs.T[len(predictors) :]))
    return TiledRows(LikelihoodRows("", source.family, predictors, givens), effects)


class Surrogate(Rows):
    """While `is_on`, it evaluates the quadratic and the `kept` rows in place of the `whole`."""

    whole: Rows
    kept: tuple[Rows, ...]
    is_on: bool
    used: Slots
    centre: Vector
    slope: Vector
    curvature: Matrix
    distance: Vector

    def __init__(
        self, whole: Rows, expansion: Expansion, heavy: list[TiledRows], others: list[RowLayout]
    ) -> None:
        passes = [Passes(each, slice(0, len(each.offsets))) for each in heavy]
        self.whole, self.kept = whole, (*passes, *(each.bind(0) for each in others))
        self.used, self.centre = slots(expansion.frame.used), expansion.frame.centre
        self.slope, self.curvature = expansion.slope, expansion.curvature
        self.is_on, self.distance = True, np.zeros(len(self.used))

    def evaluate(self, effects: Vector, wanted: int, gradient: Vector) -> float:
        if not self.is_on:
            return self.whole.evaluate(effects, wanted, gradient)
        used, distance, total = self.used, self.distance, 0.0
        for j in range(len(used)):
            distance[j] = effects[used[j]] - self.centre[j]
        for j in range(len(used)):
            product = dot(self.curvature[j], distance, len(used))
            gradient[used[j]] += self.slope[j] - product
            total += (self.slope[j] - product / 2) * distance[j]
        for rows in self.kept:
            total += rows.evaluate(effects, wanted, gradient)
        return total

    def weigh(self, effects: Matrix, phase: int, key: int, gradient: Vector, gram: Vector) -> None:
        self.whole.weigh(effects, phase, key, gradient, gram)
