"""Rows with a logit for each class: Categorical and Multinomial.

Given the other classes, class k is a Binomial whose logit is its own less the log-sum-exp of theirs
(Holmes and Held, 2006). The boost moves all classes at once, so its curvature couples them.
"""

import itertools
import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.loops import clear, copy, dot
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.compiled.vector_math import exp_negative, log_positive
from pymc_polyagamma.core.families.logit import (
    augment_tile,
    choose_merge,
    share_of,
    square_curvature,
)
from pymc_polyagamma.core.families.omega import Omega, make_omega, omega_cost
from pymc_polyagamma.core.record import Affine, SoftmaxRows
from pymc_polyagamma.core.rows.base import GRADIENT, VALUE, Rows
from pymc_polyagamma.core.rows.counts import CountLayout, Counts
from pymc_polyagamma.core.rows.design import Design, make_design
from pymc_polyagamma.core.rows.tiling import Pattern, tile

NO_CLASS = -1
# The contrasts hold the design once for each class. Past this size, do without them.
_LARGEST_CONTRASTS = 5e7


def _combine(terms: list[tuple[float, Affine]]) -> Affine:
    sparse = [(sign, term.sparse) for sign, term in terms if term.sparse is not None]
    width = max((matrix.shape[1] for _, matrix in sparse), default=0)
    widened = [
        sign * Affine(terms[0][1].offset, (), each).to_sparse(width) for sign, each in sparse
    ]
    return Affine(
        np.sum([sign * term.offset for sign, term in terms], axis=0),
        tuple((columns, sign * matrix) for sign, term in terms for columns, matrix in term.dense),
        sum(widened[1:], widened[0]) if widened else None,
    )


class SoftmaxLayout:
    """The merged and tiled rows of one likelihood."""

    def __init__(self, rows: SoftmaxRows, width: int) -> None:
        trials = _combine([(1.0, counts) for counts in rows.counts])
        merge, self.single_trials = choose_merge(rows.logits, trials)
        shifts = [merge.select(Affine(logit.offset)) for logit in rows.logits]
        self.counts = CountLayout([*map(merge.add_up, rows.counts), *shifts, merge.add_up(trials)])
        self.fixed_counts = self.counts.is_fixed
        self.tilings = [tile(logit, merge.kept, width) for logit in rows.logits]
        self.class_effects = [np.append(t.dense_effects, t.sparse_effects) for t in self.tilings]
        self.pattern = Pattern.join([tiling.pattern for tiling in self.tilings])

        # The Hessian is the sum over k < l of p_k·p_l times the Gram matrix of A_k − A_l.
        classes, logits = len(rows.logits), rows.logits
        stored = sum(t.dense.size + classes * len(t.pairs.row) for t in self.tilings)
        if classes * stored <= _LARGEST_CONTRASTS:
            self.pairs = list(itertools.combinations(range(classes), 2))
            contrasts = (_combine([(1.0, logits[k]), (-1.0, logits[m])]) for k, m in self.pairs)
            self.contrasts = [tile(contrast, merge.kept, width) for contrast in contrasts]
        else:
            self.pairs, self.contrasts = [(k, NO_CLASS) for k in range(classes)], self.tilings
        self.curvature_pattern = Pattern.join([tiling.pattern for tiling in self.contrasts])

        products, size = sum(tiling.product_cost for tiling in self.tilings), len(merge.kept)
        self.evaluate_cost = 2 * products + size * (1 + 1.5 * classes)
        gram_cost = max(tiling.gram_cost for tiling in self.tilings)
        self.augment_cost = self.evaluate_cost + gram_cost + size * omega_cost(self.single_trials)

    def bind(self, stream: int, share: int = 0, shares: int = 1) -> Rows:
        return SoftmaxPasses(self, stream, share_of(len(self.tilings[0].dense), share, shares))


