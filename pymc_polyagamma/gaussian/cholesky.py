"""The solver that forms Q and factorises it, densely or sparsely."""

from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.arrays import Indices, Vector, aligned_zeros
from pymc_polyagamma.compiled.loops import clear
from pymc_polyagamma.compiled.struct import method
from pymc_polyagamma.gaussian.assembly import Assembly, LongAssembly, LongTerms, TermAssembly
from pymc_polyagamma.gaussian.dense import LAPACK_SIZE, Factor
from pymc_polyagamma.gaussian.elimination import Elimination
from pymc_polyagamma.gaussian.solver import Solver
from pymc_polyagamma.gaussian.sparse import BorderedStorage
from pymc_polyagamma.gaussian.terms import Couplings, Loadings, expand_terms
from pymc_polyagamma.memory import require_memory
from pymc_polyagamma.record import Effects

_SOLVERS_AT_ONCE = 8  # Up to four for each of two chains.
_BYTES_PER_TERM = 120  # While the list is being built.
# Added to the diagonal, in proportion, so that a singular matrix can still be examined.
_RIDGES = (1e-14, 1e-12, 1e-9)


class CholeskyBlock:
    """A block whose first members follow the elimination `head`, and whose others are dense."""

    def __init__(
        self,
        members: Indices,
        effects: Effects,
        couplings: Sequence[Couplings],
        head: Elimination | None = None,
    ) -> None:
        self.members = members
        self.storage = BorderedStorage(head, len(members) - (len(head.order) if head else 0))
        loadings = Loadings(effects, members)
        counts = np.where(loadings.is_long, 0, loadings.counts)
        terms = sum(float(counts[part.first] @ counts[part.second]) for part in couplings)
        require_memory(
            8 * _SOLVERS_AT_ONCE * self.storage.size + _BYTES_PER_TERM * terms,
            f"The precision matrix of {len(members):,} coefficients",
        )
        self.assemblies: list[Assembly] = []
        self.long_terms: list[LongTerms] = []
        for part in couplings:
            self._add(part, loadings)
        long_cost = sum(part.cost for part in self.long_terms)
        self.factor_cost = self.storage.factor_cost + 1.2 * terms + long_cost
        self.solve_cost = self.storage.solve_cost
        self.uses_blas = bool(self.long_terms) or self.storage.tail >= LAPACK_SIZE

    def _add(self, couplings: Couplings, loadings: Loadings) -> None:
        is_long = loadings.is_long[couplings.first] | loadings.is_long[couplings.second]
        terms = expand_terms(couplings.select(~is_long), loadings)
        slot = self.storage.slot(terms.row, terms.column)
        self.assemblies.append(TermAssembly(terms, slot, couplings.from_gram))
        if is_long.any():
            assert self.storage.head == 0, "long effects are assembled only into a dense matrix"
            self.long_terms.append(LongTerms(couplings.select(is_long), loadings))

    def solver(self) -> "CholeskySolver":
        return CholeskySolver(self)

    def weakest_direction(self, gram: Vector, values: Vector) -> tuple[float, np.ndarray]:
        """Estimate the least eigenvalue of Q scaled to a unit diagonal, and its eigenvector."""
        solver, nodes = self.solver(), np.arange(len(self.members))
        diagonal_slots = self.storage.slot(nodes, nodes)
        for ridge in _RIDGES:
            solver.assemble(gram, values)
            diagonal = solver.numbers[diagonal_slots]
            solver.numbers[diagonal_slots] *= 1 + ridge
            if np.isfinite(solver.factor.decompose()):
                break
        else:
            unusable = ~(np.isfinite(diagonal) & (diagonal > 0))
            return 0.0, unusable * 1.0 if unusable.any() else np.ones(len(nodes))
        direction, root = np.sin((nodes + 1.0) ** 2), np.sqrt(diagonal)
        for _ in range(3):  # Inverse iteration.
            direction = root * direction / np.linalg.norm(direction)
            solver.whiten(direction)
            solver.colour(direction)
            direction *= root
        growth = float(np.linalg.norm(direction))
        return max(1 / growth - ridge, 0.0), direction / growth


class CholeskySolver(Solver):
    """L is the Cholesky factor."""

    numbers: Vector
    assemblies: tuple[Assembly, ...]
    factor: Factor

    def __init__(self, block: CholeskyBlock) -> None:
        self.numbers = aligned_zeros(block.storage.size)
        long = [LongAssembly(terms, self.numbers) for terms in block.long_terms]
        self.assemblies = (*block.assemblies, *long)
        self.factor = block.storage.factor(self.numbers)

    @method
    def assemble(self, gram: Vector, values: Vector) -> None:
        clear(self.numbers)
        for k in range(len(self.assemblies)):
            self.assemblies[k].add(gram, values, self.numbers)

    @method
    def factorise(self, gram: Vector, values: Vector, version: int) -> float:
        self.assemble(gram, values)
        return self.factor.decompose()

    @method
    def whiten(self, vector: Vector) -> None:
        self.factor.forward(vector)

    @method
    def colour(self, vector: Vector) -> None:
        self.factor.backward(vector)
