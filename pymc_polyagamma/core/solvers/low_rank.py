"""A sparse factor, corrected for a few dense outer products.

A sum over a whole variable, as in `ICAR` and `ZeroSumNormal`, would fill the precision in. Instead
write Q = L₀L₀ᵀ + UᵀCU, and L₀⁻¹Uᵀ = BR with orthonormal B. With KKᵀ = I + RCRᵀ, which is tiny,
L = L₀(I + B(K − I)Bᵀ) is a square root of Q.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import add_multiple, clear, copy, dot
from pymc_polyagamma.core.solvers.dense import Cholesky, DenseFactor, dense_factor

MOST_LOW_RANK = 6  # The most dense rows of T that are treated this way.
_DEPENDENT = 1e-14  # A vector that orthogonalising shrinks by this factor is linearly dependent.


class LowRankFactor(Cholesky):
    """L₀ is the `base`, `vectors` are Bᵀ, and K is the `core`, whose matrix an assembly sets."""

    base: Cholesky
    vectors: Matrix
    core: DenseFactor
    before: Vector
    after: Vector

    def __init__(self, base: Cholesky, vectors: Matrix) -> None:
        self.base, self.vectors, rank = base, vectors, len(vectors)
        self.core = dense_factor(np.zeros((rank, rank)))
        self.before, self.after = np.zeros((2, rank))

    def decompose(self) -> float:
        return self.base.decompose() + self.core.decompose()

    def forward(self, vector: Vector) -> None:
        self.base.forward(vector)
        self._correct(vector, True)

    def backward(self, vector: Vector) -> None:
        self._correct(vector, False)
        self.base.backward(vector)

    def _correct(self, vector: Vector, is_forward: bool) -> None:
        vectors, before, after = self.vectors, self.before, self.after
        for k in range(len(vectors)):
            before[k] = dot(vectors[k], vector, len(vector))
        copy(before, after)
        if is_forward:
            self.core.forward(after)
        else:
            self.core.backward(after)
        for k in range(len(vectors)):
            add_multiple(after[k] - before[k], vectors[k], vector, len(vector))


class SumsFactor(LowRankFactor):
    """Adds TᵀW + WᵀT to the matrix in `numbers`. `vectors` holds T, then W, then scratch.

    Without the sum, the sparse part may be singular, as an ICAR beside a flat intercept is. So one
    diagonal entry for each row of T is doubled there, and the correction takes it away again.
    """

    numbers: Vector
    pinned: Slots
    pinned_slots: Slots
    coordinates: Matrix

    def __init__(
        self, base: Cholesky, numbers: Vector, vectors: Matrix, pinned: Indices, pinned_slots: Slots
    ) -> None:
        super().__init__(base, vectors)
        self.numbers, self.pinned, self.pinned_slots = numbers, slots(pinned), pinned_slots
        self.coordinates = np.zeros_like(self.core.matrix)

    def decompose(self) -> float:
        vectors, r, core, count = self.vectors, self.coordinates, self.core.matrix, len(self.pinned)
        for k in range(count):
            clear(vectors[2 * count + k])
            vectors[2 * count + k, self.pinned[k]] = math.sqrt(self.numbers[self.pinned_slots[k]])
            self.numbers[self.pinned_slots[k]] *= 2
        result = self.base.decompose()
        if math.isnan(result):
            return result
        for k in range(len(vectors)):
            self.base.forward(vectors[k])
            self._orthonormalise(k)
        for i in range(len(core)):
            for j in range(i + 1):
                core[i, j] = 1.0 if i == j else 0.0
                for k in range(count):
                    core[i, j] += r[k, i] * r[count + k, j] + r[count + k, i] * r[k, j]
                    core[i, j] -= r[2 * count + k, i] * r[2 * count + k, j]
        return result + self.core.decompose()

    def _orthonormalise(self, k: int) -> None:
        """Gram-Schmidt, done twice for accuracy. Row k of `coordinates` is column k of R."""
        vector, coordinates, size = self.vectors[k], self.coordinates[k], self.vectors.shape[1]
        length = math.sqrt(dot(vector, vector, size))
        clear(coordinates)
        for _ in range(2):
            for j in range(k):
                share = dot(self.vectors[j], vector, size)
                add_multiple(-share, self.vectors[j], vector, size)
                coordinates[j] += share
        left = math.sqrt(dot(vector, vector, size))
        coordinates[k] = 0.0 if left <= _DEPENDENT * length else left
        scale = 1 / left if coordinates[k] else 0.0
        for i in range(size):
            vector[i] *= scale
