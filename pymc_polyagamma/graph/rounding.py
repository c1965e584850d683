"""How far floating point can be trusted with a graph at one point."""

import math
from collections.abc import Mapping

import numpy as np
import pytensor
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_polyagamma.graph import frozen, traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate

_TRIALS, _ULPS = 4, 50
# These make no rounding error, so a result of exactly 0 or 1 is what the model means.
_EXACT = {
    *("Abs", "Cast", "Ceil", "Clip", "Floor", "Identity", "IntDiv", "Maximum", "Minimum", "Neg"),
    *("RoundHalfToEven", "ScalarMaximum", "ScalarMinimum", "Second", "Sign", "Switch", "Trunc"),
}
_LIMITS = (0.0, 1.0, 2.0, math.inf)  # Of exp, sigmoid, erfc and the like.
_ENDLESS = ("local_elemwise_alloc",)  # In PyTensor 2, on a `repeat` that is reshaped.


def rounding_error(output: Variable, point: Mapping[Variable, np.ndarray], dtype: str) -> float:
    """Estimate a scalar's error at a generic point. It is infinite if a step overflows.

    The graph is evaluated again with noise in the last digits of each step, which is Monte Carlo
    arithmetic (Parker, 1997).
    """
    varying = dict.fromkeys(point)
    for x in traversal.postorder([output], known=point):
        varying |= {x: None} if any(y in varying for y in traversal.inputs_of(x)) else {}
    steps, precision = [x for x in varying if _rounds(x)], np.finfo(dtype)
    rng, errors = np.random.default_rng(0), []
    try:
        tensors = list(traversal.postorder([output]))
        plain = dict(zip(tensors, evaluate(tensors, point), strict=True))
        if any(_saturates(x, plain, varying, float(precision.max)) for x in steps):
            return math.inf
        for _ in range(_TRIALS):
            noisy = dict(point)
            for x in steps:  # Towards zero, so that a probability stays below 1.
                value = evaluate(x, noisy)
                noisy[x] = value * (1 - _ULPS * float(precision.eps) * rng.random(value.shape))
            result = float(evaluate(output, noisy))
            is_same = np.array_equal(result, plain[output], equal_nan=True)
            errors.append(0.0 if is_same else abs(result - float(plain[output])))
    except frozen.INVALID:
        return math.inf
    return max(errors) if np.isfinite(errors).all() else math.inf


def stabilised(density: Variable, dependence: Dependence) -> Variable:
    """Rewrite a graph as compiling would, into forms such as softplus that keep their digits."""
    [copy], passes = dependence.with_plain_shapes([density]), ("canonicalize", "stabilize")
    with pytensor.config.change_flags(cxx=""):  # PyTensor then folds constants with NumPy.
        return rewrite_graph(copy, (*passes, "specialize"), exclude=_ENDLESS, clone=False)


def _rounds(x: Variable) -> bool:
    if not getattr(x.type, "dtype", "").startswith("float"):
        return False
    if traversal.scalar_op_of(x) is None:
        return type(traversal.op_of(x)).__name__ == "Softmax"
    return type(traversal.scalar_op_of(x)).__name__ not in _EXACT


def _saturates(
    x: Variable, numbers: Mapping[Variable, np.ndarray], varying: Mapping, largest: float
) -> bool:
    """Tell whether a step took ordinary operands to one of its limits, or nearly out of range."""
    size = abs(numbers[x])
    is_lost = np.isin(size, _LIMITS) | (size > largest**0.5) | (size < largest**-0.5)
    for operand in traversal.inputs_of(x):
        special = _LIMITS if operand in varying else (0.0, math.inf)
        is_lost = is_lost & ~np.isin(abs(1.0 * numbers[operand]), special)
    return bool(is_lost.any())
