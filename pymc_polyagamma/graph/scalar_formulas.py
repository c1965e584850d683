"""PyTensor's scalar operations and reductions, as expressions that the machine can run."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant, Variable

from pymc_polyagamma.core.formulas import functions as f
from pymc_polyagamma.core.formulas import sums, tails
from pymc_polyagamma.core.formulas.expressions import Expression, apply, constant, equal, select
from pymc_polyagamma.graph import movement, traversal

_ROOT_2 = math.sqrt(2)


class NoFormulaError(Exception):
    """An operation has no formula. The message is its name."""


def _truth(x: Expression) -> Expression:
    return 1 - equal(x, 0)


def _minimum(x: Expression, y: Expression) -> Expression:
    return -f.maximum(-x, -y)


def _switch(test: Expression, x: Expression, y: Expression) -> Expression:
    """Choose first, where both branches are one function, as in a Bernoulli's log density."""
    if x.op == y.op == "negative" and x.operands[0].op == y.operands[0].op == "softplus":
        return -f.softplus(select(test, x.operands[0].operands[0], y.operands[0].operands[0]))
    return select(test, x, y)


def _is_written_zero(tensor: Variable) -> bool:
    """PyTensor's compiler drops whatever such a factor multiplies, even NaN."""
    while type(traversal.op_of(tensor)).__name__ == "DimShuffle":
        tensor = tensor.owner.inputs[0]
    return isinstance(tensor, Constant) and not np.any(tensor.data)


_FORMULAS: dict[str, Callable[..., Expression]] = {
    "Add": lambda *terms: sum(terms[1:], terms[0]),
    "Sub": operator.sub,
    "Mul": lambda *factors: functools.reduce(operator.mul, factors),
    "TrueDiv": f.quotient,
    "IntDiv": functools.partial(apply, "floor_divide"),
    "Reciprocal": lambda x: f.quotient(constant(1.0), x),
    "Neg": operator.neg,
    "Abs": abs,
    "Sign": lambda x: select(x > 0, 1.0, select(x < 0, -1.0, select(equal(x, 0), 0.0, math.nan))),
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
    "Log1mexp": f.log_complement,
    "Sigmoid": f.sigmoid,
    "Softplus": f.softplus,
    "XlogY0": lambda x, y: select(equal(x, 0), 0.0, x * f.log(y)),
    "Tanh": f.tanh,
    "Sinh": lambda x: (f.expm1(x) - f.expm1(-x)) / 2,
    "Cosh": lambda x: (f.exp(x) + f.exp(-x)) / 2,
    "Sin": f.sin,
    "Cos": f.cos,
    "Erf": f.erf,
    "Erfc": lambda x: 2 * f.normal_cdf(-(_ROOT_2 * x)),
    "Erfcx": f.erfcx,
    "GammaLn": f.log_gamma,
    "GammaIncC": tails.upper_gamma,
    "GammaInc": tails.lower_gamma,
    "BetaInc": tails.incomplete_beta,
    "LT": sums.less,
    "GT": lambda x, y: sums.less(y, x),
    "LE": sums.at_most,
    "GE": lambda x, y: sums.at_most(y, x),
    "EQ": equal,
    "NEQ": lambda x, y: 1 - equal(x, y),
    "IsNan": lambda x: 1 - equal(x, x),
    "IsInf": lambda x: equal(abs(x), math.inf),
    "Switch": _switch,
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
    name, dtype = type(traversal.scalar_op_of(tensor)).__name__, tensor.type.dtype
    if name == "Cast":
        [x], source = operands, tensor.owner.inputs[0].type.dtype
        if dtype == "bool" or dtype[0] == "f" or source[0] != "f":
            return _truth(x) if dtype == "bool" else x
        return select(x < 0, -f.floor(-x), f.floor(x))
    if name == "TrueDiv" and tensor.owner.inputs[0].type.dtype[0] != "f":
        return apply("divide", *operands)  # 49 times the reciprocal of 49 is not a whole number.
    if name == "Mul" and any(map(_is_written_zero, tensor.owner.inputs)):
        return constant(0.0, max(x.size for x in operands))
    formula = (_LOGICAL.get(name) if dtype == "bool" else None) or _FORMULAS.get(name)
    if formula is None or tensor.owner.nout != 1:
        raise NoFormulaError(name.lower())
    result = formula(*operands)
    return _truth(result) if dtype == "bool" and name == "Add" else result


def reduction_name(tensor: Variable) -> str | None:
    name = type(traversal.op_of(tensor)).__name__
    return name if name in _REDUCTIONS else None


def reduced_elements(op: Any, shape: movement.Shape) -> np.ndarray:
    """Number the operand's elements, with a row for each element of the result."""
    is_whole = op.axis is None or not shape
    axes = list(range(len(shape)) if is_whole else np.atleast_1d(op.axis).astype(int))
    length = math.prod(shape[axis] for axis in axes)
    numbers = np.moveaxis(movement.element_numbers(shape), axes, range(-len(axes), 0))
    return numbers.reshape(math.prod(numbers.shape[: len(shape) - len(axes)]), length)


def reduce(name: str, parts: Sequence[Expression]) -> Expression:
    parts = [_truth(x) for x in parts] if name in ("All", "Any") else parts
    return sums.total(parts) if name == "Sum" else functools.reduce(_REDUCTIONS[name], parts)
