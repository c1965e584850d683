"""The Cholesky factor of a sparse matrix with a dense border: order, pattern and numbers.

The *head*, such as group effects, is factorised as a sparse LDLᵀ. The *tail*, such as the fixed
effects that touch every group, is dense, and gets the head's Schur complement.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_polyagamma.core import arrays
from pymc_polyagamma.core.compiled.jit import cached
from pymc_polyagamma.core.compiled.loops import add_gram, add_multiple, clear, dot, sum_of_logs
from pymc_polyagamma.core.solvers import dense


@dataclass(frozen=True, eq=False)
class Elimination:
    """An order of the nodes, and the entries of the factor below its diagonal, row after row."""

    order: arrays.Indices
    row: arrays.Indices
    column: arrays.Indices

    @property
    def operations(self) -> float:
        counts = np.bincount(self.column).astype(float)
        return float(counts @ counts) / 2


def by_degree(graph: sparse.csr_array) -> arrays.Indices:
    """Order by the number of neighbours, which leaves nested groups and chains without fill."""
    return np.argsort(np.diff(graph.indptr), kind="stable")


def by_minimum_degree(graph: sparse.csr_array) -> arrays.Indices:
    """Take SuperLU's multiple minimum degree ordering (Liu, 1985)."""
    # SciPy gives the ordering only with a factorisation; this one drops all but its diagonal.
    dominant = graph.astype(bool) + 2.0 * graph.shape[0] * sparse.eye_array(graph.shape[0])
    options = {"SymmetricMode": True}
    matrix = sparse.csc_matrix(dominant)
    return np.argsort(spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c)


