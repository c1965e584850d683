"""Products with one tile of a design matrix A."""

import numpy as np

from pymc_polyagamma.core import arrays
from pymc_polyagamma.core.compiled import loops
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.rows.tiling import Tiling

_NEGLIGIBLE = 1e-20  # Subnormal numbers are very slow on some processors.


class Design(Struct):
    """A design whose columns are all dense."""

    dense: arrays.Tiles
    dense_effects: arrays.Slots

    def __init__(self, tiling: Tiling) -> None:
        self.dense, self.dense_effects = tiling.dense, tiling.dense_effects

    def add_product(self, tile: int, effects: arrays.Vector, target: arrays.Vector) -> None:
        """Add ``A @ effects``."""
        loops.add_product(self.dense[tile], self.dense_effects, effects, target)

    def add_gradient(self, tile: int, residuals: arrays.Vector, gradient: arrays.Vector) -> None:
        """Add ``A.T @ residuals``."""
        loops.add_transposed(self.dense[tile], self.dense_effects, residuals, gradient)

    def add_gram(self, tile: int, weights: arrays.Vector, gram: arrays.Vector) -> None:
        """Add ``A.T @ diag(weights) @ A``, in the order of the tiling's pattern."""
        loops.add_gram(self.dense[tile], weights, gram)


class SingleDesign(Design):
    """A dense design with products in single precision, which take about half the time."""

    singles: arrays.SingleTiles
    order: arrays.Slots
    factors: arrays.Singles
    work: arrays.Singles

    def __init__(self, tiling: Tiling, singles: arrays.SingleTiles) -> None:
        super().__init__(tiling)
        self.singles, self.order = singles, arrays.slots(np.arange(singles.shape[1]))
        self.factors = np.zeros(singles.shape[1], np.float32)
        self.work = arrays.aligned_singles(singles.shape[2])

    def add_product(self, tile: int, effects: arrays.Vector, target: arrays.Vector) -> None:
        factors, work = self.factors, self.work
        for j in range(len(factors)):
            factors[j] = effects[self.dense_effects[j]]
        for i in range(len(work)):
            work[i] = target[i]
        loops.add_product(self.singles[tile], self.order, factors, work)
        for i in range(len(work)):
            target[i] = work[i]

    def add_gradient(self, tile: int, residuals: arrays.Vector, gradient: arrays.Vector) -> None:
        work = self.work
        for i in range(len(work)):
            work[i] = 0.0 if abs(residuals[i]) < _NEGLIGIBLE else residuals[i]
        loops.add_transposed(self.singles[tile], self.dense_effects, work, gradient)


class MixedDesign(Design):
    """A design with sparse columns beside the dense ones."""

    dense_part: Design
    entry_starts: arrays.Slots
    entry_row: arrays.Slots
    entry_cell: arrays.Slots
    entry_value: arrays.Vector
    entry_effect: arrays.Slots
    run_starts: arrays.Slots
    run_lengths: arrays.Slots
    work: arrays.Vector
    pair_starts: arrays.Slots
    pair_row: arrays.Slots
    pair_slot: arrays.Slots
    pair_value: arrays.Vector
    sparse_width: int

    def __init__(self, tiling: Tiling, dense_part: Design) -> None:
        super().__init__(tiling)
        self.dense_part = dense_part
        self.entry_starts, self.entry_row, self.entry_cell, self.entry_value = tiling.entries
        self.pair_starts, self.pair_row, self.pair_slot, self.pair_value = tiling.pairs
        self.entry_effect = tiling.entry_effects
        self.run_starts, self.run_lengths = tiling.run_starts, tiling.run_lengths
        self.work = np.zeros(tiling.dense.shape[2])
        self.sparse_width = len(tiling.sparse_effects)

    def add_product(self, tile: int, effects: arrays.Vector, target: arrays.Vector) -> None:
        self.dense_part.add_product(tile, effects, target)
        row, effect, value = self.entry_row, self.entry_effect, self.entry_value
        first = self.entry_starts[tile]
        for run in range(self.run_starts[tile], self.run_starts[tile + 1]):
            own, rows = value[first : first + self.run_lengths[run]], target[row[first] :]
            if effect[first] == effect[first + 1]:
                loops.add_multiple(effects[effect[first]], own, rows, len(own))
            else:
                loops.add_products(1.0, own, effects[effect[first] :], rows)
            first = np.uint32(first + len(own))
        for e in range(first, self.entry_starts[tile + 1]):
            target[row[e]] += value[e] * effects[effect[e]]

    def add_gradient(self, tile: int, residuals: arrays.Vector, gradient: arrays.Vector) -> None:
        self.dense_part.add_gradient(tile, residuals, gradient)
        row, effect, value = self.entry_row, self.entry_effect, self.entry_value
        first = self.entry_starts[tile]
        for run in range(self.run_starts[tile], self.run_starts[tile + 1]):
            own, rows = value[first : first + self.run_lengths[run]], residuals[row[first] :]
            if effect[first] == effect[first + 1]:
                gradient[effect[first]] += loops.dot(own, rows, len(own))
            else:
                loops.add_products(1.0, own, rows, gradient[effect[first] :])
            first = np.uint32(first + len(own))
        for e in range(first, self.entry_starts[tile + 1]):
            gradient[effect[e]] += value[e] * residuals[row[e]]

    def add_gram(self, tile: int, weights: arrays.Vector, gram: arrays.Vector) -> None:
        self.dense_part.add_gram(tile, weights, gram)
        columns = self.dense[tile]
        width, last = len(columns), len(columns) - 1
        crossed = gram[width * (width + 1) // 2 :]
        row, cell, value = self.entry_row, self.entry_cell, self.entry_value
        first = np.uint32(self._add_columns(tile, weights, crossed))
        entries = range(first, self.entry_starts[tile + 1])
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

    def _add_columns(self, tile: int, weights: arrays.Vector, crossed: arrays.Vector) -> int:
        """Add the part of the runs that go down a column, and return the entry after them."""
        columns, work, first = self.dense[tile], self.work, np.int64(self.entry_starts[tile])
        for run in range(self.run_starts[tile], self.run_starts[tile + 1]):
            row, cell = self.entry_row[first], self.entry_cell[first]
            if cell != self.entry_cell[first + 1]:
                break
            own, rows = self.entry_value[first : first + self.run_lengths[run]], weights[row:]
            for i in range(len(own)):
                work[i] = own[i] * rows[i]
            for j in range(len(columns)):
                crossed[cell + j] += loops.dot(work, columns[j][row:], len(own))
            crossed[cell + len(columns)] += loops.dot(work, own, len(own))
            first += len(own)
        return int(first)


def make_design(tiling: Tiling, singles: arrays.SingleTiles | None = None) -> Design:
    dense = Design(tiling) if singles is None else SingleDesign(tiling, singles)
    return MixedDesign(tiling, dense) if len(tiling.sparse_effects) else dense
