"""Expands Q = TᵀHT into a list of products, once, and adds them into a factor's storage.

H is symmetric over the effects: the rows' Gram matrix, plus the Gaussian rows' precision. T maps a
block's coefficients to the effects, and its entries depend on θ through the values.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, expand_ranges, slots
from pymc_polyagamma.core.compiled.foreign import ForeignCall, routine_of
from pymc_polyagamma.core.compiled.loops import add_multiple, clear
from pymc_polyagamma.core.compiled.runs import Runs
from pymc_polyagamma.core.compiled.struct import Struct, interface, interpreted
from pymc_polyagamma.core.record import LONG_EFFECT, NO_COEFFICIENT, Effects

# Rows of T for one BLAS call. Short runs let a triangular T skip most of its zeros.
_ROWS_PER_CALL = 48


class Couplings(NamedTuple):
    """Entries of H, each symmetric pair once: `factor` times element `source` of a vector.

    That vector is the Gram matrix if `from_gram`, and otherwise the values.
    """

    first: Indices
    second: Indices
    source: Indices
    factor: Vector
    from_gram: bool

    def select(self, wanted: np.ndarray) -> "Couplings":
        first, second, source, factor = (np.asarray(array)[wanted] for array in self[:4])
        return Couplings(first, second, source, factor, self.from_gram)

    def halved_diagonal(self) -> Vector:
        """Return the factors for which H is the matrix of these entries plus its transpose."""
        return np.where(self.first == self.second, 0.5, 1.0) * self.factor


class Loadings:
    """The entries of T for one block, effect by effect. `place` numbers the block's members.

    The effects in the mask `long` count as long, however few of their entries are in this block.
    """

    def __init__(self, effects: Effects, members: Indices, long: np.ndarray | bool = False) -> None:
        place = np.full(max(effects.coefficient.max(initial=0), members.max(initial=0)) + 1, -1)
        place[members] = np.arange(len(members))
        inside = (effects.coefficient != NO_COEFFICIENT) & (place[effects.coefficient] >= 0)
        entries = np.flatnonzero(inside)[np.argsort(effects.effect[inside], kind="stable")]
        self.effect, self.place = effects.effect[entries], place[effects.coefficient[entries]]
        self.value, self.scale = effects.value[entries], effects.scale[entries]
        self.counts = np.bincount(self.effect, minlength=effects.size)
        self.starts = np.cumsum(self.counts) - self.counts
        self.is_long = (self.counts > LONG_EFFECT) | (long & (self.counts > 0))
        self.size = len(members)

    def touches_long(self, couplings: Couplings) -> np.ndarray:
        return self.is_long[couplings.first] | self.is_long[couplings.second]

    def of(self, effects: Indices) -> tuple[np.ndarray, np.ndarray]:
        """List the entries of many effects: the index in `effects`, and the entry."""
        return expand_ranges(self.starts[effects], self.counts[effects])


class Terms(NamedTuple):
    """Each adds ``factor·source·values[first_value]·values[second_value]`` to Q[row, column]."""

    row: Indices
    column: Indices
    source: Indices
    first_value: Indices
    second_value: Indices
    factor: Vector


def expand_terms(couplings: Couplings, loadings: Loadings) -> Terms:
    """Multiply out, keeping the lower triangle of Q."""
    coupling, one = loadings.of(couplings.first)
    which, other = loadings.of(couplings.second[coupling])
    coupling, one = coupling[which], one[which]
    i, j = loadings.place[one], loadings.place[other]
    factor = couplings.halved_diagonal()[coupling] * loadings.scale[one] * loadings.scale[other]
    factor[i == j] *= 2  # On the diagonal of Q, a term and its transpose coincide.
    source, values = couplings.source[coupling], loadings.value
    return Terms(np.maximum(i, j), np.minimum(i, j), source, values[one], values[other], factor)


class Assembly(Struct):
    """One part of Q."""

    from_gram: bool

    @interface
    def add(self, gram: Vector, values: Vector, numbers: Vector) -> None:
        """Add this part to the storage `numbers`."""


class TermAssembly(Assembly):
    """A list of `Terms`. It keeps no state, so all chains share one."""

    slot: Slots
    source: Slots
    first_value: Slots
    second_value: Slots
    factor: Vector

    def __init__(self, terms: Terms, slot: Indices, from_gram: bool) -> None:
        self.slot, self.source, self.from_gram = slots(slot), slots(terms.source), from_gram
        self.first_value, self.second_value = slots(terms.first_value), slots(terms.second_value)
        self.factor = terms.factor

    def add(self, gram: Vector, values: Vector, numbers: Vector) -> None:
        sources = gram if self.from_gram else values
        slot, source, factor = self.slot, self.source, self.factor
        first, second = self.first_value, self.second_value
        for e in range(len(slot)):
            entry = factor[e] * sources[source[e]]
            numbers[slot[e]] += entry * values[first[e]] * values[second[e]]


def diagonal_of(prior: Terms, places: np.ndarray) -> TermAssembly:
    """Assemble only the diagonal entries at some places, in their order."""
    own = Terms(*(x[(prior.row == prior.column) & np.isin(prior.row, places)] for x in prior))
    order = np.argsort(places)
    return TermAssembly(own, order[np.searchsorted(places, own.row, sorter=order)], False)


class LongTerms:
    """The part of Q from the dense rows of T, the *long* effects, in the form TᵀW + WᵀT."""

    def __init__(self, couplings: Couplings, loadings: Loadings) -> None:
        swap = ~loadings.is_long[couplings.first]
        long = np.where(swap, couplings.second, couplings.first)
        other = np.where(swap, couplings.first, couplings.second)
        both = loadings.is_long[other]
        effects = np.unique(np.append(long, other[both]))
        row, factor = np.searchsorted(effects, long), couplings.halved_diagonal()
        self.from_gram, self.shape = couplings.from_gram, (len(effects), loadings.size)

        own_row, entry = loadings.of(effects)
        cell = own_row * loadings.size + loadings.place[entry]
        self.fill = Runs(cell, loadings.value[entry], 0 * cell, loadings.scale[entry])
        other_row = np.searchsorted(effects, other[both])
        self.long = slots(row[both]), slots(other_row), slots(couplings.source[both]), factor[both]
        which, short = loadings.of(other[~both])
        which = np.flatnonzero(~both)[which]
        cells = row[which] * loadings.size + loadings.place[short]
        scale = factor[which] * loadings.scale[short]
        self.short = Runs(cells, couplings.source[which], loadings.value[short], scale)
        self.first_place = loadings.place[loadings.starts[effects]]
        self.extent = np.zeros(len(effects), dtype=np.int64)
        np.maximum.at(self.extent, own_row, loadings.place[entry] + 1)
        np.maximum.at(self.extent, row[both], self.extent[other_row])
        np.maximum.at(self.extent, row[which], loadings.place[short] + 1)
        dense_rows = len(effects) + both.sum()
        self.filling_cost = len(cell) + len(which) + 0.2 * loadings.size * dense_rows
        self.product_cost = float(self.extent @ self.extent / 20)


class LongAssembly(Assembly):
    """Fills T and W of `LongTerms`, and has BLAS add their product to a dense `matrix`, if any."""

    loadings: Matrix
    weighted: Matrix
    flat_loadings: Vector
    flat_weighted: Vector
    fill: Runs
    long_row: Slots
    long_other: Slots
    long_source: Slots
    long_factor: Vector
    short: Runs
    products: tuple[ForeignCall, ...]

    def __init__(
        self, terms: LongTerms, loadings: Matrix, weighted: Matrix, matrix: Vector | None
    ) -> None:
        self.from_gram, self.loadings, self.weighted = terms.from_gram, loadings, weighted
        self.flat_loadings, self.flat_weighted = self.loadings.ravel(), self.weighted.ravel()
        self.fill, self.short = terms.fill, terms.short
        self.long_row, self.long_other, self.long_source, self.long_factor = terms.long
        self.products = () if matrix is None else tuple(self._products(terms.extent, matrix))

    @interpreted
    def _products(self, extents: Indices, matrix: Vector) -> Iterator[ForeignCall]:
        size = self.loadings.shape[1]
        for start in range(0, len(extents), _ROWS_PER_CALL):
            run = slice(start, start + _ROWS_PER_CALL)
            left, right, extent = self.loadings[run], self.weighted[run], int(extents[run].max())
            operands = (1.0, left, size, right, size, 1.0, matrix, size)
            yield ForeignCall(routine_of("blas", "dsyr2k"), "U", "N", extent, len(left), *operands)

    def add(self, gram: Vector, values: Vector, numbers: Vector) -> None:
        sources = gram if self.from_gram else values
        clear(self.flat_loadings)
        clear(self.flat_weighted)
        self.fill.add_product(values, values, self.flat_loadings, False)
        self.short.add_product(sources, values, self.flat_weighted, False)
        for e in range(len(self.long_row)):
            weight = self.long_factor[e] * sources[self.long_source[e]]
            source, target = self.loadings[self.long_other[e]], self.weighted[self.long_row[e]]
            add_multiple(weight, source, target, len(target))
        for product in self.products:
            product.run()
