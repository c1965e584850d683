"""Dense Cholesky factors: our own loops for small matrices, and LAPACK for large ones."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.compiled import foreign, loops
from pymc_polyagamma.core.compiled.struct import Struct, interface

LAPACK_SIZE = 64  # Below this, the call and its threads' locks cost more than LAPACK saves.


class Cholesky(Struct):
    """Storage for a symmetric matrix, which `decompose` overwrites with its Cholesky factor L."""

    @interface
    def decompose(self) -> float:
        """Return log det L, or NaN if the matrix is not positive definite."""
        raise NotImplementedError

    @interface
    def forward(self, vector: Vector) -> None:
        """Multiply by L⁻¹, in place."""

    @interface
    def backward(self, vector: Vector) -> None:
        """Multiply by L⁻ᵀ, in place."""


class DenseFactor(Cholesky):
    """The lower triangle of `matrix`. The solves take L's diagonal from `reciprocal` alone."""

    matrix: Matrix
    reciprocal: Vector

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.reciprocal = matrix, np.zeros(len(matrix))

    def decompose(self) -> float:
        matrix, reciprocal = self.matrix, self.reciprocal
        for j in range(len(matrix)):
            for i in range(j, len(matrix)):
                remainder = matrix[i, j] - loops.dot(matrix[i], matrix[j], j)
                if i == j:
                    if not 0 < remainder < math.inf:
                        return math.nan
                    reciprocal[j] = 1 / math.sqrt(remainder)
                matrix[i, j] = remainder * reciprocal[j]
        return -loops.sum_of_logs(reciprocal)

    def forward(self, vector: Vector) -> None:
        matrix, reciprocal = self.matrix, self.reciprocal
        for i in range(len(matrix)):
            vector[i] = (vector[i] - loops.dot(matrix[i], vector, i)) * reciprocal[i]

    def backward(self, vector: Vector) -> None:
        matrix, reciprocal = self.matrix, self.reciprocal
        for i in range(len(matrix) - 1, -1, -1):
            vector[i] *= reciprocal[i]
            loops.add_multiple(-vector[i], matrix[i], vector, i)


class LapackFactor(DenseFactor):
    """A dense factor that LAPACK computes."""

    potrf: foreign.ForeignCall
    status: Indices

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self.status = np.zeros(1, dtype=np.int64)
        # Fortran sees the transpose, so our lower triangle is its upper one.
        size, routine = len(matrix), foreign.routine_of("lapack", "dpotrf")
        self.potrf = foreign.ForeignCall(routine, "U", size, matrix, size, self.status)

    def decompose(self) -> float:
        self.status[0] = 0
        self.potrf.run()
        for j in range(len(self.matrix)):
            if self.status[0] != 0 or not 0 < self.matrix[j, j] < math.inf:
                return math.nan
            self.reciprocal[j] = 1 / self.matrix[j, j]
        return -loops.sum_of_logs(self.reciprocal)


def dense_factor(matrix: Matrix) -> DenseFactor:
    return LapackFactor(matrix) if len(matrix) >= LAPACK_SIZE else DenseFactor(matrix)


def dense_factor_cost(size: int) -> float:
    """Return the counted operations of one decomposition, in about nanoseconds."""
    return 20 * size + 1.5 * size**2 + size**3 / 120
