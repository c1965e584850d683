"""One likelihood's passes over its tiles: products with the design, and the family's evaluator."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Tiles, Vector, Words, aligned_zeros
from pymc_polyagamma.core.compiled.loops import clear, copy
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.families import base
from pymc_polyagamma.core.record import Affine, LikelihoodRows
from pymc_polyagamma.core.rows import interface, merging
from pymc_polyagamma.core.rows.design import Design, make_design
from pymc_polyagamma.core.rows.tiling import Pattern, Tiling, tile, tile_shape
from pymc_polyagamma.core.variates import general, unit
from pymc_polyagamma.core.variates.stream import new_stream, seed_stream

# Above this shape a variate's cost grows linearly. A dispersion under a wide prior can get this
# large, where the data are nearly Poisson and Gibbs steps hardly move the coefficients anyway.
SLOW_SHAPE = 1e10
_UNIT_COST, _JUMPS_COST, _PEELED_COST = 6.0, 25.0, 250.0
# Single trials have a faster sampler, so a handful of repeats among them is not worth merging.
_WORTH_MERGING = 0.8
# A coupled curvature holds each design once for each predictor. Past this size, do without.
_LARGEST_CONTRASTS = 5e7


class Omega(Struct):
    """A source of variates for single trials, on the random stream with the index `number`."""

    number: int
    stream: Words
    workspace: Vector

    def __init__(self, number: int, workspace: Vector) -> None:
        self.number, self.stream, self.workspace = number, new_stream(), workspace

    def restart(self, key: int) -> None:
        seed_stream(self.stream, key, self.number)

    def fill(self, trials: Vector, logits: Vector, omega: Vector) -> None:
        """Draw PG(trials, logits). A tile's padding gets draws too, which multiply zeros."""
        unit.fill_unit(self.stream, self.workspace, logits, omega)


class GeneralOmega(Omega):
    """For any number of trials, up to `limit`. Beyond it ω is NaN, and no move given ω is made."""

    limit: float

    def fill(self, trials: Vector, logits: Vector, omega: Vector) -> None:
        limit, is_beyond = self.limit, False
        for i in range(len(trials)):
            is_beyond |= trials[i] > limit
        if is_beyond:
            for i in range(len(omega)):
                omega[i] = math.nan
            return
        general.fill_general(self.stream, self.workspace, trials, logits, omega)


def make_omega(
    number: int, single_trials: bool, fixed_counts: bool, workspace: Vector | None = None
) -> Omega:
    """Make a source. Those that never run at once may share one `general_workspace`."""
    if workspace is None:
        workspace = unit.unit_workspace() if single_trials else general.general_workspace()
    if single_trials:
        return Omega(number, workspace)
    omega = GeneralOmega(number, workspace)
    omega.limit = general.MAX_SHAPE if fixed_counts else SLOW_SHAPE
    return omega


def omega_cost(trials: Vector, is_whole: bool) -> float:
    """Return the counted operations of a variate for each row, in about nanoseconds."""
    if is_whole and np.all(trials == 1):
        return _UNIT_COST * len(trials)
    summed = _UNIT_COST * (2 + trials) + _JUMPS_COST * ((trials % 1 > 0) | (not is_whole))
    return float(np.where(trials < general.SUM_LIMIT, summed, _PEELED_COST).sum())


def _choose_merge(rows: LikelihoodRows) -> tuple[merging.Merge, bool]:
    """Return how to merge the rows, and whether each then has a single trial."""
    fixed = [x for k, x in enumerate(rows.givens) if k not in rows.family.summed]
    merge, is_single = merging.merge_repeats([*rows.predictors, *fixed], len(rows)), False
    if rows.family.is_augmented:
        trials = rows.givens[len(rows.predictors)]
        is_single = trials.is_constant and bool(np.all(trials.offset == 1))
        is_single &= len(merge.kept) >= _WORTH_MERGING * len(rows)
        if is_single or merge.add_up(trials).offset.max(initial=0) > SLOW_SHAPE:
            merge = merging.Merge(np.arange(len(rows)), np.arange(len(rows)))
    for sparse in (x.sparse for x in rows.predictors[:1]):
        if sparse is not None:
            merge = merge.grouped_by(sparse)
    return merge, is_single


def _effects_of(tiling: Tiling) -> np.ndarray:
    return np.append(tiling.dense_effects, tiling.sparse_effects)


