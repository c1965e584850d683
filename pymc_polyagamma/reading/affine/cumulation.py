"""Cumulative sums without their triangle.

In terms of its steps z, a walk of length n has n²/2 entries. In terms of w = cumsum(z) it has n,
and the steps' prior is banded. So w is sampled, and the sum of its differences telescopes.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices, expand_ranges
from pymc_polyagamma.core.resources import require_memory
from pymc_polyagamma.core.state import FIRST, RunningSums, accumulate
from pymc_polyagamma.graph.movement import Shape, element_numbers
from pymc_polyagamma.reading.affine import effect_table, forms

_SHORTEST_WALK = 16
# A step that is far smaller than the others would be lost in the rounding of their sum.
_WIDEST_WEIGHTS = 1e4
_ROUNDING = 4 * np.finfo(float).eps
_BYTES_PER_ENTRY = 100  # With the copies that are made on the way to the sampler.


def cumulated(form: forms.Form, axis: int | None, effects: effect_table.EffectTable) -> forms.Form:
    """Return the cumulative sum, with entries only where an effect has not yet cancelled."""
    shape, axis = _along(form.shape, axis)
    offset = None if form.offset is None else form.offset.reshape(shape).cumsum(axis).reshape(-1)
    matrix = effects.expanded(form.matrix())
    line, place = _lines(shape, axis, forms.entry_rows(matrix))
    order = np.lexsort((place, line, matrix.indices))
    line = line[order]
    place = place[order]
    effect = matrix.indices[order]
    terms = matrix.data[order]
    previous = _previous(line, effect)
    sums = accumulate(terms, previous)

    # Each sum holds until its effect's next entry, or to the end of the line.
    counts = np.where(np.roll(previous, -1) == FIRST, shape[axis], np.roll(place, -1)) - place
    counts[abs(sums) < _ROUNDING * abs(terms)] = 0
    require_memory(
        _BYTES_PER_ENTRY * float(counts.sum()),
        f"A cumulative sum of {shape[axis]:,} steps that do not share one scale",
    )
    entry, places = expand_ranges(place, counts)
    rows = np.moveaxis(element_numbers(shape), axis, -1).reshape(-1)
    where = (rows[line[entry] * shape[axis] + places], effect[entry])
    return forms.Form(shape, offset, (csr_array((sums[entry], where), matrix.shape),))


def find_sums(
    form: forms.Form, axis: int | None, effects: effect_table.EffectTable, coefficients: slice
) -> RunningSums | None:
    """Choose coordinates for some coefficients in which the cumulative sum of `form` telescopes.

    Any choice is exact, since the forms are then written in those coordinates.
    """
    shape, axis = _along(form.shape, axis)
    matrix = effects.expanded(form.matrix())
    size = coefficients.stop - coefficients.start
    used, column = np.unique(matrix.indices, return_inverse=True)
    parts = effects.select(used)
    own = parts.coefficient - coefficients.start
    is_step = (np.bincount(parts.effect)[parts.effect] == 1) & (own >= 0) & (own < size)
    entry_of = np.full(len(used), FIRST)
    entry_of[parts.effect[is_step]] = np.flatnonzero(is_step)

    kept = np.flatnonzero((entry_of[column] != FIRST) & (matrix.data != 0))
    entry = entry_of[column[kept]]
    line, place = _lines(shape, axis, forms.entry_rows(matrix)[kept])
    # A step is in its line once, unlike a drift. Of several lines, it follows the first.
    pairs, first, counts = np.unique(line * size + own[entry], True, return_counts=True)
    once = first[counts == 1][np.unique(pairs[counts == 1] % size, True)[1]]
    steps = once[np.lexsort((place[once], parts.value[entry[once]], line[once]))]
    element, weight = own[entry[steps]], (matrix.data[kept] * parts.scale[entry])[steps]

    before = _previous(line[steps], parts.value[entry[steps]])
    walk = np.cumsum(before == FIRST) - 1
    starts = np.flatnonzero(before == FIRST)
    most, least = (x.reduceat(abs(weight), starts) for x in (np.maximum, np.minimum))
    is_walk = ((np.bincount(walk) >= _SHORTEST_WALK) & (most < _WIDEST_WEIGHTS * least))[walk]
    if not is_walk.any():
        return None
    sums = RunningSums(np.full(size, FIRST), np.ones(size))
    sums.previous[element[is_walk]] = np.where(before == FIRST, FIRST, element[before])[is_walk]
    sums.weight[element[is_walk]] = (weight / most[walk])[is_walk]
    return sums


def differences(sums: RunningSums, shape: Shape, start: int) -> forms.Form:
    """Write a variable in terms of its running sums, which are the effects from `start` on."""
    is_linked, reciprocal = sums.previous != FIRST, 1 / sums.weight
    own = forms.sparse_rows(reciprocal, start + np.arange(len(is_linked)), np.ones(len(is_linked)))
    before = forms.sparse_rows(-reciprocal[is_linked], start + sums.previous[is_linked], is_linked)
    return forms.Form(shape, None, (own, before)).merged()


def _along(shape: Shape, axis: int | None) -> tuple[Shape, int]:
    return ((math.prod(shape),), 0) if axis is None else (shape, axis % len(shape))


def _lines(shape: Shape, axis: int, elements: Indices) -> tuple[Indices, Indices]:
    """Return the line along the axis that each element is in, and its place in that line."""
    stride = max(1, math.prod(shape[axis + 1 :]))
    outer, inner = np.divmod(elements, stride)
    outer, place = np.divmod(outer, max(1, shape[axis]))
    return outer * stride + inner, place


def _previous(*keys: Indices) -> Indices:
    """Link each element to the one before it, if their keys agree."""
    previous = np.arange(len(keys[0])) - 1
    previous[1:][np.any([np.diff(key) != 0 for key in keys], axis=0)] = FIRST
    return previous
