"""One chain's working copy of a system: its density, and its Gaussian reference."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.rows import interface, pooled
from pymc_polyagamma.core.systems.density import Conditional, Density, Quadratic
from pymc_polyagamma.core.systems.effects import LiftedEffectMap
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.prior import Prior
from pymc_polyagamma.core.systems.values import LiveValues

_OUTLYING = 100.0


class Reference(NamedTuple):
    """The numbers of a `Quadratic` that stands in for the likelihood."""

    anchor: Vector
    slope: Vector
    gram: Vector


class Workspace:
    """Works on `state` in place. `wrap` may put something between the density and the rows."""

    def __init__(
        self,
        layout: SystemLayout,
        state: Vector,
        threads: int = 1,
        wrap: Callable[[interface.Rows], interface.Rows] = lambda rows: rows,
    ) -> None:
        system, plain, columns = layout.system, layout.effect_map, layout.columns
        self.layout, self.state = layout, state
        self.values = LiveValues(system, state)
        self._chunks: pooled.LocalChunks | None = None
        self.density = Density(
            state,
            system.coefficients,
            self.values,
            LiftedEffectMap(plain, columns, system.effects.size) if columns else plain,
            Prior(layout.prior, system.precisions, state),
            wrap(self._bind_rows(threads)),
            layout.effects,
        )
        solvers = 2 if len(system.theta) > len(system.parameters) else 1
        self.reference = Quadratic(layout.rows.curvature_pattern, layout.effects)
        self.by_block = self.reference
        if layout.by_column:
            self.by_block = Quadratic(layout.reference_pattern, system.effects.size)
        blocks = layout.reference_blocks
        self.blocks = [Conditional(self.density, self.by_block, x, solvers) for x in blocks]

    def _bind_rows(self, threads: int) -> interface.Rows:
        rows, effects = self.layout.rows, self.layout.effects
        gather = getattr(rows, "gather", None)  # Rows that are held elsewhere bring their own.
        if gather is None:
            if (chunks := pooled.chunk_count(rows, effects)) == 1:
                return rows.bind(0)
            gather = self._chunks = pooled.LocalChunks(rows, chunks, threads)
        return pooled.PooledRows(gather, rows, effects)

    def fit_reference(self, states: Matrix | None = None) -> None:
        """Average the likelihood's slope and curvature over some states, or take the present's."""
        density, reference = self.density, self.reference
        if states is None:
            density.update_effects()
            effects = density.effects[None]
        else:
            present, effects = self.state.copy(), np.empty((len(states), len(density.effects)))
            density.effects_at(np.ascontiguousarray(states), effects)
            self.state[:] = present
            self.values.refresh()
            # Where rows level off, one vast state would drag the anchor far from all the others.
            sizes = abs(effects).max(axis=1, initial=0)
            effects = effects[~(sizes > _OUTLYING * np.median(sizes))]
        reference.anchor[:] = effects.sum(axis=0) / len(effects)
        reference.slope[:], reference.gram[:] = 0.0, 0.0
        density.rows.weigh(effects, interface.CURVATURE, 0, reference.slope, reference.gram)
        self._follow_reference()

    def _follow_reference(self) -> None:
        """By column, blocks see only the curvature along each column."""
        self.by_block.stamp += 1
        if (columns := self.layout.columns) and self.layout.by_column:
            rows, own, first = self.reference, self.by_block, len(self.by_block.anchor)
            is_diagonal = rows.first == rows.second
            weights = np.bincount(rows.first - first, rows.gram * is_diagonal, columns.height)
            own.anchor[:], own.gram[:] = rows.anchor[:first], columns.centred_squares(weights)
            own.slope[columns.effects] = columns.sums(rows.slope[first:])

    def save_reference(self) -> Reference:
        return Reference(*(getattr(self.reference, name).copy() for name in Reference._fields))

    def load_reference(self, saved: Reference) -> None:
        self.reference.anchor[:], self.reference.slope[:], self.reference.gram[:] = saved
        self._follow_reference()

    def close(self) -> None:
        if self._chunks:
            self._chunks.close()