class SoftmaxPasses(Rows):
    """One chain's passes over a range of tiles."""

    designs: tuple[Design, ...]
    gram_starts: Indices
    contrasts: tuple[Design, ...]
    contrast_starts: Indices
    pair_first: Indices
    pair_second: Indices
    counts: Counts
    omega: Omega
    first_tile: int
    logits: Matrix
    chances: Matrix
    pair_weights: Matrix
    largest: Vector
    normaliser: Vector
    scratch: Vector

    def __init__(self, layout: SoftmaxLayout, stream: int, tiles: slice) -> None:
        self.designs = tuple(map(make_design, layout.tilings))
        self.contrasts = tuple(map(make_design, layout.contrasts))
        self.gram_starts, self.contrast_starts = (
            np.cumsum([0] + [len(tiling.pattern.first) for tiling in tilings])
            for tilings in (layout.tilings, layout.contrasts)
        )
        self.pair_first, self.pair_second = np.array(layout.pairs, int).reshape(-1, 2).T.copy()
        self.counts = layout.counts.bind(tiles)
        self.omega = make_omega(stream, layout.single_trials, layout.fixed_counts)
        self.first_tile = tiles.start
        height = layout.tilings[0].dense.shape[2]
        self.logits, self.chances = aligned_zeros(2, len(self.designs), height)
        self.pair_weights = aligned_zeros(len(self.contrasts), height)
        self.largest, self.normaliser, self.scratch = aligned_zeros(3, height)

    @method
    def augment(
        self, effects: Vector, values: Vector, phase: int, key: int, gradient: Vector, gram: Vector
    ) -> None:
        classes = len(self.designs)
        if phase >= classes or classes == 1:
            return
        self.counts.refresh(values)
        counts, logits, weights = self.counts.numbers, self.logits[phase], self.scratch
        self.omega.restart(key)
        for k in range(len(counts)):
            tile = self.first_tile + k
            self._predict(tile, effects, counts[k], phase)
            self._subtract_log_normaliser(logits)
            augment_tile(self.omega, counts[k, phase], counts[k, 2 * classes], logits, weights)
            self.designs[phase].add_gradient(tile, logits, gradient)
            self.designs[phase].add_gram(tile, weights, gram[self.gram_starts[phase] :])

    @method
    def evaluate(self, effects: Vector, values: Vector, wanted: int, gradient: Vector) -> float:
        self.counts.refresh(values)
        counts, classes, total = self.counts.numbers, len(self.designs), 0.0
        scratch = self.scratch
        for k in range(len(counts)):
            self._predict(self.first_tile + k, effects, counts[k], NO_CLASS)
            if wanted & VALUE:
                clear(scratch)
                self._subtract_log_normaliser(scratch)
                total += dot(scratch, counts[k, 2 * classes], len(scratch))
                for c in range(classes):
                    total += dot(self.logits[c], counts[k, c], len(scratch))
            if wanted & GRADIENT:
                self._add_gradient(self.first_tile + k, counts[k], 1.0, gradient)
        return total

    @method
    def curve(self, effects: Matrix, values: Vector, gradient: Vector, gram: Vector) -> None:
        self.counts.refresh(values)
        counts, share, chances = self.counts.numbers, 1 / len(effects), self.chances
        for k in range(len(counts)):
            tile, trials = self.first_tile + k, counts[k, 2 * len(self.designs)]
            for pair in range(len(self.contrasts)):
                clear(self.pair_weights[pair])
            for draw in range(len(effects)):
                self._predict(tile, effects[draw], counts[k], NO_CLASS)
                self._add_gradient(tile, counts[k], share, gradient)
                for pair in range(len(self.contrasts)):
                    one, other = self.pair_first[pair], self.pair_second[pair]
                    weights = self.pair_weights[pair]
                    for i in range(len(weights)):
                        rival = 1 - chances[one, i] if other == NO_CLASS else chances[other, i]
                        weights[i] += share * math.sqrt(abs(chances[one, i] * rival))
            for pair in range(len(self.contrasts)):
                square_curvature(trials, self.pair_weights[pair])
                own = gram[self.contrast_starts[pair] :]
                self.contrasts[pair].add_gram(tile, self.pair_weights[pair], own)

    @method
    def _predict(self, tile: int, effects: Vector, counts: Matrix, omitted: int) -> None:
        """Set the logits, and their exponentials relative to the largest, without one class."""
        classes, largest, normaliser = len(self.designs), self.largest, self.normaliser
        for i in range(len(largest)):
            largest[i], normaliser[i] = -math.inf, 0.0
        for c in range(classes):
            logits = self.logits[c]
            copy(counts[classes + c], logits)
            self.designs[c].add_logits(tile, effects, logits)
            if c != omitted:
                for i in range(len(largest)):
                    largest[i] = logits[i] if logits[i] > largest[i] else largest[i]
        for c in range(classes):
            if c != omitted:
                logits, chances = self.logits[c], self.chances[c]
                for i in range(len(largest)):
                    chances[i] = exp_negative(largest[i] - logits[i])
                    normaliser[i] += chances[i]

    @method
    def _subtract_log_normaliser(self, target: Vector) -> None:
        largest, normaliser = self.largest, self.normaliser
        for i in range(len(target)):
            target[i] -= largest[i] + log_positive(normaliser[i])

    @method
    def _add_gradient(self, tile: int, counts: Matrix, share: float, gradient: Vector) -> None:
        """Add the gradient, and leave the class probabilities in `chances`."""
        classes, normaliser, residuals = len(self.designs), self.normaliser, self.scratch
        for c in range(classes):
            chances, successes, trials = self.chances[c], counts[c], counts[2 * classes]
            for i in range(len(residuals)):
                chances[i] /= normaliser[i]
                residuals[i] = share * (successes[i] - trials[i] * chances[i])
            self.designs[c].add_gradient(tile, residuals, gradient)
