"""A sparse matrix whose entries mostly lie in runs, along which a loop can use SIMD.

A vector of group effects gives a diagonal run, and their common mean a run down a column. An entry
that is reached through an index costs several times as much.
"""

from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.compiled.jit import inlined, reduction
from pymc_polyagamma.core.compiled.loops import add_multiple, add_products, dot
from pymc_polyagamma.core.compiled.struct import Struct

_SHORTEST_RUN = 4
DIAGONAL, DOWN, ACROSS, ELEMENTWISE, INNER = range(5)
# How the row, the column and the index of the value advance along each kind of run.
_STEPS = {DIAGONAL: (1, 1, 0), DOWN: (1, 0, 0), ACROSS: (0, 1, 0), ELEMENTWISE: (1, 1, 1)}
_STEPS[INNER] = (0, 1, 1)


def find_runs(
    indices: Sequence[Indices], steps: Sequence[int], shortest: int
) -> tuple[np.ndarray, Indices]:
    """Mark the stretches in which each index grows by its step, and return their lengths too."""
    is_first = np.ones(len(indices[0]) + 1, dtype=bool)
    is_first[1:-1] = np.any([np.diff(x) != k for x, k in zip(indices, steps, strict=True)], axis=0)
    sizes = np.diff(np.flatnonzero(is_first))
    return np.repeat(sizes >= shortest, sizes), sizes[sizes >= shortest]


@inlined
def _add_weighted(weights: Vector, factors: Vector, source: Vector, target: Vector) -> None:
    for i in range(len(factors)):
        target[i] += weights[i] * factors[i] * source[i]


@reduction
def _weighted_dot(weights: Vector, factors: Vector, source: Vector) -> float:
    total = 0.0
    for i in range(len(factors)):
        total += weights[i] * factors[i] * source[i]
    return total


class Runs(Struct):
    """Entry e is ``factor[e]·values[value[e]]``. It keeps no state, so all chains share one.

    The runs come first, and lie between their `starts`. The single entries follow.
    """

    row: Slots
    column: Slots
    value: Slots
    factor: Vector
    starts: Slots
    kinds: Slots

    def __init__(self, row: Indices, column: Indices, value: Indices, factor: Vector) -> None:
        row, column, value = (x.astype(np.int64) for x in (row, column, value))
        left, parts, lengths, kinds = np.arange(len(row)), [], [], []
        for kind, (down, across, along) in _STEPS.items():
            place, line = row if down else column, down * column - across * row
            left = left[np.lexsort((place[left], line[left], (value - along * place)[left]))]
            indices = row[left], column[left], value[left]
            is_long, sizes = find_runs(indices, _STEPS[kind], _SHORTEST_RUN)
            parts.append(left[is_long])
            left = left[~is_long]
            lengths += sizes.tolist()
            kinds += [kind] * len(sizes)
        # Successive additions to one element stall the processor, so go diagonal by diagonal.
        order = np.concatenate([*parts, left[np.argsort((column - row)[left], kind="stable")]])
        self.row, self.column, self.value = (slots(x[order]) for x in (row, column, value))
        self.factor = factor[order].astype(float)
        self.starts, self.kinds = slots(np.cumsum([0, *lengths])), slots(kinds)

    def add_product(self, source: Vector, values: Vector, target: Vector, transposed: bool) -> None:
        """Add the matrix, or its transpose, times `source`."""
        row, column = (self.column, self.row) if transposed else (self.row, self.column)
        factor, value, starts, kinds = self.factor, self.value, self.starts, self.kinds
        for k in range(len(kinds)):
            e = starts[k]
            own, weight = factor[e : starts[k + 1]], values[value[e]]
            if kinds[k] == DIAGONAL:
                add_products(weight, own, source[column[e] :], target[row[e] :])
            elif kinds[k] == ELEMENTWISE:
                _add_weighted(values[value[e] :], own, source[column[e] :], target[row[e] :])
            elif kinds[k] == INNER and transposed:
                add_products(source[column[e]], own, values[value[e] :], target[row[e] :])
            elif kinds[k] == INNER:
                target[row[e]] += _weighted_dot(values[value[e] :], own, source[column[e] :])
            elif (kinds[k] == DOWN) == transposed:
                target[row[e]] += weight * dot(own, source[column[e] :], len(own))
            else:
                add_multiple(weight * source[column[e]], own, target[row[e] :], len(own))
        for e in range(starts[len(kinds)], len(row)):
            target[row[e]] += factor[e] * values[value[e]] * source[column[e]]
