"""The surrogate log likelihood: a quadratic, plus the few rows that are not expanded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import dot
from pymc_polyagamma.core.record import Affine, LikelihoodRows
from pymc_polyagamma.core.rows.interface import RowLayout, Rows
from pymc_polyagamma.core.rows.passes import Passes, TiledRows
from pymc_polyagamma.core.tall.expansion import Batch, Frame, Source, Survey, survey

# Leaving the radius costs two passes. It is set so that they add about this to a move, in ns.
_COST_OF_LEAVING = 100.0
_LEAST_EIGENVALUE = 1e-12
_NEARLY_ALL = 0.8  # Whiten again unless expanded rows hold this much curvature in all directions.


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
        self,
        whole: Rows,
        expansion: Expansion,
        heavy: Sequence[TiledRows],
        others: Sequence[RowLayout],
    ) -> None:
        passes = [Passes(each, slice(0, len(each.offsets))) for each in heavy]
        self.whole, self.kept = whole, (*passes, *(each.bind(0) for each in others))
        self.used, self.centre = slots(expansion.frame.used), expansion.frame.centre
        self.slope, self.curvature = expansion.slope, expansion.curvature
        self.is_on, self.distance = True, np.zeros(len(self.used))

    def augment(
        self, effects: Vector, phase: int, key: int, gradient: Vector, gram: Vector
    ) -> None:
        self.whole.augment(effects, phase, key, gradient, gram)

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

    def curve(self, effects: Matrix, gradient: Vector, gram: Vector) -> None:
        self.whole.curve(effects, gradient, gram)
