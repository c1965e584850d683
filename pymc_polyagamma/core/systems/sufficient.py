"""Replaces Normal likelihoods by their sufficient statistics, so that no draw reads the rows."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import Affine, GaussianRows, LikelihoodRows, System
from pymc_polyagamma.core.rows.merging import merge_repeats

_MOST_VARIANCES, _MOST_SPARSE = 32, 12  # Of a likelihood, and of a row's entries.


def with_gaussian_rows(system: System) -> System:
    """Move the Normal likelihoods to the Gaussian rows, where a block sees their exact weights."""
    normal = [_as_gaussian(x, system) for x in system.likelihoods if x.family.is_quadratic]
    others = tuple(x for x in system.likelihoods if not x.family.is_quadratic)
    gaussian = (*system.gaussian, *(part for rows in normal for part in _compressed(rows)))
    return replace(system, likelihoods=others, gaussian=gaussian) if normal else system


def _as_gaussian(rows: LikelihoodRows, system: System) -> GaussianRows:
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
