"""The Gaussian rows of a system: the coefficients' priors, and any Normal likelihoods.

A heavy-tailed row is Gaussian given a hidden precision (Andrews and Mallows, 1974). Those lie after
the visible state. The row's weight becomes a value of its own, its precision times the value that
it had, and the rest of the core sees an ordinary system.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from pymc_polyagamma.core import record
from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.compiled import loops, runs
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.record import Affine, GaussianRows, System
from pymc_polyagamma.core.resources import require_memory
from pymc_polyagamma.core.rows.merging import merge_repeats
from pymc_polyagamma.core.rows.tiling import BYTES_PER_GRAM_ENTRY
from pymc_polyagamma.core.solvers.assembly import Couplings

_DENSE_FRACTION = 0.2
_MOST_VARIANCES, _MOST_SPARSE = 32, 12  # Of a likelihood, and of a row's entries.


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
    """`terms` and `slopes` keep each row's log density, and its derivative, from the last call.

    Any heavy-tailed `rows` have their precisions at the `indices` of the state.
    """

    matrix: runs.Runs
    offset: Vector
    weights: runs.Runs
    weight_value: Slots
    terms: Vector
    slopes: Vector
    state: Vector
    indices: Slots
    rows: Slots
    freedom: Vector

    def __init__(
        self, layout: PriorLayout, hidden: record.Precisions | None, state: Vector
    ) -> None:
        self.matrix, self.weights, self.offset = layout.runs, layout.weights, layout.offset
        self.weight_value = slots(layout.weight_value)
        self.terms, self.slopes = np.zeros((2, len(layout.offset)))
        self.state, self.freedom = state, hidden.freedom if hidden else np.zeros(0)
        self.indices = slots(hidden.indices if hidden else [])
        self.rows = slots(
            np.isin(layout.weight_value, hidden.values if hidden else []).nonzero()[0]
        )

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
        total = 0.0
        for k in range(len(self.rows)):
            square, freedom = self.squared_residual(k), self.freedom[k]
            if freedom == record.LAPLACE:
                term = -math.sqrt(square)
            else:
                term = -(freedom + 1) / 2 * math.log1p(square / freedom)
            total += term - self.terms[self.rows[k]]
            self.terms[self.rows[k]] = term
        return total

    def squared_residual(self, k: int) -> float:
        return -2 * self.terms[self.rows[k]] / self.state[self.indices[k]]


def given_precisions(problem: record.Problem) -> Iterator[System]:
    """Yield each system, with its heavy-tailed rows made Gaussian."""
    start = problem.size
    for system in problem.systems:
        if count := system.heavy_rows:
            yield _mixed(system, start + np.arange(count))
            start += count
        else:
            yield system


def _mixed(system: System, indices: Indices) -> System:
    first = place = system.values.size if system.values else 1
    gaussian, weights, tails = list(system.gaussian), [], []
    for k, rows in enumerate(system.gaussian):
        if rows.freedom is not None:
            own = place + np.arange(len(rows.weight))
            gaussian[k], place = replace(rows, weight_value=own, freedom=None), place + len(own)
            weights.append(rows.weight_value)
            tails.append(rows.freedom)
    sources, freedom = np.concatenate(weights), np.concatenate(tails)
    local = (replace(x, owner=np.append(x.owner, x.owner[sources])) for x in system.local_scales)
    precisions = record.Precisions(indices, np.arange(first, place), sources, freedom)
    return replace(system, gaussian=(*gaussian,), local_scales=(*local,), precisions=precisions)


def with_gaussian_rows(system: System) -> System:
    """Move the Normal likelihoods to the Gaussian rows, where a block sees their exact weights."""
    normal = [_as_gaussian(x, system) for x in system.likelihoods if x.family.is_quadratic]
    others = tuple(x for x in system.likelihoods if not x.family.is_quadratic)
    gaussian = (*system.gaussian, *(part for rows in normal for part in _compressed(rows)))
    return replace(system, likelihoods=others, gaussian=gaussian) if normal else system


def _as_gaussian(rows: record.LikelihoodRows, system: System) -> GaussianRows:
    """A row's precision is a constant, or a multiple of an effect that is one of the values."""
    [precision], effects = rows.givens, system.effects
    value, scale = np.zeros((2, effects.size))
    value[effects.effect], scale[effects.effect] = effects.value, effects.scale
    entries, source = precision.to_sparse(effects.size).tocoo(), np.zeros(len(rows), np.int64)
    source[entries.row] = value[entries.col]
    return GaussianRows(rows.name, rows.predictors[0], precision(scale), source)


def _compressed(rows: GaussianRows) -> list[GaussianRows]:
    """Return fewer rows with the same sum of squares, by orthogonal transformations.

    The rows that share their sparse columns and their variance form a cell. Gram-Schmidt leaves a
    cell one row for each of those columns. All that remains is dense, and a QR factor replaces it.
    """
    residual, sources = rows.residual, np.unique(rows.weight_value)
    sparse = csr_array((len(residual), 1)) if residual.sparse is None else residual.sparse
    columns = np.concatenate([np.zeros(0, np.int64), *(x for x, _ in residual.dense)])
    entries, longest = sparse.tocoo(), int(np.diff(sparse.indptr).max(initial=0))
    pattern = Affine(rows.weight_value.astype(np.float64), (), 1.0 * (sparse != 0))
    cells = merge_repeats([pattern], len(residual))
    left = longest * len(cells.kept) + len(sources) * (len(columns) + 1)
    if left >= len(residual) or len(sources) > _MOST_VARIANCES or longest > _MOST_SPARSE:
        return [rows]
    places = entries.row, np.arange(sparse.nnz) - sparse.indptr[entries.row]
    own, effect = np.zeros((len(residual), longest)), np.zeros((len(residual), longest), np.int64)
    own[places], effect[places] = entries.data, entries.col
    table = np.column_stack([own, *(matrix for _, matrix in residual.dense), residual.offset])
    table *= np.sqrt(rows.weight)[:, None]

    def as_rows(part: np.ndarray, source: Indices, effects: np.ndarray) -> GaussianRows:
        where = np.indices(effects.shape)[0].ravel(), effects.ravel()
        thin = csr_array((part[:, : effects.shape[1]].ravel(), where), (len(part), sparse.shape[1]))
        affine = Affine(part[:, -1], ((columns, part[:, effects.shape[1] : -1]),), thin)
        return GaussianRows(rows.name, affine, np.ones(len(part)), source)

    found = []
    for k in range(longest):
        lengths = np.sqrt(np.bincount(cells.target, table[:, 0] ** 2))[cells.target]
        units = table[:, 0] / np.where(lengths > 0, lengths, 1)
        basis = csr_array((units, (cells.target, np.arange(len(units)))))
        part = basis @ table
        table = (table - basis.T @ part)[:, 1:]
        found.append(as_rows(part, rows.weight_value[cells.kept], effect[cells.kept, k:]))
    for source in sources:
        part = np.asarray(np.linalg.qr(table[rows.weight_value == source], mode="r"))
        found.append(as_rows(part, np.full(len(part), source), np.zeros((len(part), 0), int)))
    return found
