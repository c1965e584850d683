"""How the sampler sees the rows: effects go in, and sums over the rows come out."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.compiled.struct import Struct, interface
from pymc_polyagamma.core.rows.tiling import Pattern

CURVATURE = -1  # In place of a phase.


class Rows(Struct):
    """One chain's passes over some rows. Each adds to `gradient`, over the effects, and `gram`."""

    @interface
    def weigh(self, effects: Matrix, phase: int, key: int, gradient: Vector, gram: Vector) -> None:
        """Add a quadratic's slope and Gram matrix: the one given ω, or that of the `CURVATURE`.

        The first draws ω at one row of `effects`, from the stream with the seed `key`, and adds
        Aᵀ(κ − ωψ) and AᵀΩA. A softmax does so for class number `phase`, given the other classes.

        The second averages over the rows of `effects`, and positive weights as square roots. A
        plain mean would follow the steep side of a skewed posterior, and so be too narrow.
        """

    @interface
    def evaluate(self, effects: Vector, wanted: int, gradient: Vector) -> float:
        """Return the log likelihood, add its gradient, or both."""
        raise NotImplementedError


class RowLayout(Protocol):
    """What all chains share of some rows. Costs are counted operations, in about nanoseconds."""

    pattern: Pattern  # Of the Gram matrix given ω.
    curvature_pattern: Pattern
    class_effects: Sequence[np.ndarray]  # Those in each class's logit, if the rows are a softmax.
    unswept_effects: Sequence[np.ndarray]  # Those in the predictors of rows that have no ω.
    is_augmented: bool  # Whether all the rows have an ω.
    fixed_counts: bool  # Whether the law of ω given ψ is free of θ.
    augment_cost: float
    evaluate_cost: float

    def bind(self, stream: int, share: int = 0, shares: int = 1) -> Rows:
        """Make one chain's passes over part `share` of `shares`, on random stream `stream`."""


class StackedRows(Rows):
    """Several likelihoods, whose Gram matrices lie one after another."""

    parts: tuple[Rows, ...]
    gram_starts: Indices
    curvature_starts: Indices

    def __init__(self, parts: Sequence[Rows], layouts: Sequence[RowLayout]) -> None:
        self.parts = tuple(parts)
        self.gram_starts = np.cumsum([0] + [len(each.pattern.first) for each in layouts])
        sizes = [len(each.curvature_pattern.first) for each in layouts]
        self.curvature_starts = np.cumsum([0, *sizes])

    def weigh(self, effects: Matrix, phase: int, key: int, gradient: Vector, gram: Vector) -> None:
        starts = self.curvature_starts if phase == CURVATURE else self.gram_starts
        for k in range(len(self.parts)):
            self.parts[k].weigh(effects, phase, key, gradient, gram[starts[k] : starts[k + 1]])

    def evaluate(self, effects: Vector, wanted: int, gradient: Vector) -> float:
        total = 0.0
        for part in self.parts:
            total += part.evaluate(effects, wanted, gradient)
        return total


class StackedLayout(RowLayout):
    """The layouts of several likelihoods, as one."""

    def __init__(self, parts: Sequence[RowLayout]) -> None:
        self.parts = parts
        self.pattern = Pattern.join([part.pattern for part in parts])
        self.curvature_pattern = self.pattern
        if any(part.curvature_pattern is not part.pattern for part in parts):
            self.curvature_pattern = Pattern.join([part.curvature_pattern for part in parts])
        reached = [part.class_effects for part in parts]
        self.class_effects = [
            np.concatenate([classes[k] for classes in reached if k < len(classes)])
            for k in range(max(map(len, reached), default=0))
        ]
        self.unswept_effects = [x for part in parts for x in part.unswept_effects]
        self.is_augmented = all(part.is_augmented for part in parts)
        self.fixed_counts = all(part.fixed_counts for part in parts)
        self.augment_cost = sum(part.augment_cost for part in parts)
        self.evaluate_cost = sum(part.evaluate_cost for part in parts)

    def bind(self, stream: int, share: int = 0, shares: int = 1) -> Rows:
        first = stream * len(self.parts)
        bound = [part.bind(first + k, share, shares) for k, part in enumerate(self.parts)]
        return StackedRows(bound, self.parts)
