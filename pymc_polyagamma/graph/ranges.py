"""Prove from its form what range a tensor stays in, wherever the value variables are.

One range covers all the elements. Overflow and underflow are left aside, so an exponential is
positive and finite. So is NaN in the data, which is refused if any of it reaches a row.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable, equal_computations
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Switch
from scipy.sparse import issparse

from pymc_polyagamma.graph import interval
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import scalar_function
from pymc_polyagamma.graph.interval import POSITIVE, REAL, SMALLEST, Interval, hull
from pymc_polyagamma.graph.movement import data_inputs, is_increment
from pymc_polyagamma.graph.steady import unpadded
from pymc_polyagamma.graph.traversal import core_op_of, inputs_of, op_of, postorder, scalar_op_of

_TRUE, _FALSE, _EITHER = Interval(1.0, 1.0), Interval(0.0, 0.0), Interval(0.0, 1.0)


def range_of(tensor: Variable, dependence: Dependence) -> Interval:
    def operands(x: Variable) -> Sequence[Variable]:
        return () if dependence.is_constant(x) else data_inputs(x, dependence) or inputs_of(x)

    known = dependence.ranges
    with np.errstate(all="ignore"):
        for x in postorder([tensor], operands, known=known):
            known[x] = _step(x, [known[y] for y in operands(x)], dependence)
    return known[tensor]


def always_holds(condition: Variable, dependence: Dependence) -> bool:
    return range_of(condition, dependence) == _TRUE


def _step(x: Variable, operands: list[Interval], dependence: Dependence) -> Interval:
    if dependence.is_constant(x):
        return _of_numbers(dependence.number(x))
    if x.owner is None:
        return REAL
    if data_inputs(x, dependence):
        is_switch, test = isinstance(scalar_op_of(x), Switch), inputs_of(x)[0]
        return _switch(range_of(test, dependence), *operands) if is_switch else hull(*operands)
    if isinstance(op_of(x), CheckAndRaise):
        holds = all(each == _TRUE for each in operands[1:])
        return operands[0] if holds else replace(operands[0], low=-math.inf)
    if is_increment(x):
        return hull(operands[0], operands[0] + operands[1].summed())
    op = scalar_op_of(x) or core_op_of(x)
    name, dtype = type(op).__name__, getattr(x.type, "dtype", "")
    if dtype == "bool":
        return _TRUTHS[name](*operands) if name in _TRUTHS else _EITHER
    found = _special_form(x, name, dependence) or _by_name(name, op, operands)
    if dtype.startswith("float"):
        return found
    return Interval(np.floor(found.low), np.ceil(found.high)) if found.is_finite else REAL


def _of_numbers(numbers: Any) -> Interval:
    array = np.append(numbers.data, 0) if issparse(numbers) else np.asarray(numbers)
    if array.dtype.kind not in "biuf" or not array.size:
        return _TRUE
    low, high = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
    return Interval(low, high) if low <= high else REAL


def _by_name(name: str, op: Any, operands: list[Interval]) -> Interval:
    if name in _MONOTONE:
        return operands[0].mapped(scalar_function(op), *_MONOTONE[name])
    if name in _OPERATIONS:
        return _OPERATIONS[name](*operands)
    if name == "CumOp":
        return operands[0].summed() if op.mode == "add" else _product(operands[0])
    if name in _POSITIVE_TO and all(x.low >= 0 for x in operands) and operands[-1].low > 0:
        return _of_finite(_POSITIVE_TO[name])(*operands)
    # A factorisation that fails gives NaN, but so it does for PyMC.
    return _of_finite(REAL)(*operands) if "linalg" in type(op).__module__ else interval.ANYTHING


def _special_form(x: Variable, name: str, dependence: Dependence) -> Interval | None:
    """Bound x·x, a/(a + b) and the lengths of a matrix's rows, whose parts vary together."""
    first, last = inputs_of(x)[0], inputs_of(x)[-1]
    own = range_of(first, dependence)
    if name == "Mul" and len(inputs_of(x)) == 2 and first is last:
        return abs(own) * abs(own)
    if name == "TrueDiv" and type(scalar_op_of(last)).__name__ == "Add":
        terms = [range_of(y, dependence) for y in inputs_of(last)]
        is_part = any(equal_computations([unpadded(y)], [unpadded(first)]) for y in inputs_of(last))
        if is_part and all(y.is_finite and y.low > 0 for y in terms):
            return interval.CHANCE
    if name == "Sqrt" and own.is_finite and type(op_of(first)).__name__ == "ExtractDiag":
        square = inputs_of(first)[0]
        if type(core_op_of(square)).__name__ == "Dot" and not op_of(first).offset:
            root, other = inputs_of(square)
            return POSITIVE if equal_computations([other], [root.mT]) else None
    return None


def _of_finite(result: Interval) -> Callable[..., Interval]:
    def bound(*operands: Interval) -> Interval:
        whole = hull(*operands)
        known = replace(result, may_be_nan=whole.may_be_nan)
        return known if whole.is_bounded else interval.ANYTHING

    return bound


def _product(x: Interval) -> Interval:
    return _of_finite(
        POSITIVE if x.low > 0 else Interval(0.0, interval.LARGEST) if x.low == 0 else REAL
    )(x)