class TiledRows(interface.RowLayout):
    """The merged and tiled rows of one likelihood. `offsets` has each predictor's and given's."""

    def __init__(self, rows: LikelihoodRows, width: int, *, all_dense: bool = False) -> None:
        self.family, count = rows.family, len(rows.predictors)
        merge, self.single_trials = _choose_merge(rows)
        self.size = size = len(merge.kept)
        inputs = [(x, merge.kept) for x in rows.predictors] + [
            (merge.add_up(x), np.arange(size)) if k in self.family.summed else (x, merge.kept)
            for k, x in enumerate(rows.givens)
        ]
        tiles, height = tile_shape(size)
        self.offsets = aligned_zeros(tiles, len(inputs), height)
        for k, (affine, kept) in enumerate(inputs):
            padded = np.pad(affine.offset[kept], (0, tiles * height - size))
            self.offsets[:, k] = padded.reshape(tiles, height)
        self.tilings = [tile(*each, width, all_dense=all_dense) for each in inputs[:count]]
        self.varying = [k for k, x in enumerate(rows.givens) if not x.is_constant]
        self.given_tilings = [tile(*inputs[count + k], width) for k in self.varying]
        # Only a cluster's shards are all dense, and they have no memory for a second copy.
        tilings = self.tilings + self.given_tilings
        self.singles = [None if all_dense else x.singles() for x in tilings]
        self._lay_out_curvature(rows.predictors, merge.kept, width)

        self.is_augmented, self.fixed_counts = self.family.has_omega, not self.varying
        augmented = self.tilings if self.is_augmented else []
        self.pattern = Pattern.join([tiling.pattern for tiling in augmented])
        is_same = augmented and self.contrasts == augmented
        own = [tiling.pattern for tiling in self.contrasts]
        self.curvature_pattern = self.pattern if is_same else Pattern.join(own)
        self.class_effects = list(map(_effects_of, augmented)) if count > 1 else []
        self.unswept_effects = [] if self.is_augmented else list(map(_effects_of, self.tilings))

        products = 2 * sum(tiling.product_cost for tiling in tilings)
        self.evaluate_cost = products + size * self.family.cost(count)
        self.augment_cost = 0.0
        if self.is_augmented:
            gram_cost = max(tiling.gram_cost for tiling in self.tilings)
            self.augment_cost = self.evaluate_cost if count > 1 else products
            self.augment_cost += gram_cost
        if self.family.is_augmented:
            trials = self.offsets[:, 2 * count].ravel()[:size]
            self.augment_cost += omega_cost(trials, self.fixed_counts)

    def _lay_out_curvature(self, predictors: Sequence[Affine], kept: Indices, width: int) -> None:
        count = len(predictors)
        stored = sum(t.dense.size + count * len(t.pairs.row) for t in self.tilings)
        self.pairs = self.family.pairs(count, count * stored <= _LARGEST_CONTRASTS)
        self.contrasts = [
            self.tilings[k] if m == base.ALONE else tile(predictors[k] - predictors[m], kept, width)
            for k, m in self.pairs
        ]

    def on_parts(self, job: "Callable[[TiledRows, int], Any]") -> list[Any]:
        return [job(self, 0)]

    def take(self, rows: Indices, effects: Indices) -> tuple[np.ndarray, Matrix]:
        """Return some rows' designs, by row, predictor and effect, and then their offsets."""
        design = np.zeros((len(rows), len(self.tilings), len(effects)))
        for k, tiling in enumerate(self.tilings):
            tiling.copy_rows(rows, effects, design[:, k])
        tiles, places = np.divmod(rows, self.offsets.shape[2])
        return design, self.offsets[tiles, :, places]

    def bind(
        self, stream: int, share: int = 0, shares: int = 1, workspace: Vector | None = None
    ) -> interface.Rows:
        count = len(self.offsets)
        tiles = slice(count * share // shares, count * (share + 1) // shares)
        if not self.family.is_augmented:
            return Passes(self, tiles)
        omega = make_omega(stream, self.single_trials, self.fixed_counts, workspace)
        return AugmentedPasses(self, tiles, omega)


def _starts(tilings: Sequence[Tiling]) -> Indices:
    return np.cumsum([0] + [len(tiling.pattern.first) for tiling in tilings])


class Passes(interface.Rows):
    """One chain's passes over a range of tiles. Normal rows need no ω to be quadratic."""

    evaluator: base.Evaluator
    offsets: Tiles
    first_tile: int
    last_tile: int
    designs: tuple[Design, ...]
    single_designs: tuple[Design, ...]
    places: Indices  # Each design's index among the inputs: predictors, then varying givens.
    inputs: Tiles  # The offsets themselves, or one tile to work in if some givens vary.
    contrasts: tuple[Design, ...]
    contrast_starts: Indices
    averages_roots: bool
    is_quadratic: bool
    weights: Matrix

    def __init__(self, layout: TiledRows, tiles: slice) -> None:
        count, (_, inputs, height) = len(layout.tilings), layout.offsets.shape
        self.evaluator = layout.family.evaluator(count, layout.pairs, layout.varying, height)
        self.offsets, self.first_tile, self.last_tile = layout.offsets, tiles.start, tiles.stop
        tilings = layout.tilings + layout.given_tilings
        self.designs = tuple(map(make_design, tilings))
        self.single_designs = tuple(
            design if singles is None else make_design(tiling, singles)
            for tiling, singles, design in zip(tilings, layout.singles, self.designs, strict=True)
        )
        self.places = np.array([*range(count), *(count + k for k in layout.varying)], np.int64)
        self.inputs = aligned_zeros(1, inputs, height) if layout.varying else layout.offsets
        self.contrasts = tuple(map(make_design, layout.contrasts))
        self.contrast_starts = _starts(layout.contrasts)
        self.averages_roots = layout.family.has_positive_weights(layout.pairs)
        self.weights = aligned_zeros(len(layout.pairs), height)
        self.is_quadratic = layout.family.is_quadratic

    def weigh(self, effects: Matrix, phase: int, key: int, gradient: Vector, gram: Vector) -> None:
        if phase == interface.CURVATURE or self.is_quadratic:
            self.curve(effects, gradient, gram)

    def evaluate(self, effects: Vector, wanted: int, gradient: Vector) -> float:
        evaluator, total = self.evaluator, 0.0
        designs = self.single_designs if wanted & base.SINGLE_PRECISION else self.designs
        count = len(evaluator.predictors) if wanted & base.GRADIENT else 0
        count = len(self.designs) if wanted & base.GIVENS_GRADIENT else count
        evaluator.may_skip_terms = not wanted & base.TERMS
        for tile_number in range(self.first_tile, self.last_tile):
            place = self._predict(tile_number, effects, designs)
            givens = self.inputs[place, len(evaluator.predictors) :]
            total += evaluator.evaluate(givens, wanted & ~(base.TERMS | base.SINGLE_PRECISION))
            if wanted & base.TERMS:
                self.designs[0].add_gradient(tile_number, evaluator.terms, gradient)
            for k in range(count):
                designs[k].add_gradient(tile_number, evaluator.slopes[self.places[k]], gradient)
        return total

    def curve(self, effects: Matrix, gradient: Vector, gram: Vector) -> None:
        evaluator, share, roots = self.evaluator, 1 / len(effects), self.averages_roots
        for tile_number in range(self.first_tile, self.last_tile):
            for pair in range(len(self.weights)):
                clear(self.weights[pair])
            for draw in range(len(effects)):
                place = self._predict(tile_number, effects[draw], self.designs)
                evaluator.curve(self.inputs[place, len(evaluator.predictors) :])
                for k in range(len(evaluator.predictors)):
                    slopes = evaluator.slopes[k]
                    for i in range(len(slopes)):
                        slopes[i] *= share
                    self.designs[k].add_gradient(tile_number, slopes, gradient)
                for pair in range(len(self.weights)):
                    sums, weights = self.weights[pair], evaluator.weights[pair]
                    for i in range(len(sums)):
                        sums[i] += share * (math.sqrt(abs(weights[i])) if roots else weights[i])
            for pair in range(len(self.weights)):
                sums = self.weights[pair]
                for i in range(len(sums) if roots else 0):
                    sums[i] *= sums[i]
                self.contrasts[pair].add_gram(tile_number, sums, gram[self.contrast_starts[pair] :])

    def _predict(self, tile_number: int, effects: Vector, designs: tuple[Design, ...]) -> int:
        """Set the evaluator's predictors, and return the tile of `inputs` that has their givens."""
        offsets, predictors = self.offsets[tile_number], self.evaluator.predictors
        count, own = len(predictors), self.inputs[0]
        is_fixed = len(self.designs) == count
        for k in range(count if is_fixed else len(offsets)):
            copy(offsets[k], predictors[k] if k < count else own[k])
        for k in range(len(self.designs)):
            target = predictors[k] if k < count else own[self.places[k]]
            designs[k].add_product(tile_number, effects, target)
        return tile_number if is_fixed else 0


class AugmentedPasses(Passes):
    """Adds the pass that draws ω."""

    omega: Omega
    gram_starts: Indices
    variates: Vector

    def __init__(self, layout: TiledRows, tiles: slice, omega: Omega) -> None:
        super().__init__(layout, tiles)
        self.omega, self.gram_starts = omega, _starts(layout.tilings)
        self.variates = aligned_zeros(layout.offsets.shape[2])

    def weigh(self, effects: Matrix, phase: int, key: int, gradient: Vector, gram: Vector) -> None:
        if phase == interface.CURVATURE:
            self.curve(effects, gradient, gram)
            return
        count, omega = len(self.evaluator.predictors), self.variates
        k = phase if count > 1 else 0
        self.omega.restart(key)
        for tile_number in range(self.first_tile, self.last_tile if k < count else 0):
            givens = self.inputs[self._predict(tile_number, effects[0], self.designs), count:]
            self.evaluator.make_binomial(givens, k)
            logits, successes, trials = self.evaluator.predictors[k], givens[k], givens[count]
            self.omega.fill(trials, logits, omega)
            for i in range(len(logits)):
                logits[i] = successes[i] - 0.5 * trials[i] - omega[i] * logits[i]
            self.designs[k].add_gradient(tile_number, logits, gradient)
            self.designs[k].add_gram(tile_number, omega, gram[self.gram_starts[k] :])
