"""PyTensor's scalar operations and reductions, as expressions that the machine can run."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.formulas import functions as f
from pymc_polyagamma.core.formulas.expressions import (
    Expression,
    apply,
    constant,
    equal,
    select,
    times,
)
from pymc_polyagamma.core.formulas.sums import at_most, total
from pymc_polyagamma.graph.movement import Shape, element_numbers
from pymc_polyagamma.graph.traversal import op_of, scalar_op_of

_LONGEST_SERIES = 200
_ROOT_2 = math.sqrt(2)


class NoFormulaError(Exception):
    """An operation has no formula. It would have one if `operand` were a single known number."""

    def __init__(self, name: str, operand: Expression | None = None) -> None:
        super().__init__(name)
        self.name, self.operand = name, operand


def _truth(x: Expression) -> Expression:
    return 1 - equal(x, 0)


def _minimum(x: Expression, y: Expression) -> Expression:
    return -f.maximum(-x, -y)


def _series(name: str, count: Expression, ratio: Callable[[int], Expression]) -> Expression:
    """Return 1 + r₁ + r₁r₂ + ..., to a `count` of terms that must be a small whole number."""
    if count.number not in range(1, _LONGEST_SERIES + 1):
        raise NoFormulaError(name, count)
    result = constant(1.0)
    for j in range(int(count.number or 0) - 1, 0, -1):
        result = 1 + ratio(j) * result
    return result


def _upper_gamma(k: Expression, x: Expression) -> Expression:
    """A Poisson's distribution function (DLMF 8.4.10)."""
    return f.exp(f.log(_series("gammaincc", k, lambda j: x / j)) - x)


def _incomplete_beta(a: Expression, b: Expression, x: Expression) -> Expression:
    """A negative binomial's distribution function, as a finite sum."""
    if b.number is None and a.number is not None:
        return 1 - _incomplete_beta(b, a, 1 - x)
    return f.exp(a * f.log(x) + f.log(_series("betainc", b, lambda j: (a + (j - 1)) * (1 - x) / j)))


_FORMULAS: dict[str, Callable[..., Expression]] = {
    "Add": lambda *terms: sum(terms[1:], terms[0]),
    "Sub": operator.sub,
    "Mul": lambda *factors: functools.reduce(operator.mul, factors),
    "TrueDiv": f.quotient,
    "IntDiv": lambda x, y: f.floor(apply("divide", x, y)),
    "Reciprocal": lambda x: f.quotient(constant(1.0), x),
    "Neg": operator.neg,
    "Abs": abs,
    "Sign": lambda x: (x > 0) - (x < 0),
    "Identity": lambda x: x,
    "Sqr": lambda x: x * x,
    "Sqrt": f.sqrt,
    "Pow": f.power,
    "Floor": f.floor,
    "Ceil": lambda x: -f.floor(-x),
    "Exp": f.exp,
    "Exp2": lambda x: f.exp(math.log(2) * x),
    "Expm1": f.expm1,
    "Log": f.log,
    "Log2": lambda x: f.log(x) / math.log(2),
    "Log10": lambda x: f.log(x) / math.log(10),
    "Log1p": f.log1p,
    "Log1mexp": f.log1mexp,
    "Sigmoid": f.sigmoid,
    "Softplus": f.softplus,
    "XlogY0": lambda x, y: times(x, f.log(y)),
    "Tanh": f.tanh,
    "Sinh": lambda x: (f.expm1(x) - f.expm1(-x)) / 2,
    "Cosh": lambda x: (f.exp(x) + f.exp(-x)) / 2,
    "Sin": f.sin,
    "Cos": lambda x: f.sin(x + math.pi / 2),
    "Erf": lambda x: 2 * f.normal_cdf(_ROOT_2 * x) - 1,
    "Erfc": lambda x: 2 * f.normal_cdf(-(_ROOT_2 * x)),
    "Erfcx": f.erfcx,
    "GammaLn": f.log_gamma,
    "GammaIncC": _upper_gamma,
    "GammaInc": lambda k, x: 1 - _upper_gamma(k, x),
    "BetaInc": _incomplete_beta,
    "LT": operator.lt,
    "GT": operator.gt,
    "LE": at_most,
    "GE": lambda x, y: at_most(y, x),
    "EQ": equal,
    "NEQ": lambda x, y: 1 - equal(x, y),
    "IsNan": lambda x: 1 - equal(x, x),
    "IsInf": lambda x: equal(abs(x), math.inf),
    "Switch": select,
    "Clip": lambda x, low, high: select(x < low, low, select(x > high, high, x)),
    **dict.fromkeys(["Maximum", "ScalarMaximum"], f.maximum),
    **dict.fromkeys(["Minimum", "ScalarMinimum"], _minimum),
}
# On integers these would work bit by bit.
_LOGICAL: dict[str, Callable[..., Expression]] = {
    "AND": operator.mul,
    "OR": lambda x, y: select(x, 1.0, y) if y.number is None else select(y, 1.0, x),
    "Invert": lambda x: 1 - x,
}
_REDUCTIONS: dict[str, Callable[[Expression, Expression], Expression]] = {
    "Sum": operator.add,
    "Prod": operator.mul,
    "Max": f.maximum,
    "Min": _minimum,
    "LogSumExp": f.log_add_exp,
    "All": operator.mul,
    "Any": _LOGICAL["OR"],
}


def scalar_formula(tensor: Variable, operands: Sequence[Expression]) -> Expression:
    """Apply the elementwise operation behind `tensor`, or raise `NoFormulaError`."""
    name, dtype = type(scalar_op_of(tensor)).__name__, tensor.type.dtype
    if name == "Cast":
        [x], source = operands, tensor.owner.inputs[0].type.dtype
        if dtype == "bool" or dtype[0] == "f" or source[0] != "f":
            return _truth(x) if dtype == "bool" else x
        return select(x < 0, -f.floor(-x), f.floor(x))
    if name == "TrueDiv" and tensor.owner.inputs[0].type.dtype[0] != "f":
        return apply("divide", *operands)  # 49 times the reciprocal of 49 is not a whole number.
    formula = (_LOGICAL.get(name) if dtype == "bool" else None) or _FORMULAS.get(name)
    if formula is None or tensor.owner.nout != 1:
        raise NoFormulaError(name.lower())
    result = formula(*operands)
    return _truth(result) if dtype == "bool" and name == "Add" else result


def reduction_name(tensor: Variable) -> str | None:
    name = type(op_of(tensor)).__name__
    return name if name in _REDUCTIONS else None


def reduced_elements(op: Any, shape: Shape) -> np.ndarray:
    """Number the operand's elements, with a row for each element of the result."""
    is_whole = op.axis is None or not shape
    axes = list(range(len(shape)) if is_whole else np.atleast_1d(op.axis).astype(int))
    length = math.prod(shape[axis] for axis in axes)
    numbers = np.moveaxis(element_numbers(shape), axes, range(-len(axes), 0))
    return numbers.reshape(math.prod(numbers.shape[: len(shape) - len(axes)]), length)


def reduce(name: str, parts: Sequence[Expression]) -> Expression:
    parts = [_truth(x) for x in parts] if name in ("All", "Any") else parts
    return total(parts) if name == "Sum" else functools.reduce(_REDUCTIONS[name], parts)
