"""The directions in which a weighted sum of squares of sparse rows is constant."""

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from pymc_polyagamma.core.arrays import Matrix, Vector

# Eigenvalues are those of the quadratic form scaled to a unit diagonal.
_ZERO_EIGENVALUE = 1e-14
_SHIFT = 1e-12
_ITERATIONS = 4
_MAX_DENSE_COLUMNS = 200
_MAX_BASIS_NUMBERS = 20_000_000


def is_echelon(rows: csr_array) -> bool:
    """Say whether every column ends some row, or every column begins one: a proof of full rank."""
    return not _unproven_columns(rows).size


def null_space(rows: csr_array, weights: Vector) -> csr_array:
    """Return columns that span the null space of ``rowsᵀ diag(weights) rows``."""
    rows, weights = csr_array(rows[weights != 0]), weights[weights != 0]
    rows.eliminate_zeros()
    width = rows.shape[1]
    identity = sparse.eye_array(width, format="csc")
    empty = np.bincount(rows.indices, minlength=width) == 0
    positive = (weights > 0).all()
    doubtful = _unproven_columns(rows) if positive else np.arange(width)
    doubtful = doubtful[~empty[doubtful]]
    if not doubtful.size:
        return csr_array(identity[:, empty])

    rows = rows[:, doubtful]
    used = np.diff(rows.indptr) > 0
    rows, weights = rows[used], weights[used]
    # Positive weights do not change the answer, and very unequal ones would blur it. A long row
    # gets small entries, so that it is not chosen as a pivot and causes no fill.
    lengths = 1 / abs(rows).sum(axis=1) if positive else np.sqrt(abs(weights))
    rows = sparse.diags_array(lengths) @ rows
    scales = rows.power(2).sum(axis=0) ** -0.5
    basis = _null_vectors(csr_array(rows @ sparse.diags_array(scales)), np.sign(weights))
    basis[abs(basis) < 1e-9] = 0
    found = identity[:, doubtful] @ csr_array(scales[:, None] * basis)
    return csr_array(sparse.hstack([identity[:, empty], found]))


def _unproven_columns(rows: csr_array) -> np.ndarray:
    """Return the columns of each connected part that is not plainly triangular."""
    from scipy.sparse.csgraph import connected_components

    rows = rows.copy()
    rows.eliminate_zeros()
    rows.sort_indices()
    width, lengths = rows.shape[1], np.diff(rows.indptr)
    first = rows.indices[rows.indptr[:-1][lengths > 0]]
    last = rows.indices[rows.indptr[1:][lengths > 0] - 1]
    links = (np.ones(rows.nnz), (np.repeat(first, lengths[lengths > 0]), rows.indices))
    count, part = connected_components(csr_array(links, shape=(width, width)), directed=False)
    unproven = np.ones(count, bool)
    for ends in (first, last):
        missed = np.bincount(ends, minlength=width) == 0
        unproven &= np.bincount(part, missed, count) > 0
    return np.flatnonzero(unproven[part])


def _null_vectors(rows: csr_array, signs: Vector) -> Matrix:
    """Use inverse iteration on a block of vectors, which grows until some of it is not null."""
    height, width = rows.shape
    if width <= _MAX_DENSE_COLUMNS:
        return _null_part(rows, signs, np.eye(width))
    # The augmented form stays sparse even if one row, such as a sum-to-zero constraint, is full.
    blocks = [[_SHIFT * sparse.eye_array(width), rows.T], [rows, sparse.diags_array(-signs)]]
    factor = splu(sparse.block_array(blocks, format="csc"))
    size = 4
    while True:
        block = np.sin(np.outer(np.arange(1, width + 1) ** 2, np.arange(1, size + 1)))
        for _ in range(_ITERATIONS):
            solved = factor.solve(np.vstack([block, np.zeros((height, size))]))
            block = np.linalg.qr(solved[:width])[0]
        null = _null_part(rows, signs, block)
        if null.shape[1] < size or size == width or size * (height + width) > _MAX_BASIS_NUMBERS:
            return null
        size = min(4 * size, width)


def _null_part(rows: csr_array, signs: Vector, block: Matrix) -> Matrix:
    """Return the null vectors that lie in the span of an orthonormal block."""
    image = rows @ block
    if (signs > 0).all():  # Singular values keep the digits that squaring would lose.
        square = np.linalg.qr(np.vstack([image, np.zeros((block.shape[1],) * 2)]), mode="r")
        _, singular, vectors = np.linalg.svd(square)
        return block @ vectors[singular**2 < _ZERO_EIGENVALUE].T
    eigenvalues, vectors = np.linalg.eigh(image.T @ (signs[:, None] * image))
    return block @ vectors[:, abs(eigenvalues) < _ZERO_EIGENVALUE]
