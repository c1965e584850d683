"""Rows with one logit each: Bernoulli, Binomial, negative binomial and geometric."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.jit import routine
from pymc_polyagamma.core.compiled.loops import clear, copy, dot
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.compiled.vector_math import exp_negative, log1p_unit
from pymc_polyagamma.core.families.omega import SLOW_SHAPE, Omega, make_omega, omega_cost
from pymc_polyagamma.core.record import Affine, LogitRows
from pymc_polyagamma.core.rows.base import GRADIENT, VALUE, Rows
from pymc_polyagamma.core.rows.counts import CountLayout, Counts
from pymc_polyagamma.core.rows.design import Design, make_design
from pymc_polyagamma.core.rows.merging import Merge, merge_repeats, no_merge
from pymc_polyagamma.core.rows.tiling import Tiling, tile

# Single trials have a faster sampler, so a handful of repeats among them is not worth merging.
_WORTH_MERGING = 0.8
_COLUMNS_IN_CACHE = 20_000
# A saturated row keeps a little curvature, so that a Newton step stays finite.
_LEAST_CURVATURE = 1e-30


def choose_merge(parts: Sequence[Affine], trials: Affine) -> tuple[Merge, bool]:
    """Return how to merge the rows, and whether each then has a single trial."""
    merge = merge_repeats(parts)
    is_single = trials.is_constant and bool(np.all(trials.offset == 1))
    if is_single and len(merge.kept) >= _WORTH_MERGING * len(trials):
        return no_merge(len(trials)), True
    if merge.add_up(trials).offset.max(initial=0) > SLOW_SHAPE:
        return no_merge(len(trials)), False
    return merge, False


def share_of(tiles: int, share: int, shares: int) -> slice:
    return slice(tiles * share // shares, tiles * (share + 1) // shares)


class LogitLayout:
    """The merged and tiled rows of one likelihood."""

    class_effects: Sequence[np.ndarray] = ()

    def __init__(self, rows: LogitRows, width: int, *, all_dense: bool = False) -> None:
        shift = rows.shift or Affine(np.zeros(len(rows.logit)))
        merge, self.single_trials = choose_merge([rows.logit, shift], rows.trials)
        if (sparse := rows.logit.sparse) is not None and sparse.shape[1] > _COLUMNS_IN_CACHE:
            merge = merge.grouped_by(sparse)
        shift = merge.select(Affine(rows.logit.offset + shift.offset, sparse=shift.sparse))
        self.counts = CountLayout([merge.add_up(rows.successes), merge.add_up(rows.trials), shift])
        self.fixed_counts = self.counts.is_fixed
        self.tiling: Tiling = tile(rows.logit, merge.kept, width, all_dense=all_dense)
        self.pattern = self.curvature_pattern = self.tiling.pattern
        products, size = 2 * self.tiling.product_cost, len(merge.kept)
        self.evaluate_cost = products + 2.0 * size
        self.augment_cost = products + self.tiling.gram_cost + size * omega_cost(self.single_trials)

    def bind(
        self, stream: int, share: int = 0, shares: int = 1, workspace: Vector | None = None
    ) -> Rows:
        omega = make_omega(stream, self.single_trials, self.fixed_counts, workspace)
        return LogitPasses(self, omega, share_of(len(self.tiling.dense), share, shares))


@routine
def augment_tile(
    omega: Omega, successes: Vector, trials: Vector, logits: Vector, weights: Vector
) -> None:
    """Draw ω into `weights`, and replace ψ in `logits` by κ − ωψ."""
    omega.fill(trials, logits, weights)
    for i in range(len(logits)):
        logits[i] = successes[i] - 0.5 * trials[i] - weights[i] * logits[i]


@routine
def square_curvature(trials: Vector, weights: Vector) -> None:
    """Turn each row's mean standard deviation of one trial into its weight in the Hessian."""
    for i in range(len(weights)):
        weights[i] = trials[i] * (weights[i] * weights[i] + _LEAST_CURVATURE)


