"""Products with one tile of a design matrix A."""

from pymc_polyagamma.core.arrays import Slots, Tiles, Vector
from pymc_polyagamma.core.compiled.loops import add_gram, add_product, add_transposed
from pymc_polyagamma.core.compiled.struct import Struct, method
from pymc_polyagamma.core.rows.tiling import Tiling


class Design(Struct):
    """A design whose columns are all dense."""

    dense: Tiles
    dense_effects: Slots

    def __init__(self, tiling: Tiling) -> None:
        self.dense, self.dense_effects = tiling.dense, tiling.dense_effects

    @method
    def add_product(self, tile: int, effects: Vector, target: Vector) -> None:
        """Add ``A @ effects``."""
        add_product(self.dense[tile], self.dense_effects, effects, target)

    @method
    def add_gradient(self, tile: int, residuals: Vector, gradient: Vector) -> None:
        """Add ``A.T @ residuals``."""
        add_transposed(self.dense[tile], self.dense_effects, residuals, gradient)

    @method
    def add_gram(self, tile: int, weights: Vector, gram: Vector) -> None:
        """Add ``A.T @ diag(weights) @ A``, in the order of the tiling's pattern."""
        add_gram(self.dense[tile], weights, gram)


class MixedDesign(Design):
    """A design with sparse columns beside the dense ones."""

    dense_part: Design
    entry_starts: Slots
    entry_row: Slots
    entry_cell: Slots
    entry_value: Vector
    entry_effect: Slots
    pair_starts: Slots
    pair_row: Slots
    pair_slot: Slots
    pair_value: Vector
    sparse_width: int

    def __init__(self, tiling: Tiling) -> None:
        super().__init__(tiling)
        self.dense_part = Design(tiling)
        self.entry_starts, self.entry_row, self.entry_cell, self.entry_value = tiling.entries
        self.pair_starts, self.pair_row, self.pair_slot, self.pair_value = tiling.pairs
        self.entry_effect = tiling.entry_effects
        self.sparse_width = len(tiling.sparse_effects)

    @method
    def add_product(self, tile: int, effects: Vector, target: Vector) -> None:
        self.dense_part.add_product(tile, effects, target)
        row, effect, value = self.entry_row, self.entry_effect, self.entry_value
        for e in range(self.entry_starts[tile], self.entry_starts[tile + 1]):
            target[row[e]] += value[e] * effects[effect[e]]

    @method
    def add_gradient(self, tile: int, residuals: Vector, gradient: Vector) -> None:
        self.dense_part.add_gradient(tile, residuals, gradient)
        row, effect, value = self.entry_row, self.entry_effect, self.entry_value
        for e in range(self.entry_starts[tile], self.entry_starts[tile + 1]):
            gradient[effect[e]] += value[e] * residuals[row[e]]

    @method
    def add_gram(self, tile: int, weights: Vector, gram: Vector) -> None:
        self.dense_part.add_gram(tile, weights, gram)
        columns = self.dense[tile]
        width, last = len(columns), len(columns) - 1
        crossed = gram[width * (width + 1) // 2 :]
        row, cell, value = self.entry_row, self.entry_cell, self.entry_value
        entries = range(self.entry_starts[tile], self.entry_starts[tile + 1])
        # Four cells at a time, written out: a loop this short costs more than its work. The last
        # cell of a sparse column is its own square.
        for j in range(0, width + 1, 4):
            x0, x1 = columns[min(j, last) :], columns[min(j + 1, last) :]
            x2, x3 = columns[min(j + 2, last) :], columns[min(j + 3, last) :]
            t0, t1, t2, t3 = crossed[j:], crossed[j + 1 :], crossed[j + 2 :], crossed[j + 3 :]
            left = width - j
            for e in entries:
                i, c = row[e], cell[e]
                weight = value[e] * weights[i]
                t0[c] += weight * (x0[0, i] if left > 0 else value[e])
                if left > 0:
                    t1[c] += weight * (x1[0, i] if left > 1 else value[e])
                if left > 1:
                    t2[c] += weight * (x2[0, i] if left > 2 else value[e])
                if left > 2:
                    t3[c] += weight * (x3[0, i] if left > 3 else value[e])
        paired = crossed[self.sparse_width * (width + 1) :]
        row, slot, value = self.pair_row, self.pair_slot, self.pair_value
        for e in range(self.pair_starts[tile], self.pair_starts[tile + 1]):
            paired[slot[e]] += value[e] * weights[row[e]]


def make_design(tiling: Tiling) -> Design:
    return MixedDesign(tiling) if len(tiling.sparse_effects) else Design(tiling)
