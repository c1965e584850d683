"""The Gaussian rows of a system: the coefficients' priors, and any Normal likelihoods."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_polyagamma.core.arrays import Slots, Vector, slots
from pymc_polyagamma.core.compiled import loops, runs
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.record import Affine, GaussianRows
from pymc_polyagamma.core.resources import require_memory
from pymc_polyagamma.core.rows.tiling import BYTES_PER_GRAM_ENTRY
from pymc_polyagamma.core.solvers.assembly import Couplings

_DENSE_FRACTION = 0.2


class PriorLayout:
    """All Gaussian rows as one sparse matrix over `width` effects."""

    def __init__(self, gaussian: Sequence[GaussianRows], width: int) -> None:
        nothing = GaussianRows("", Affine(np.zeros(0)), np.zeros(0), np.zeros(0, dtype=np.int64))
        parts = list(gaussian) or [nothing]
        matrices = [rows.residual.to_sparse(width) for rows in parts]
        self.matrix = sparse.csr_array(sparse.vstack(matrices))
        self.offset = np.concatenate([rows.residual.offset for rows in parts], dtype=float)
        self.weight = np.concatenate([rows.weight for rows in parts], dtype=float)
        self.weight_value = np.concatenate([rows.weight_value for rows in parts])
        each = [_couplings(matrix, rows) for matrix, rows in zip(matrices, parts, strict=True)]
        first, second, source, factor = map(np.concatenate, zip(*each, strict=True))
        self.couplings = Couplings(first, second, source, factor, from_gram=False)
        entries = self.matrix.tocoo()
        self.runs = runs.Runs(entries.row, entries.col, 0 * entries.row, entries.data)
        each_row = np.arange(len(self.offset))
        self.weights = runs.Runs(each_row, each_row, self.weight_value, -self.weight)
        self.cost = 2.0 * (self.matrix.nnz + len(self.offset))


def _couplings(matrix: sparse.csr_array, rows: GaussianRows) -> tuple[np.ndarray, ...]:
    """Multiply out BᵀWB, keeping apart the rows whose weights follow different values."""
    entries, width = matrix.tocoo(), matrix.shape[1]
    longest = float(np.diff(matrix.indptr).max(initial=0))
    require_memory(BYTES_PER_GRAM_ENTRY * longest**2 / 2, f"The prior of {rows.name!r}")
    keys = rows.weight_value[entries.row] * width + entries.col
    keys, pair = np.unique(keys, return_inverse=True)
    weighted = entries.data * rows.weight[entries.row]
    left = sparse.csr_array((weighted, (pair, entries.row)), (len(keys), matrix.shape[0]))
    used = np.unique(entries.col)
    if left.nnz > _DENSE_FRACTION * len(keys) * matrix.shape[0]:
        product = sparse.coo_array(left.toarray() @ matrix[:, used].toarray())
    else:
        product = (left @ matrix[:, used]).tocoo()
    (value, first), second = np.divmod(keys[product.row], width), used[product.col]
    lower = first >= second
    return first[lower], second[lower].astype(np.int64), value[lower], product.data[lower]


class Prior(Struct):
    """`terms` and `slopes` keep each row's log density, and its derivative, from the last call."""

    matrix: runs.Runs
    offset: Vector
    weights: runs.Runs
    weight_value: Slots
    terms: Vector
    slopes: Vector

    def __init__(self, layout: PriorLayout) -> None:
        self.matrix, self.weights, self.offset = layout.runs, layout.weights, layout.offset
        self.weight_value = slots(layout.weight_value)
        self.terms, self.slopes = np.zeros((2, len(layout.offset)))

    def log_density(self, effects: Vector, values: Vector) -> float:
        residuals, slopes, weights = self.terms, self.slopes, self.weights
        loops.copy(self.offset, residuals)
        self.matrix.add_product(effects, values, residuals, False)
        loops.clear(slopes)
        weights.add_product(residuals, values, slopes, False)
        total = loops.dot(slopes, residuals, len(slopes)) / 2
        for k in range(len(slopes)):
            residuals[k] *= 0.5 * slopes[k]
        return total

    def evaluate(self, effects: Vector, values: Vector, gradient: Vector) -> float:
        """Return the log density, and add its gradient over the effects."""
        total = self.log_density(effects, values)
        self.matrix.add_product(self.slopes, values, gradient, True)
        return total

    def integrate_precisions(self) -> float:
        """Take any hidden precisions out of the last `terms`, and return how much that adds."""
        return 0.0
