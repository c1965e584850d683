"""How the sampler sees the rows: effects go in, and sums over the rows come out."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.compiled.struct import Struct, interface
from pymc_polyagamma.core.rows.tiling import Pattern


class Rows(Struct):
    """One chain's passes over some rows. Each adds to `gradient`, over the effects, and `gram`."""

    @interface
    def augment(
        self, effects: Vector, phase: int, key: int, gradient: Vector, gram: Vector
    ) -> None:
        """Draw ω from the stream with the seed `key`, and add AᵀΩA and Aᵀ(κ − ωψ).

        A softmax does this for class number `phase`, given the other classes.
        """

    @interface
    def evaluate(self, effects: Vector, wanted: int, gradient: Vector) -> float:
        """Return the log likelihood, add its gradient, or both."""
        raise NotImplementedError

    @interface
    def curve(self, effects: Matrix, gradient: Vector, gram: Vector) -> None:
        """Add the gradient and minus the Hessian, each averaged over the rows of `effects`.

        Positive weights are averaged as square roots. A plain mean would be dominated by the steep
        side of a skewed posterior, and make the Gaussian approximation too narrow.
        """


class RowLayout(Protocol):
    """What all chains share of some rows. Costs are counted operations, in about nanoseconds."""

    pattern: Pattern  # Of the Gram matrix from `Rows.augment`.
    curvature_pattern: Pattern  # Of the curvature from `Rows.curve`.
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

    def augment(
        self, effects: Vector, phase: int, key: int, gradient: Vector, gram: Vector
    ) -> None:
        for k in range(len(self.parts)):
            own = gram[self.gram_starts[k] : self.gram_starts[k + 1]]
            self.parts[k].augment(effects, phase, key, gradient, own)

    def evaluate(self, effects: Vector, wanted: int, gradient: Vector) -> float:
        total = 0.0
        for part in self.parts:
            total += part.evaluate(effects, wanted, gradient)
        return total

    def curve(self, effects: Matrix, gradient: Vector, gram: Vector) -> None:
        for k in range(len(self.parts)):
            own = gram[self.curvature_starts[k] : self.curvature_starts[k + 1]]
            self.parts[k].curve(effects, gradient, own)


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
