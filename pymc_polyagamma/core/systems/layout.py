"""Everything about one system that is worked out once, and shared by all chains."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import Affine, LikelihoodRows, System
from pymc_polyagamma.core.rows import tiling
from pymc_polyagamma.core.rows.columns import Columns, product_cost
from pymc_polyagamma.core.rows.interface import RowLayout, StackedLayout
from pymc_polyagamma.core.rows.passes import TiledRows
from pymc_polyagamma.core.rows.tiling import Pattern
from pymc_polyagamma.core.solvers import assembly, dense
from pymc_polyagamma.core.solvers.assembly import Couplings
from pymc_polyagamma.core.solvers.solver import SOLVERS_AT_ONCE, choose_blocks
from pymc_polyagamma.core.solvers.wide import WideBlock, find_kinds
from pymc_polyagamma.core.systems import prior
from pymc_polyagamma.core.systems.effects import EffectMap

Route = Literal["blocks", "rows", "columns"]

# For an effective draw: the Gram matrices of whole blocks, their factors if θ moves, and the
# products with the design that single columns take instead.
_GRAMS, _FACTORS, _PRODUCTS = 0.25, 4, 30
_QUICK = 5e6  # Blocks that cost less are kept, since no correlation of the columns slows them.
# The limits of a matrix of rows by rows, without ω and with. Given ω, a scale is quicker by column.
_LARGEST_RANK, _LARGEST_SHARE, _BASIS_SIZES = (1200, 400), 0.75, range(2000, 20_000_000)
_MOST_NEIGHBOURS, _LONGEST_STENCIL = 3, 16  # Those of a planar mesh, and of a bicubic spline.
_PASSES, _LEAST_DRAW_COST = 6, 1e4  # Of a typical draw, for a rough guess before a run.
_BY_COLUMN = 3, 15  # How many times dearer a draw by column is, without and with local scales.


def choose_route(system: System, groups: Indices, prior: assembly.Couplings) -> Route:
    """Return the quickest. Equal `groups` mark one variable's coefficients."""
    predictors = [x for rows in system.likelihoods for x in rows.predictors]
    rows, size = sum(map(len, predictors)), system.effects.size
    is_wide = system.size > rows > 0
    has_omega = all(x.family.has_omega for x in system.likelihoods)
    if is_wide and not (has_omega and system.is_varying) and (kinds := find_kinds(system, prior)):
        rank = int(np.minimum(np.bincount(kinds.kind), rows).sum())
        largest = min(_LARGEST_RANK[has_omega], _LARGEST_SHARE * system.size)
        if rank <= largest and rank * system.size in _BASIS_SIZES:
            return "rows"
    # Under local scales, and under any on a wide design, blocks mix no better than columns.
    quick = 0.0 if system.local_scales or (is_wide and system.is_varying) else _QUICK
    most = _GRAMS * tiling.gram_cost(rows * size, size, 0, 0) + _FACTORS * dense.dense_factor_cost(
        size
    )
    if not rows or most < quick:
        return "blocks"
    variables = np.zeros(size, np.int64)
    variables[system.effects.effect] = np.append(groups, 0)[system.effects.coefficient]
    grams, factors, products = np.sum([_costs(x, variables) for x in predictors], axis=0)
    cost = _GRAMS * grams + (_FACTORS if system.is_varying else _GRAMS) * factors
    return "columns" if cost > max(quick, _PRODUCTS * products) else "blocks"