def eliminate(
    graph: sparse.csr_array, order: arrays.Indices, most_entries: int
) -> Elimination | None:
    """Find the factor's pattern, or return None once it has more than `most_entries`."""
    lower = sparse.tril(graph[order][:, order], -1, format="csr")
    starts, neighbours = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    for room in (most_entries // 64, most_entries // 8, most_entries):  # Most need far less.
        row, column = np.empty((2, room), dtype=np.int64)
        parent, visited = np.full((2, len(order)), -1)
        count = lower.nnz and _walk_row_subtrees(starts, neighbours, parent, visited, row, column)
        if count >= 0:
            return Elimination(order, row[:count].copy(), column[:count].copy())
    return None


@cached
def _walk_row_subtrees(
    starts: arrays.Indices,
    neighbours: arrays.Indices,
    parent: arrays.Indices,
    visited: arrays.Indices,
    row: arrays.Indices,
    column: arrays.Indices,
) -> int:
    """Row i of the factor is the nodes on the elimination tree's paths from its neighbours to i.

    Davis, Direct Methods for Sparse Linear Systems (2006), section 4.1.
    """
    count = 0
    for i in range(len(parent)):
        visited[i] = i
        for e in range(starts[i], starts[i + 1]):
            node = neighbours[e]
            while visited[node] != i:  # Each step climbs towards i, and marks a new node.
                if count == len(row):
                    return -1
                visited[node], row[count], column[count] = i, i, node
                count += 1
                if parent[node] < 0:
                    parent[node] = i
                node = parent[node]
    return count


class BorderedStorage:
    """Where each entry lies in one vector: tail, border, head's diagonal, head's other entries."""

    def __init__(self, head: Elimination | None, tail: int) -> None:
        self.head, self.tail = 0 if head is None else len(head.order), tail
        self.padded = -(-self.head // arrays.ELEMENTS_PER_ITERATION) * arrays.ELEMENTS_PER_ITERATION
        row, column = (np.zeros(0, int),) * 2 if head is None else (head.row, head.column)
        by_column = np.argsort(column, kind="stable")
        self.row, self.column = row[by_column], column[by_column]
        nodes, by_row = np.arange(self.head + 1), np.argsort(self.row, kind="stable")
        starts = np.searchsorted(self.column, nodes), np.searchsorted(self.row[by_row], nodes)
        self.lists = tuple(map(arrays.slots, (self.row, self.column, *starts, by_row)))
        self.border_start = -(-tail * tail // 8) * 8
        self.diagonal_start = self.border_start + tail * self.padded
        self.size = self.diagonal_start + self.head + len(row)

        self.solve_cost = tail * (8 + 0.1 * tail) + self.head * (1 + 0.15 * tail) + 1.5 * len(row)
        self.factor_cost = dense.dense_factor_cost(tail) + 0.1 * self.size
        if head is not None:
            schur = self.head * (3 + 0.025 * tail * (tail + 6))
            self.factor_cost += schur + head.operations + len(row) * (6 + tail)

    def slot(self, row: arrays.Indices, column: arrays.Indices) -> np.ndarray:
        """Locate entries of the lower triangle."""
        head = self.head
        if head == 0:
            return row * self.tail + column
        keys, wanted = np.append(self.column * head + self.row, head**2), column * head + row
        below = np.searchsorted(keys[:-1], wanted)
        is_stored = (keys[below] == wanted) | (row == column) | (row >= head)
        assert is_stored.all(), "not in the pattern"
        in_head = self.diagonal_start + np.where(row == column, row, head + below)
        in_border = self.border_start + (row - head) * self.padded + column
        in_tail = (row - head) * self.tail + column - head
        return np.where(row < head, in_head, np.where(column < head, in_border, in_tail))

    def factor(self, numbers: arrays.Vector) -> dense.Cholesky:
        tail = dense.dense_factor(numbers[: self.tail**2].reshape(self.tail, self.tail))
        return BorderedFactor(self, numbers, tail) if self.head else tail


class BorderedFactor(dense.Cholesky):
    """After `decompose`, `border` holds the matrix's border times the head's L⁻ᵀ."""

    tail: dense.DenseFactor
    border: arrays.Matrix
    pivots: arrays.Vector
    below: arrays.Vector
    row: arrays.Slots
    column: arrays.Slots
    column_starts: arrays.Slots
    row_starts: arrays.Slots
    row_entries: arrays.Slots
    inverse: arrays.Vector
    inverse_root: arrays.Vector
    work: arrays.Vector
    complement: arrays.Vector

    def __init__(
        self, storage: BorderedStorage, numbers: arrays.Vector, tail: dense.DenseFactor
    ) -> None:
        self.tail = tail
        border = numbers[storage.border_start : storage.diagonal_start]
        self.border = border.reshape(storage.tail, storage.padded)
        head = numbers[storage.diagonal_start :]
        self.pivots, self.below = head[: storage.head], head[storage.head :]
        self.row, self.column, self.column_starts, self.row_starts, self.row_entries = storage.lists
        self.inverse, self.inverse_root, self.work = arrays.aligned_zeros(3, storage.padded)
        self.complement = np.zeros(storage.tail * (storage.tail + 1) // 2)

    def decompose(self) -> float:
        if len(self.below):
            self._eliminate()
        pivots, inverse, inverse_root = self.pivots, self.inverse, self.inverse_root
        for j in range(len(pivots)):
            inverse_root[j] = 1 / math.sqrt(pivots[j])  # A negative pivot ends as a NaN result.
            inverse[j] = inverse_root[j] * inverse_root[j]
        for i in range(len(self.border)):
            self._solve_head(self.border[i])
        complement, matrix = self.complement, self.tail.matrix
        clear(complement)
        add_gram(self.border, inverse, complement)
        for i in range(len(matrix)):
            add_multiple(-1.0, complement[i * (i + 1) // 2 :], matrix[i], i + 1)
        result = self.tail.decompose() - sum_of_logs(inverse_root[: len(pivots)])
        return result if math.isfinite(result) else math.nan

    def _eliminate(self) -> None:
        """Left-looking LDLᵀ: each column takes the updates of the columns in its row."""
        pivots, below, work, row = self.pivots, self.below, self.work, self.row
        starts, row_starts, row_entries = self.column_starts, self.row_starts, self.row_entries
        for j in range(len(pivots)):
            for e in range(starts[j], starts[j + 1]):
                work[row[e]] = below[e]
            work[j] = pivots[j]
            for r in range(row_starts[j], row_starts[j + 1]):
                entry = row_entries[r]
                earlier = self.column[entry]
                weight = below[entry] * pivots[earlier]
                for e in range(entry, starts[earlier + 1]):
                    work[row[e]] -= weight * below[e]
            pivots[j] = work[j]
            for e in range(starts[j], starts[j + 1]):
                below[e] = work[row[e]] / work[j]

    def _solve_head(self, vector: arrays.Vector) -> None:
        row, column, below = self.row, self.column, self.below
        for e in range(len(below)):
            vector[row[e]] -= below[e] * vector[column[e]]

    def forward(self, vector: arrays.Vector) -> None:
        head, work, inverse_root = len(self.pivots), self.work, self.inverse_root
        self._solve_head(vector)
        for j in range(head):
            vector[j] *= inverse_root[j]
            work[j] = vector[j] * inverse_root[j]
        for i in range(len(self.border)):
            vector[head + i] -= dot(self.border[i], work, head)
        self.tail.forward(vector[head:])

    def backward(self, vector: arrays.Vector) -> None:
        head, work, inverse_root = len(self.pivots), self.work, self.inverse_root
        self.tail.backward(vector[head:])
        clear(work)
        for i in range(len(self.border)):
            add_multiple(vector[head + i], self.border[i], work, head)
        for j in range(head):
            vector[j] = (vector[j] - work[j] * inverse_root[j]) * inverse_root[j]
        row, column, below = self.row, self.column, self.below
        for e in range(len(below) - 1, -1, -1):
            vector[column[e]] -= below[e] * vector[row[e]]
