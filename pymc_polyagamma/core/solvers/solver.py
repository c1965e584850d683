"""Forms a block's precision Q and factorises it, densely or sparsely."""

from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core import record, resources
from pymc_polyagamma.core.arrays import Indices, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import clear
from pymc_polyagamma.core.compiled.struct import Struct, interpreted
from pymc_polyagamma.core.solvers import assembly, low_rank, sparse
from pymc_polyagamma.core.solvers.dense import LAPACK_SIZE, Cholesky

SOLVERS_AT_ONCE = 8  # Up to four for each of two chains.
_BYTES_PER_TERM = 120  # While the list is being built.
# Relative jitter for the diagonal, so that a singular matrix can still be examined.
_RIDGES = (1e-14, 1e-12, 1e-9)
_LEAST_PIVOT = 1e-13  # As a share of its diagonal entry: about two digits are left.


class Block:
    """Some coefficients that are drawn together, and what all chains share of their solver.

    The leading `members` are sparse, in the order of `head`, and the rest dense.
    """

    def __init__(
        self,
        members: Indices,
        effects: record.Effects,
        couplings: Sequence[assembly.Couplings],
        head: sparse.Elimination | None = None,
        long: np.ndarray | bool = False,
    ) -> None:
        self.members = members
        self.storage = sparse.BorderedStorage(head, len(members) - (len(head.order) if head else 0))
        loadings = assembly.Loadings(effects, members, long)
        counts = np.where(loadings.is_long, 0, loadings.counts)
        terms = sum(float(counts[part.first] @ counts[part.second]) for part in couplings)
        resources.require_memory(
            8 * SOLVERS_AT_ONCE * self.storage.size + _BYTES_PER_TERM * terms,
            f"The precision matrix of {len(members):,} coefficients",
        )
        nodes = np.arange(len(members))
        self.diagonal_slots = slots(self.storage.slot(nodes, nodes))
        self.assemblies: list[assembly.Assembly] = []
        self.long_terms: list[assembly.LongTerms] = []
        for part in couplings:
            self._add(part, loadings)
        self.factor_cost = self.storage.factor_cost + 1.2 * terms
        self.solve_cost = self.storage.solve_cost
        for each in self.long_terms:
            rank = 3 * each.shape[0] if head else 0
            self.factor_cost += each.filling_cost + (rank * self.solve_cost or each.product_cost)
            self.solve_cost += 0.3 * rank * len(members)
        self.draw_cost = 2 * self.solve_cost + 4 * len(members)
        self.uses_blas = bool(self.long_terms and not head) or self.storage.tail >= LAPACK_SIZE

    def _add(self, couplings: assembly.Couplings, loadings: assembly.Loadings) -> None:
        is_long = loadings.touches_long(couplings)
        terms = assembly.expand_terms(couplings.select(~is_long), loadings)
        slot = self.storage.slot(terms.row, terms.column)
        self.assemblies.append(assembly.TermAssembly(terms, slot, couplings.from_gram))
        if is_long.any():
            self.long_terms.append(assembly.LongTerms(couplings.select(is_long), loadings))

    def solver(self) -> "Solver":
        return Solver(self)

    def weakest_direction(self, gram: Vector, values: Vector) -> tuple[float, np.ndarray]:
        """Estimate the least eigenvalue of Q scaled to a unit diagonal, and its eigenvector."""
        solver, nodes = Solver(self), np.arange(len(self.members))
        for ridge in _RIDGES:
            solver.assemble(gram, values)
            diagonal = solver.numbers[self.diagonal_slots]
            solver.numbers[self.diagonal_slots] *= 1 + ridge
            if np.isfinite(solver.factor.decompose()):
                break
        else:
            unusable = ~(np.isfinite(diagonal) & (diagonal > 0))
            return 0.0, unusable * 1.0 if unusable.any() else np.ones(len(nodes))
        direction, root = np.sin((nodes + 1.0) ** 2), np.sqrt(diagonal)
        for _ in range(3):  # Inverse iteration.
            direction = root * direction / np.linalg.norm(direction)
            solver.factor.forward(direction)
            solver.factor.backward(direction)
            direction *= root
        growth = float(np.linalg.norm(direction))
        return max(1 / growth - ridge, 0.0), direction / growth


class Solver(Struct):
    """A `factor` L of a block's precision, Q = LLᵀ. With it, N(Q⁻¹r, Q⁻¹) is L⁻ᵀ(L⁻¹r + noise).

    `version` and `stamp` identify the values and the Gram matrix that were last factorised. The
    caller updates them.
    """

    version: int
    stamp: int
    log_determinant: float  # Of L, or NaN unless Q is positive definite.
    lost_digits: bool  # Whether rounding swamped a pivot.
    numbers: Vector
    assemblies: tuple[assembly.Assembly, ...]
    factor: Cholesky
    head: int
    diagonal_slots: Slots
    diagonal: Vector

    def __init__(self, block: Block) -> None:
        self.numbers = aligned_zeros(block.storage.size)
        self.factor, self.head = block.storage.factor(self.numbers), block.storage.head
        self.diagonal_slots, self.diagonal = block.diagonal_slots, np.zeros(len(block.members))
        long_parts = self._long_parts(block) if block.long_terms else []
        self.assemblies = (*block.assemblies, *long_parts)

    @interpreted
    def _long_parts(self, block: Block) -> list[assembly.Assembly]:
        """Add long effects to a dense matrix directly, or to a sparse one as a low-rank term."""
        is_sparse, counts = block.storage.head > 0, [terms.shape[0] for terms in block.long_terms]
        vectors = aligned_zeros(3 if is_sparse else 2, sum(counts), len(block.members))
        if is_sparse:
            pinned = np.concatenate([terms.first_place for terms in block.long_terms])
            stacked = vectors.reshape(-1, len(block.members))
            slot = block.diagonal_slots[pinned]
            self.factor = low_rank.SumsFactor(self.factor, self.numbers, stacked, pinned, slot)
        shares = np.split(vectors, np.cumsum(counts)[:-1], axis=1)
        return [
            assembly.LongAssembly(terms, own[0], own[1], None if is_sparse else self.numbers)
            for terms, own in zip(block.long_terms, shares, strict=True)
        ]

    def assemble(self, gram: Vector, values: Vector) -> None:
        clear(self.numbers)
        for k in range(len(self.assemblies)):
            self.assemblies[k].add(gram, values, self.numbers)

    def factorise(self, gram: Vector, values: Vector) -> None:
        numbers, slot, diagonal = self.numbers, self.diagonal_slots, self.diagonal
        self.assemble(gram, values)
        for j in range(len(slot)):
            diagonal[j] = numbers[slot[j]]
        self.log_determinant, head, lost = self.factor.decompose(), self.head, False
        for j in range(len(slot)):
            pivot = numbers[slot[j]]  # The head holds a pivot, and the tail its square root.
            lost |= (pivot if j < head else pivot * pivot) < _LEAST_PIVOT * diagonal[j]
        self.lost_digits = lost