def _costs(predictor: Affine, variables: Indices) -> tuple[float, float, float]:
    """Return those of the Gram matrix, of its factors, and of a product with the design."""
    height, size = len(predictor), len(variables)
    is_dense = tiling.choose_dense(tiling.count_entries(predictor, size), height)
    sparse, width = tiling.sparse_part(predictor, np.arange(height), is_dense), int(is_dense.sum())
    lengths = np.diff(sparse.indptr).astype(np.int64)
    gram = tiling.gram_cost(height * width, width, sparse.nnz, float(lengths @ (lengths - 1)) / 2)
    # Different variables can go into different blocks. Those columns of one variable that rows
    # tie together fill their factor in, unless they have few neighbours and the rows are short.
    rows, columns = np.repeat(np.arange(height), lengths), sparse.indices
    is_tied = (rows[1:] == rows[:-1]) & (variables[columns[1:]] == variables[columns[:-1]])
    ties = columns[1:][is_tied], columns[:-1][is_tied]
    graph = csr_array((np.ones(len(ties[0]), bool), ties), (size, size))
    parts = connected_components(graph, directed=False)[1]
    sizes = np.bincount(parts)
    is_filled = np.bincount(parts, np.diff(graph.indptr)) > _MOST_NEIGHBOURS * sizes
    is_filled |= (sizes > 1) & (lengths.max(initial=0) > _LONGEST_STENCIL)
    factors = sum(map(dense.dense_factor_cost, [width, *sizes[is_filled].tolist()]))
    return gram, factors, product_cost(height * width, sparse.nnz) + 4 * height


