"""Products with one tile of a design matrix A."""

from pymc_polyagamma.arrays import Slots, Tiles, Vector
from pymc_polyagamma.compiled.loops import add_gram, add_multiple, dot
from pymc_polyagamma.compiled.struct import Struct, method
from pymc_polyagamma.rows.tiling import Tiling


class Design(Struct):
    """A design whose columns are all dense."""

    dense: Tiles
    dense_effects: Slots

    def __init__(self, tiling: Tiling) -> None:
        self.dense, self.dense_effects = tiling.dense, tiling.dense_effects

    @method
    def add_logits(self, tile: int, effects: Vector, logits: Vector) -> None:
        """Add ``A @ effects``."""
        columns, used = self.dense[tile], self.dense_effects
        for j in range(len(used)):
            add_multiple(effects[used[j]], columns[j], logits, len(logits))

    @method
    def add_gradient(self, tile: int, residuals: Vector, gradient: Vector) -> None:
        """Add ``A.T @ residuals``."""
        columns, used = self.dense[tile], self.dense_effects
        for j in range(len(used)):
            gradient[used[j]] += dot(columns[j], residuals, len(residuals))

    @method
    def add_gram(self, tile: int, weights: Vector, gram: Vector) -> None:
        """Add ``A.T @ diag(weights) @ A``, in the order of the tiling's pattern."""
        add_gram(self.dense[tile], weights, gram)


class MixedDesign(Design):
    """A design with sparse columns beside the dense ones."""

    dense_part: Design
    entry_starts: Slots
    entry_row: Slots
    entry_column: Slots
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
        self.entry_starts, self.entry_row, self.entry_column, self.entry_value = tiling.entries
        self.pair_starts, self.pair_row, self.pair_slot, self.pair_value = tiling.pairs
        self.entry_effect = tiling.entry_effects
        self.sparse_width = len(tiling.sparse_effects)

    @method
    def add_logits(self, tile: int, effects: Vector, logits: Vector) -> None:
        self.dense_part.add_logits(tile, effects, logits)
        row, effect, value = self.entry_row, self.entry_effect, self.entry_value
        for e in range(self.entry_starts[tile], self.entry_starts[tile + 1]):
            logits[row[e]] += value[e] * effects[effect[e]]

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
        width = len(columns)
        crossed = gram[width * (width + 1) // 2 :]
        row, column, value = self.entry_row, self.entry_column, self.entry_value
        for e in range(self.entry_starts[tile], self.entry_starts[tile + 1]):
            i = row[e]
            weight, target = value[e] * weights[i], crossed[column[e] * width :]
            for j in range(width):
                target[j] += weight * columns[j, i]
        paired = crossed[self.sparse_width * width :]
        row, slot, value = self.pair_row, self.pair_slot, self.pair_value
        for e in range(self.pair_starts[tile], self.pair_starts[tile + 1]):
            paired[slot[e]] += value[e] * weights[row[e]]


def make_design(tiling: Tiling) -> Design:
    return MixedDesign(tiling) if len(tiling.sparse_effects) else Design(tiling)
