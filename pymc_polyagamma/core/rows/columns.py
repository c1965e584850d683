"""A design that is stored column by column, so that nothing about it is quadratic."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from pymc_polyagamma.core import record, resources
from pymc_polyagamma.core.arrays import Matrix, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import add_multiple, add_product, add_transposed
from pymc_polyagamma.core.compiled.struct import Struct, interpreted
from pymc_polyagamma.core.rows.tiling import choose_dense, count_entries, sparse_part

_DENSE_FRACTION = 0.25  # A fuller column is quicker to read whole than through its indices.
_SKETCH_SIZE, _ROUNDING = 64, 1e-10
_BYTES_PER_ENTRY = 50  # Of a sparse column, while it is laid out.


class Columns(Struct):
    """The rows of all the predictors, one below another. All chains share it.

    Column j multiplies effect number `effects[j]`. The `dense` columns come first, padded with
    zeros. Each other has the entries between its `starts`, in some `rows`.
    """

    effects: Slots
    dense: Matrix
    starts: Slots
    rows: Slots
    values: Vector

    def __init__(self, predictors: Sequence[record.Affine], width: int) -> None:
        self.height = sum(map(len, predictors))
        counts = np.sum([count_entries(x, width) for x in predictors], axis=0)
        is_dense = choose_dense(counts, self.height, _DENSE_FRACTION)
        resources.require_memory(
            8 * self.height * is_dense.sum() + _BYTES_PER_ENTRY * counts[~is_dense].sum(),
            f"A design of {self.height:,} rows and {np.count_nonzero(counts):,} columns",
        )
        parts = [sparse_part(x, np.arange(len(x)), is_dense) for x in predictors]
        sparse = csr_array(vstack(parts).T)
        used = np.flatnonzero(np.diff(sparse.indptr))
        self.effects, self.sparse = slots(np.append(np.flatnonzero(is_dense), used)), sparse[used]
        self.starts, self.rows = slots(self.sparse.indptr), slots(self.sparse.indices)
        self.values = self.sparse.data
        self.dense = aligned_zeros(int(is_dense.sum()), -(-self.height // 8) * 8)
        place, first = np.cumsum(is_dense) - 1, 0
        for predictor in predictors:
            own, first = self.dense[:, first : first + len(predictor)], first + len(predictor)
            for columns, matrix in predictor.dense:
                for k in np.flatnonzero(is_dense[columns]):
                    own[place[columns[k]]] += matrix[:, k]
            if predictor.sparse is not None:
                columns = np.flatnonzero(is_dense[: predictor.sparse.shape[1]])
                entries = predictor.sparse[:, columns].tocoo()
                np.add.at(own, (place[columns[entries.col]], entries.row), entries.data)
        self.product_cost = product_cost(self.dense.size, len(self.values))
        self.has_intercept = len(self.intercepts(np.ones(self.height))) > 0

    @interpreted
    def intercepts(self, marks: Vector) -> np.ndarray:
        """Return the effects with this column of zeros and ones, if others can be centred on it."""
        count, sums, squares = marks.sum(), self.sums(marks), self.squares(np.ones(self.height))
        is_equal = (sums == count) & (squares == count)
        is_level = sums**2 > (1 - _ROUNDING) * count * squares  # Centring would lose its digits.
        return self.effects[is_equal & ~(is_level & ~is_equal).any()]

    @interpreted
    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Return ``A.T @ weights``."""
        return np.concatenate([self.dense[:, : self.height] @ weights, self.sparse @ weights])

    @interpreted
    def squares(self, weights: Vector) -> Vector:
        """Return each column's weighted sum of squares."""
        dense = self.dense[:, : self.height]
        own = np.einsum("ji,ji,i->j", dense, dense, weights)
        return np.append(own, self.sparse.power(2) @ weights)

    @interpreted
    def centred_squares(self, weights: np.ndarray) -> Vector:
        """Return them about the means of the columns that vary, if there is an intercept."""
        squares = self.squares(weights)
        centred = squares - self.has_intercept * self.sums(weights) ** 2 / (weights.sum() or 1.0)
        return np.where(centred > _ROUNDING * squares, centred, squares)

    @functools.cached_property
    def sketches(self) -> Matrix:
        """Unit vectors whose products estimate the columns' correlations, by random projection."""
        axes = np.random.default_rng(0).standard_normal((self.height, _SKETCH_SIZE))
        sketches = self.sums(axes - axes.mean(axis=0) * self.has_intercept)
        return sketches / (np.linalg.norm(sketches, axis=1, keepdims=True) + 1e-300)

    def add_column(self, j: int, factor: float, target: Vector) -> None:
        """Add a multiple of column j to a vector over the rows."""
        k, rows, values = j - len(self.dense), self.rows, self.values
        if k < 0:
            add_multiple(factor, self.dense[j], target, len(target))
        elif factor != 0:
            for e in range(self.starts[k], self.starts[k + 1]):
                target[rows[e]] += factor * values[e]

    def add_product(self, effects: Vector, target: Vector) -> None:
        """Add ``A @ effects``."""
        add_product(self.dense, self.effects[: len(self.dense)], effects, target)
        for j in range(len(self.dense), len(self.effects)):
            self.add_column(j, effects[self.effects[j]], target)

    def add_gradient(self, residuals: Vector, gradient: Vector) -> None:
        """Add ``A.T @ residuals``."""
        count, starts, rows, values = len(self.dense), self.starts, self.rows, self.values
        add_transposed(self.dense, self.effects[:count], residuals, gradient)
        for j in range(len(starts) - 1):
            total = 0.0
            for e in range(starts[j], starts[j + 1]):
                total += values[e] * residuals[rows[e]]
            gradient[self.effects[count + j]] += total


def product_cost(dense_entries: float, sparse_entries: float) -> float:
    """Return the counted operations of a product with a vector, in about nanoseconds."""
    return 0.12 * dense_entries + 0.6 * sparse_entries
