"""The numbers that each row has beside its design: successes, trials and the shift of its logit."""

from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.arrays import Slots, Tiles, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import copy
from pymc_polyagamma.core.compiled.struct import Struct, method
from pymc_polyagamma.core.record import Affine
from pymc_polyagamma.core.rows.tiling import tile_shape


class CountLayout:
    """Some numbers for each row, each affine in the values, as tiles like the design's."""

    def __init__(self, kinds: Sequence[Affine]) -> None:
        count, height = tile_shape(len(kinds[0]))
        self.constant = aligned_zeros(count, len(kinds), height)
        cells, values, factors = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for k, kind in enumerate(kinds):
            padded = np.pad(kind.offset, (0, count * height - len(kind)))
            self.constant[:, k] = padded.reshape(count, height)
            if kind.sparse is not None:
                entries = kind.sparse.tocoo()
                tile, row = np.divmod(entries.row.astype(int), height)
                cells.append((tile * len(kinds) + k) * height + row)
                values.append(entries.col)
                factors.append(entries.data)
        self.cell, self.value, self.factor = map(np.concatenate, (cells, values, factors))
        self.is_fixed = len(self.cell) == 0

    def bind(self, tiles: slice) -> "Counts":
        return Counts(self.constant[tiles]) if self.is_fixed else VaryingCounts(self, tiles)


class Counts(Struct):
    """Counts that never change."""

    numbers: Tiles

    def __init__(self, numbers: Tiles) -> None:
        self.numbers = numbers

    @method
    def refresh(self, values: Vector) -> None:
        """Bring `numbers` up to date."""


class VaryingCounts(Counts):
    """Counts that follow a dispersion, or an outcome that another step imputes."""

    flat: Vector
    constant: Vector
    cell: Slots
    value: Slots
    factor: Vector
    watched: Slots
    seen: Vector

    def __init__(self, layout: CountLayout, tiles: slice) -> None:
        super().__init__(aligned_zeros(*layout.constant[tiles].shape))
        self.flat, self.constant = self.numbers.reshape(-1), layout.constant[tiles].reshape(-1)
        self.flat[:] = self.constant
        cell = layout.cell - tiles.start * layout.constant[0].size
        own = (cell >= 0) & (cell < len(self.flat))
        self.cell, self.value = slots(cell[own]), slots(layout.value[own])
        self.factor = layout.factor[own].astype(float)
        self.watched = slots(np.flatnonzero(np.bincount(self.value)))
        self.seen = np.full(len(self.watched), np.nan)

    @method
    def refresh(self, values: Vector) -> None:
        changed = False
        for k in range(len(self.watched)):
            changed |= self.seen[k] != values[self.watched[k]]
            self.seen[k] = values[self.watched[k]]
        if changed:
            flat, cell, value, factor = self.flat, self.cell, self.value, self.factor
            copy(self.constant, flat)
            for e in range(len(cell)):
                flat[cell[e]] += factor[e] * values[value[e]]
