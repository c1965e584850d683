"""Interval arithmetic: bounds on a scalar expression, for many boxes at once."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_polyagamma.core.formulas import expressions, functions

Enclosure = tuple[np.ndarray, np.ndarray]

_MONOTONE = (
    *("negative", "sqrt", "exp", "expm1", "log", "log1p", "sigmoid", "softplus", "log1mexp"),
    *("normal_cdf", "log_normal_cdf", "mills", "erf", "erfcx"),
)


def enclose(
    outputs: Sequence[expressions.Expression], box: Mapping[expressions.Expression, Enclosure]
) -> list[Enclosure]:
    """Return each output's least and greatest value, or NaN where it may not be smooth in the box.

    An input that is held fixed has one array as both of its ends.
    """
    found = dict(box)
    with np.errstate(all="ignore"):
        for x in expressions.postorder(outputs, lambda x: x.operands):
            if x not in found:
                found[x] = _step(x, [found[each] for each in x.operands])
    return [found[x] for x in outputs]


def _at(x: expressions.Expression, operands: Sequence[np.ndarray]) -> np.ndarray:
    if expressions.computed(x) is not x:  # A named function's body may bypass its operands.
        inputs = {
            expressions.variable(("operand", k)): numbers for k, numbers in enumerate(operands)
        }
        return expressions.elementwise(functions.NAMED[x.op](*inputs), inputs)
    return expressions.ELEMENTWISE[x.op](*operands) * 1.0 if operands else x.detail


def _step(x: expressions.Expression, operands: Sequence[Enclosure]) -> Enclosure:
    if all(low is high for low, high in operands):
        value = _at(x, [low for low, _ in operands])
        return value, value
    if x.op in _MONOTONE:
        return _hull([_at(x, [end]) for end in operands[0]])
    if x.op == "select":
        test, chosen, other = operands
        low, high = (np.where(test[0] != 0, *ends) for ends in zip(chosen, other, strict=True))
        return _unless(test[0] != test[1], (low, high))
    if x.op in ("abs", "floor"):
        low, high = operands[0]
        ends = _hull([_at(x, [low]), _at(x, [high])])
        return _unless(low * high <= 0 if x.op == "abs" else ends[0] != ends[1], ends)
    if len(operands) == 2:
        return _binary(x, *operands)
    return _unless(True, operands[0])


def _binary(x: expressions.Expression, left: Enclosure, right: Enclosure) -> Enclosure:
    """Each of these operations has its extremes at the corners, or else gets NaN."""
    sides = (side[:1] if side[0] is side[1] else side for side in (left, right))
    ends = _hull([_at(x, [a, b]) for a, b in itertools.product(*sides)])
    if x.op == "floor_divide":
        return _unless((right[0] * right[1] <= 0) | (ends[0] != ends[1]), ends)
    if x.op == "divide":
        return _unless(right[0] * right[1] <= 0, ends)
    if x.op in ("less", "less_equal", "equal"):
        return _unless(~((left[1] < right[0]) | (right[1] < left[0])), ends)
    return ends


def _hull(values: Sequence[np.ndarray]) -> Enclosure:
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _unless(is_not_smooth: np.ndarray | bool, ends: Enclosure) -> Enclosure:
    return np.where(is_not_smooth, np.nan, ends[0]), np.where(is_not_smooth, np.nan, ends[1])
