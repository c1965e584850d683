"""Finds the rows that are equal whatever the variables are, so that their counts can be added."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices, row_slices
from pymc_polyagamma.core.record import Affine


@dataclass(frozen=True, eq=False)
class Merge:
    """Row i is added to merged row `target[i]`. Merged row j has row `kept[j]`'s design."""

    kept: Indices
    target: Indices

    def add_up(self, counts: Affine) -> Affine:
        size, original = len(self.kept), len(self.target)
        offset = np.bincount(self.target, counts.offset, size).astype(float)
        if counts.sparse is None:
            return Affine(offset)
        adder = csr_array((np.ones(original), (self.target, np.arange(original))), (size, original))
        return Affine(offset, sparse=adder @ counts.sparse)

    def grouped_by(self, sparse: csr_array) -> "Merge":
        """Sort the rows by their rarest column, so that entries lie in runs, and sums in cache."""
        width, rows = sparse.shape[1], sparse[self.kept].tocoo()
        rarity = np.bincount(rows.col, minlength=width) * width + np.arange(width)
        key = np.full(len(self.kept), rarity.max())
        np.minimum.at(key, rows.row, rarity[rows.col])
        order = np.argsort(key % width, kind="stable")
        return Merge(self.kept[order], np.argsort(order)[self.target])


def merge_repeats(parts: Sequence[Affine], size: int) -> Merge:
    """Merge the rows that are identical in every part, keeping the order of first appearance."""
    key = sum((_project(part, number) for number, part in enumerate(parts)), np.zeros(size))
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    original = first[group]
    # An equal projection only suggests a repeat. The comparison proves it.
    suspects = np.flatnonzero(original != np.arange(size))
    for part in parts:
        unequal = suspects[_differ(part, suspects, original[suspects])]
        original[unequal] = unequal
    is_kept = original == np.arange(size)
    return Merge(np.flatnonzero(is_kept), (np.cumsum(is_kept) - 1)[original])


def _project(part: Affine, number: int) -> np.ndarray:
    def direction(columns: np.ndarray) -> np.ndarray:
        return np.sin((columns + 2.0) ** 2 + number)

    # Unlike BLAS, einsum does the same arithmetic for every row.
    key = np.clip(part.offset, -1e300, 1e300) * np.sin(number + 1.0)
    for columns, matrix in part.dense:
        key += np.einsum("ij,j->i", matrix, direction(columns), dtype=float, casting="unsafe")
    if part.sparse is not None:
        key += part.sparse @ direction(np.arange(part.sparse.shape[1]))
    return key


def _differ(part: Affine, rows: Indices, others: Indices) -> np.ndarray:
    differ = part.offset[rows] != part.offset[others]
    for _, matrix in part.dense:
        for some in row_slices(matrix, len(rows)):
            differ[some] |= (matrix[rows[some]] != matrix[others[some]]).any(axis=1)
    if part.sparse is not None:
        differ |= np.diff((part.sparse[rows] != part.sparse[others]).indptr) > 0
    return differ
