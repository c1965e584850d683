"""A sparse matrix whose entries mostly lie in runs, along which a loop can use vectors.

A vector of group effects gives a diagonal run, and their common mean a run down a column. An entry
that is reached through an index costs several times as much.
"""

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.compiled.jit import inlined
from pymc_polyagamma.core.compiled.loops import add_multiple, dot
from pymc_polyagamma.core.compiled.struct import Struct, method

_SHORTEST_RUN = 4
_DIAGONAL, _DOWN, _ACROSS = range(3)
_STEPS = {_DIAGONAL: (1, 1), _DOWN: (1, 0), _ACROSS: (0, 1)}  # Of the row, and of the column.


@inlined
def _add_products(weight: float, factors: Vector, source: Vector, target: Vector) -> None:
    for i in range(len(factors)):
        target[i] += weight * factors[i] * source[i]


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
        row, column = row.astype(np.int64), column.astype(np.int64)
        left, parts, lengths, kinds = np.arange(len(row)), [], [], []
        for kind, (down, across) in _STEPS.items():
            place, line = row if down else column, down * column - across * row
            left = left[np.lexsort((place[left], line[left], value[left]))]
            follows = (np.diff(place[left]) == 1) & ~np.diff(line[left]).astype(bool)
            follows &= ~np.diff(value[left]).astype(bool)
            sizes = np.diff(np.flatnonzero(np.r_[True, ~follows, True])) if len(left) else left
            is_long = sizes >= _SHORTEST_RUN
            parts.append(left[np.repeat(is_long, sizes)])
            left = left[~np.repeat(is_long, sizes)]
            lengths += sizes[is_long].tolist()
            kinds += [kind] * is_long.sum()
        # Neighbours that added to one sum would wait for each other, so go diagonal by diagonal.
        order = np.concatenate([*parts, left[np.argsort((column - row)[left], kind="stable")]])
        self.row, self.column, self.value = (slots(x[order]) for x in (row, column, value))
        self.factor = factor[order].astype(float)
        self.starts, self.kinds = slots(np.cumsum([0, *lengths])), slots(kinds)

    @method
    def add_product(self, source: Vector, values: Vector, target: Vector, transposed: bool) -> None:
        """Add the matrix, or its transpose, times `source`."""
        row, column = (self.column, self.row) if transposed else (self.row, self.column)
        factor, value, starts, kinds = self.factor, self.value, self.starts, self.kinds
        for k in range(len(kinds)):
            e = starts[k]
            own, weight = factor[e : starts[k + 1]], values[value[e]]
            if kinds[k] == _DIAGONAL:
                _add_products(weight, own, source[column[e] :], target[row[e] :])
            elif (kinds[k] == _DOWN) == transposed:
                target[row[e]] += weight * dot(own, source[column[e] :], len(own))
            else:
                add_multiple(weight * source[column[e]], own, target[row[e] :], len(own))
        for e in range(starts[len(kinds)], len(row)):
            target[row[e]] += factor[e] * values[value[e]] * source[column[e]]
