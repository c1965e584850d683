"""The solver for more coefficients than rows, whose dense matrix is only about rows by rows.

Under a diagonal prior precision D, Q = D^½ (I + VᵀΩV) D^½, with V = A T D^-½. Columns of V that θ
rescales alike are of one *kind*. Each kind gets an orthonormal basis for its rows, so Vᵀ = BWR, in
which only the diagonal W changes. That is the form of a `LowRankFactor`, with KKᵀ = I + WRΩRᵀW.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import add_gram, clear
from pymc_polyagamma.core.record import System
from pymc_polyagamma.core.solvers import assembly, dense, low_rank
from pymc_polyagamma.core.solvers.solver import Block, Solver
from pymc_polyagamma.core.solvers.sparse import Elimination

_LARGEST_VARIANCE = 1e12  # Of a predictor, under the prior. Beside more, the data lose digits.


class Kinds(NamedTuple):
    """The coefficients that have a column. `precision` and `scale` leave the values out."""

    place: Indices
    effect: Indices
    value: Indices
    kind: Indices
    precision: Vector
    scale: Vector


def find_kinds(system: System, prior: assembly.Couplings) -> Kinds | None:
    """Return them if each coefficient has a proper prior of its own, and one column at most."""
    each, logits = np.arange(system.size), [x.predictors for x in system.likelihoods]
    loadings = assembly.Loadings(system.effects, each)
    if loadings.is_long.any() or max(map(len, logits)) != 1:
        return None
    terms = assembly.expand_terms(prior, loadings)
    seen = np.isin(loadings.effect, np.concatenate([x.columns() for own in logits for x in own]))
    place, value = loadings.place[seen], loadings.value[seen]
    is_diagonal = np.array_equal(np.sort(terms.row), each) and np.all(terms.row == terms.column)
    if not is_diagonal or terms.factor.min() <= 0 or len(np.unique(place)) < len(place):
        return None
    order = np.argsort(terms.row)[place]
    values, precision = [x[order] for x in terms[2:-1]], terms.factor[order]
    if np.sum(system.column_sizes()[place] ** 2 / precision) > _LARGEST_VARIANCE:
        return None
    kind = np.unique(np.column_stack([value, *values]), axis=0, return_inverse=True)[1]
    return Kinds(place, loadings.effect[seen], value, kind, precision, loadings.scale[seen])


class WideBlock(Block):
    """All of a system's coefficients. Its storage holds D, and a Gram matrix has ω at `omega`."""

    def __init__(self, system: System, prior: assembly.Couplings, omega: Slots) -> None:
        kinds, each = find_kinds(system, prior), np.arange(system.size)
        assert kinds
        super().__init__(each, system.effects, [prior], Elimination(each, each[:0], each[:0]))
        parts = [x.to_sparse(system.effects.size) for y in system.likelihoods for x in y.predictors]
        design = sparse.vstack(parts, "csc")[:, kinds.effect] * (kinds.scale / kinds.precision**0.5)
        bases, roots, firsts = [], [], []
        for own in (np.flatnonzero(kinds.kind == k) for k in np.unique(kinds.kind)):
            basis, root = np.linalg.qr(design.tocsc()[:, own].toarray().T)
            bases.append(np.zeros((len(root), len(each))))
            bases[-1][:, kinds.place[own]] = basis.T
            roots.append(root * kinds.precision[own[0]] ** 0.5)
            firsts += [own[0]] * len(root)
        self.basis, self.root, self.omega = np.vstack(bases), np.vstack(roots), omega
        self.value, self.slot = slots(kinds.value[firsts]), self.diagonal_slots[kinds.place[firsts]]
        self.factor_cost += dense.dense_factor_cost(len(firsts))
        self.solve_cost += 0.25 * self.basis.size
        self.draw_cost, self.uses_blas = 2 * self.solve_cost, True

    def solver(self) -> Solver:
        solver = Solver(self)
        solver.factor = factor = low_rank.LowRankFactor(solver.factor, self.basis)
        solver.assemblies = (*solver.assemblies, WideAssembly(self, factor.core.matrix))
        return solver


class WideAssembly(assembly.Assembly):
    """Sets the `core` of a factor, once D is assembled. `packed` is RΩRᵀ, for the `known` ω."""

    core: Matrix
    root: Matrix
    omega: Slots
    value: Slots
    slot: Slots
    known: Vector
    packed: Vector
    weights: Vector

    def __init__(self, block: WideBlock, core: Matrix) -> None:
        self.core, self.root, self.omega = core, block.root, block.omega
        self.value, self.slot, self.weights = block.value, block.slot, np.zeros(len(core))
        self.known, self.packed = np.zeros(len(block.omega)), np.zeros(core.size // 2 + len(core))

    def add(self, gram: Vector, values: Vector, numbers: Vector) -> None:
        known, weights, is_new = self.known, self.weights, False
        for i in range(len(known)):
            is_new |= known[i] != gram[self.omega[i]]
            known[i] = gram[self.omega[i]]
        if is_new:
            clear(self.packed)
            add_gram(self.root, known, self.packed)
        for i in range(len(weights)):
            weights[i] = weight = values[self.value[i]] / np.sqrt(numbers[self.slot[i]])
            row, packed = self.core[i], self.packed[i * (i + 1) >> 1 :]
            for j in range(i + 1):
                row[j] = weight * packed[j] * weights[j]
            row[i] += 1
