"""Blocks of coefficients: their choice, and the dense or sparse factor of each one's precision Q.

Crossed effects cause fill-in in a joint factor. They get a block each, and every block also holds
the *hubs*, such as the fixed effects, that touch them all. Those overlapping blocks are the
collapsed Gibbs sampler of Papaspiliopoulos, Roberts and Zanella (2020).
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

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
_ALWAYS_DENSE = 12
# A hub is coupled to at least this share of the coefficients, and to this many.
_HUB_FRACTION, _HUB_LINKS = 0.25, 8
_MOST_JOINING = 200  # Other coefficients that may join the dense block of a Gaussian process.
# A factorisation is cheap if it takes this many operations for each entry of the matrix.
_OPERATIONS_PER_ENTRY = 20
_DENSE_SPEEDUP = 15  # How much faster an operation is in LAPACK than in our sparse code.
_MOST_ENTRIES = 30_000_000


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


def choose_blocks(
    members: Indices,
    groups: Indices,
    effects: record.Effects,
    couplings: Sequence[assembly.Couplings],
) -> list[Block]:
    """Cover `members` with blocks. Coefficients with equal `groups` belong to one variable."""
    loadings = assembly.Loadings(effects, members)
    if loadings.is_long.sum() > low_rank.MOST_LOW_RANK:
        is_dense = np.zeros(len(members), dtype=bool)
        is_dense[loadings.place[loadings.is_long[loadings.effect]]] = True
        dense, others = members[is_dense], members[~is_dense]
        if len(others) <= max(_MOST_JOINING, len(dense)):
            return [Block(np.append(dense, others), effects, couplings)]
        rest = choose_blocks(others, groups, effects, couplings)
        return [Block(dense, effects, couplings), *rest]
    if len(members) <= _ALWAYS_DENSE:
        return [Block(members, effects, couplings)]

    graph = _coupling_graph(loadings, [c.select(~loadings.touches_long(c)) for c in couplings])
    is_hub = np.diff(graph.indptr) >= max(_HUB_FRACTION * len(members), _HUB_LINKS)
    if np.mean(is_hub) > 0.5:
        return [Block(members, effects, couplings)]
    blocks = []
    for nodes, head in _split(graph, np.flatnonzero(~is_hub), groups[members]):
        ordered = members[np.append(nodes[head.order] if head else nodes, np.flatnonzero(is_hub))]
        blocks.append(Block(ordered, effects, couplings, head, loadings.is_long))
    return blocks


def _coupling_graph(
    loadings: assembly.Loadings, couplings: Sequence[assembly.Couplings]
) -> csr_array:
    def links(rows: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
        shape = (len(loadings.counts), width)
        return csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)

    first = np.concatenate([part.first for part in couplings])
    second = np.concatenate([part.second for part in couplings])
    loads = links(loadings.effect, loadings.place, loadings.size)
    half = loads.T @ links(first, second, len(loadings.counts)) @ loads
    return csr_array(half + half.T)


def _split(
    graph: csr_array, nodes: Indices, groups: Indices
) -> list[tuple[Indices, sparse.Elimination | None]]:
    """Keep together as many variables as can be factorised together cheaply."""
    if whole := _cheap_elimination(graph, nodes):
        return [(nodes, whole)]
    variables = [nodes[groups[nodes] == group] for group in np.unique(groups[nodes])]
    alone = [_cheap_elimination(graph, variable) for variable in variables]
    if not all(alone):
        # The fill comes from within a variable, as in a spatial prior, so splitting gains little.
        whole = _best_elimination(graph, nodes)
        if whole or len(variables) == 1:
            return [(nodes, whole)]
    parts: list[tuple[Indices, sparse.Elimination | None]] = []
    for variable, own in zip(variables, alone, strict=True):
        for k, (earlier, _) in enumerate(parts):
            joined = np.append(earlier, variable)
            if together := _cheap_elimination(graph, joined):
                parts[k] = (joined, together)
                break
        else:
            parts.append((variable, own or _best_elimination(graph, variable)))
    return parts


def _cheap_elimination(graph: csr_array, nodes: Indices) -> sparse.Elimination | None:
    own = graph[nodes][:, nodes]
    found = sparse.eliminate(own, sparse.by_degree(own), own.nnz + 1000)
    is_cheap = found and found.operations <= _OPERATIONS_PER_ENTRY * (own.nnz / 2 + 1000)
    return found if is_cheap else None


def _best_elimination(graph: csr_array, nodes: Indices) -> sparse.Elimination | None:
    """Return the minimum degree elimination, or None if a dense factor would be quicker."""
    own = graph[nodes][:, nodes]
    found = sparse.eliminate(
        own, sparse.by_minimum_degree(own), min(len(nodes) ** 2 // 2, _MOST_ENTRIES)
    )
    return found if found and _DENSE_SPEEDUP * found.operations < len(nodes) ** 3 / 6 else None