def _power(base: Interval, exponent: Interval) -> Interval:
    if exponent.low == exponent.high and exponent.low % 1 == 0:
        if exponent.low < 0:
            return _power(base, -exponent).reciprocal()
        signed = base if exponent.low % 2 else abs(base)
        raised = signed.mapped(lambda x: x**exponent.low, _LINE, REAL)
        return replace(raised, low=max(raised.low, SMALLEST)) if base.low > 0 else raised
    if base.low < 0:  # A whole exponent would give it a power of either sign.
        size = _power(abs(base), exponent).high
        return Interval(-size, size, True)
    result = (base.mapped(np.log, _HALF_LINE, REAL) * exponent).mapped(np.exp, _LINE, POSITIVE)
    if exponent.is_finite and exponent.low > 0:  # Then a base of zero does no harm.
        return replace(result, may_be_nan=base.may_be_nan)
    return result


def _maximum(x: Interval, y: Interval) -> Interval:
    return Interval(max(x.low, y.low), max(x.high, y.high), x.may_be_nan or y.may_be_nan)


def _minimum(x: Interval, y: Interval) -> Interval:
    return -_maximum(-x, -y)


def _clip(x: Interval, low: Interval, high: Interval) -> Interval:
    inside = _minimum(_maximum(x, low), high)
    return inside if low.high <= high.low else hull(inside, low)


def _switch(test: Interval, chosen: Interval, other: Interval) -> Interval:
    return chosen if test == _TRUE else other if test == _FALSE else hull(chosen, other)


def _softmax(x: Interval) -> Interval:
    return Interval(SMALLEST if x.is_bounded else 0.0, 1.0, not x.is_finite)


def _less(x: Interval, y: Interval) -> Interval:
    return _at_most(x, y) if x.high < y.low else _EITHER


def _at_most(x: Interval, y: Interval) -> Interval:
    return _TRUE if x.high <= y.low and not hull(x, y).may_be_nan else _EITHER


def _swapped(compare: Callable[..., Interval]) -> Callable[..., Interval]:
    return lambda x, y: compare(y, x)


def _equal(x: Interval, y: Interval) -> Interval:
    return _FALSE if x.high < y.low or y.high < x.low else _EITHER


def _all(*operands: Interval) -> Interval:
    return _TRUE if set(operands) == {_TRUE} else _EITHER


def _first(x: Interval, *indices: Interval) -> Interval:
    return x


_TRUTHS: dict[str, Callable[..., Interval]] = {
    "LT": _less,
    "LE": _at_most,
    "GT": _swapped(_less),
    "GE": _swapped(_at_most),
    "EQ": _equal,
    "AND": lambda *operands: _FALSE if _FALSE in operands else _all(*operands),
    "All": _all,
    "ScalarFromTensor": _all,
}

_LINE, _HALF_LINE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (-1.0, 1.0)
# The domain of each function, and where finite numbers go.
_MONOTONE = {
    **dict.fromkeys(["Exp", "Exp2", "Softplus", "Erfcx"], (_LINE, POSITIVE)),
    "Sigmoid": (_LINE, interval.CHANCE),
    **dict.fromkeys(["Expm1", "Sinh", "Tanh", "ArcTan", "ArcSinh", "Erf", "Erfc"], (_LINE, REAL)),
    **dict.fromkeys(["Sign", "Floor", "Ceil", "Trunc"], (_LINE, REAL)),
    **dict.fromkeys(["Log", "Log2", "Log10", "Sqrt"], (_HALF_LINE, REAL)),
    **dict.fromkeys(["ArcSin", "ArcCos", "ArcTanh", "Erfinv"], (_UNIT, REAL)),
    "Erfcinv": ((0.0, 2.0), REAL),
    "Log1p": ((-1.0, math.inf), REAL),
    "Log1mexp": ((-math.inf, 0.0), REAL),
}
# What these make of positive numbers.
_POSITIVE_TO = {
    **dict.fromkeys(["GammaLn", "Psi"], REAL),
    **dict.fromkeys(["Gamma", "I0", "I1", "Iv", "Ive"], POSITIVE),
    **dict.fromkeys(["BetaInc", "GammaInc", "GammaIncC"], _EITHER),
}
_OPERATIONS: dict[str, Callable[..., Interval]] = {
    "Add": lambda *terms: functools.reduce(Interval.__add__, terms),
    "Sub": lambda x, y: x + -y,
    "Neg": Interval.__neg__,
    "Mul": lambda *factors: functools.reduce(Interval.__mul__, factors),
    "TrueDiv": lambda x, y: x * y.reciprocal(),
    "Reciprocal": Interval.reciprocal,
    "Abs": abs,
    "Sqr": lambda x: abs(x) * abs(x),
    "Pow": _power,
    "Clip": _clip,
    "Switch": _switch,
    "Sum": Interval.summed,
    "Prod": _product,
    "Softmax": _softmax,
    **dict.fromkeys(["Dot", "StructuredDot"], lambda x, y: (x * y).summed()),
    **dict.fromkeys(["Maximum", "ScalarMaximum"], _maximum),
    **dict.fromkeys(["Minimum", "ScalarMinimum"], _minimum),
    **dict.fromkeys(["Sin", "Cos"], _of_finite(Interval(*_UNIT))),
    "Cosh": _of_finite(POSITIVE),
    **dict.fromkeys(["Tan", "ArcTan2", "LogSumExp", "LogSoftmax"], _of_finite(REAL)),
    **dict.fromkeys(["RoundHalfToEven", "RoundHalfAwayFromZero"], _of_finite(REAL)),
    **dict.fromkeys(["Cast", "Max", "Min", "SortOp", "TensorFromScalar"], _first),
    **dict.fromkeys(["AdvancedSubtensor", "AdvancedSubtensor1", "Subtensor"], _first),
}