class SystemLayout:
    """The rows, the prior and the blocks of a system.

    `phases` pairs each draw of ω with the blocks that follow it: one, or one for each class of a
    softmax. `reference_blocks` cover the coefficients for the moves that have ω integrated out.
    Off the `route` of blocks, the design is kept as `columns`. One that is given overrules costs.
    """

    def __init__(
        self,
        system: System,
        groups: Indices,
        rows: RowLayout | None = None,
        route: Route | None = None,
    ) -> None:
        self.system, self.groups = system, groups
        self.effects = system.effects.size
        self.prior = prior.PriorLayout(system.gaussian, self.effects)
        self.effect_map = EffectMap(system.effects)
        self.effects_cost = 1.2 * len(system.effects.effect)
        self.values_cost = system.values.function.cost if system.values else 0.0
        self.columns: Columns | None = None
        self.design_cost = 0.0  # Of a product with the columns, which the rows' costs leave out.
        self.route = (
            "blocks" if rows else route or choose_route(system, groups, self.prior.couplings)
        )
        self.by_column = self.route == "columns"
        self.has_normal = any(rows.family.is_quadratic for rows in system.likelihoods)
        # To move with their coefficients, local scales need the likelihood apart from the prior.
        if self.route == "blocks" and not rows and not system.local_scales:
            self.system = prior.with_gaussian_rows(system)
        if self.system is not system:
            system, self.prior = self.system, prior.PriorLayout(self.system.gaussian, self.effects)
        self.is_gaussian = not rows and not system.likelihoods  # Given θ. Then it needs no ω.
        if self.route != "blocks":
            self._lay_out_columns()
        else:
            self.rows = rows or lay_out_rows(system.likelihoods, self.effects)
            self._lay_out_blocks()
        # ω can be held while θ moves only if θ reaches the rows through the effects alone.
        rows = self.rows
        self.can_hold_omega = rows.is_augmented and rows.fixed_counts and not rows.class_effects

    def rough_draw_cost(self) -> float:
        """Count a draw's operations before its steps are known, as some passes and factors."""
        passes = self.rows.evaluate_cost + 2 * self.design_cost + 4 * self.effects_cost
        factors = sum(block.factor_cost for block in self.reference_blocks)
        each = passes + self.values_cost + factors * bool(self.system.is_varying)
        dearer = _BY_COLUMN[bool(self.system.local_scales)] if self.by_column else 1
        return _LEAST_DRAW_COST + dearer * (self.rows.augment_cost + factors + _PASSES * each)

    def rough_bytes(self) -> float:
        """Return the memory of our copy of the design, of its Gram matrix, and of the factors."""
        logits = [x for rows in self.system.likelihoods for x in rows.predictors]
        numbers = sum(2 * tiling.count_entries(x, self.effects).sum() for x in logits)
        numbers += sum(SOLVERS_AT_ONCE * block.storage.size for block in self.reference_blocks)
        entries = len(self.rows.curvature_pattern.first)
        return float(8 * numbers + tiling.BYTES_PER_GRAM_ENTRY * entries)

    def seen_effects(self) -> np.ndarray:
        """Mark the effects that reach a predictor."""
        is_seen = np.zeros(self.effects, dtype=bool)
        sides = (*self.rows.pattern, *self.rows.curvature_pattern)
        is_seen[self.columns.effects if self.columns else np.concatenate(sides)] = True
        return is_seen

    def couplings(self, pattern: Pattern) -> list[Couplings]:
        first, second = (side.astype(np.int64) for side in pattern)
        own = Couplings(first, second, np.arange(len(first)), np.ones(len(first)), from_gram=True)
        return [own, self.prior.couplings]

    def _lay_out_blocks(self) -> None:
        effects, everything = self.system.effects, np.arange(self.system.size)
        self.reference_pattern = self.rows.curvature_pattern
        couplings = self.couplings(self.reference_pattern)
        self.reference_blocks = choose_blocks(everything, self.groups, effects, couplings)
        reached = [self._reaching(own) for own in self.rows.class_effects]
        classes = np.sum(reached, axis=0, dtype=int)
        # The sweep cannot draw a coefficient that reaches rows without ω, or two classes.
        is_swept = (classes < 2) & ~self._reaching(*self.rows.unswept_effects)
        is_free = is_swept & (classes == 0)
        own = [is_swept & each for each in reached]
        masks = {k: each | is_free for k, each in enumerate(own) if each.any()}
        if not masks and (is_swept & self._reaching(*self.rows.pattern)).any():
            masks = {0: is_swept}
        if self.rows.is_augmented and is_swept.all() and not reached and len(everything):
            self.phases = [] if self.is_gaussian else [(0, self.reference_blocks)]
            return
        couplings = self.couplings(self.rows.pattern)
        self.phases = [
            (phase, choose_blocks(everything[mask], self.groups, effects, couplings))
            for phase, mask in masks.items()
        ]

    def _reaching(self, *effects: np.ndarray) -> np.ndarray:
        """Mark the coefficients that are in some effects."""
        entries, marks = self.system.effects, np.zeros(self.system.size + 1, dtype=bool)
        marks[entries.coefficient[np.isin(entries.effect, np.concatenate([[], *effects]))]] = True
        return marks[:-1]  # The last is for NO_COEFFICIENT.

    def _lay_out_columns(self) -> None:
        """Make each row's predictors effects, so that the rows' Gram matrix is just ω.

        By column, the reference keeps only the diagonal of the rows' curvature, and ω has no block.
        """
        system = self.system
        logits = [x for rows in system.likelihoods for x in rows.predictors]
        self.columns = columns = Columns(logits, self.effects)
        width, self.design_cost = self.effects + columns.height, columns.product_cost

        def as_effects(logit: Affine) -> Affine:
            own = sparse.eye_array(len(logit), width, k=self.effects, format="csr")
            self.effects += len(logit)
            return Affine(logit.offset, sparse=own)

        lifted = [
            dataclasses.replace(rows, predictors=tuple(map(as_effects, rows.predictors)))
            for rows in system.likelihoods
        ]
        self.rows = lay_out_rows(lifted, width)
        if not self.by_column:
            self.reference_pattern = self.rows.curvature_pattern
            omega = self.reference_pattern.diagonal_slots()
            self.reference_blocks = [WideBlock(system, self.prior.couplings, omega)]
            self.phases = [(0, self.reference_blocks)] * self.rows.is_augmented
            return
        self.reference_pattern = Pattern(columns.effects, columns.effects)
        couplings, everything = self.couplings(self.reference_pattern), np.arange(system.size)
        self.reference_blocks = choose_blocks(everything, self.groups, system.effects, couplings)
        phases = max(1, len(self.rows.class_effects)) if self.rows.is_augmented else 0
        self.phases = [(phase, []) for phase in range(phases)]


def lay_out_rows(likelihoods: Sequence[LikelihoodRows], effects: int) -> RowLayout:
    parts = [TiledRows(rows, effects) for rows in likelihoods]
    return parts[0] if len(parts) == 1 else StackedLayout(parts)