class LogitPasses(Rows):
    """One chain's passes over a range of tiles."""

    design: Design
    counts: Counts
    omega: Omega
    first_tile: int
    logits: Vector
    odds: Vector
    weights: Vector
    residuals: Vector
    ones: Vector

    def __init__(self, layout: LogitLayout, omega: Omega, tiles: slice) -> None:
        self.design, self.counts = make_design(layout.tiling), layout.counts.bind(tiles)
        self.omega, self.first_tile = omega, tiles.start
        scratch = aligned_zeros(5, layout.tiling.dense.shape[2])
        self.logits, self.odds, self.weights, self.residuals, self.ones = scratch
        self.ones[:] = 1

    @method
    def augment(
        self, effects: Vector, values: Vector, phase: int, key: int, gradient: Vector, gram: Vector
    ) -> None:
        self.counts.refresh(values)
        counts, logits, weights = self.counts.numbers, self.logits, self.weights
        self.omega.restart(key)
        for k in range(len(counts)):
            tile = self.first_tile + k
            copy(counts[k, 2], logits)
            self.design.add_logits(tile, effects, logits)
            augment_tile(self.omega, counts[k, 0], counts[k, 1], logits, weights)
            self.design.add_gradient(tile, logits, gradient)
            self.design.add_gram(tile, weights, gram)

    @method
    def evaluate(self, effects: Vector, values: Vector, wanted: int, gradient: Vector) -> float:
        self.counts.refresh(values)
        counts, total = self.counts.numbers, 0.0
        logits, odds, terms = self.logits, self.odds, self.weights
        for k in range(len(counts)):
            successes, trials = counts[k, 0], counts[k, 1]
            self._predict(self.first_tile + k, effects, counts[k])
            if wanted & VALUE:
                for i in range(len(logits)):
                    slope = successes[i] - (trials[i] if logits[i] > 0 else 0.0)
                    terms[i] = slope * logits[i] - trials[i] * log1p_unit(odds[i])
                total += dot(terms, self.ones, len(terms))
            if wanted & GRADIENT:
                self._add_gradient(self.first_tile + k, counts[k], 1.0, gradient)
        return total

    @method
    def curve(self, effects: Matrix, values: Vector, gradient: Vector, gram: Vector) -> None:
        self.counts.refresh(values)
        counts, share = self.counts.numbers, 1 / len(effects)
        odds, weights = self.odds, self.weights
        for k in range(len(counts)):
            tile, trials = self.first_tile + k, counts[k, 1]
            clear(weights)
            for draw in range(len(effects)):
                self._predict(tile, effects[draw], counts[k])
                self._add_gradient(tile, counts[k], share, gradient)
                for i in range(len(odds)):
                    weights[i] += share * math.sqrt(odds[i]) / (1 + odds[i])
            square_curvature(trials, weights)
            self.design.add_gram(tile, weights, gram)

    @method
    def _predict(self, tile: int, effects: Vector, counts: Matrix) -> None:
        """Set ψ, and the odds exp(−|ψ|) of the less likely outcome."""
        logits, odds = self.logits, self.odds
        copy(counts[2], logits)
        self.design.add_logits(tile, effects, logits)
        for i in range(len(logits)):
            odds[i] = exp_negative(abs(logits[i]))

    @method
    def _add_gradient(self, tile: int, counts: Matrix, share: float, gradient: Vector) -> None:
        successes, trials = counts[0], counts[1]
        logits, odds, residuals = self.logits, self.odds, self.residuals
        for i in range(len(logits)):
            unlikely = trials[i] * odds[i] / (1 + odds[i])
            excess = unlikely + (successes[i] - trials[i])
            residuals[i] = share * (excess if logits[i] > 0 else successes[i] - unlikely)
        self.design.add_gradient(tile, residuals, gradient)
