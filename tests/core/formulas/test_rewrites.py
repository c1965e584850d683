"""Random formulas, whatever they are rewritten to, against NumPy and differences."""

import operator

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from pymc_polyagamma.core.formulas import expressions as e
from pymc_polyagamma.core.formulas import functions as f
from pymc_polyagamma.core.formulas.sums import at_most, total
from tests.core.records import FormulaFunction

SIZE = 4
POINT = np.array([0.83, -1.37, 0.29, 1.91, -0.61, 0.47, 1.13, -2.03])
MATRIX, INDEX = np.sin(np.arange(SIZE * SIZE)).reshape(SIZE, SIZE), np.array([2, 0, 2, 3])

# Each operation on expressions, and on arrays. Some are the spellings that the rewrites look for.
UNARY = {
    "negative": (operator.neg,) * 2,
    "abs": (abs,) * 2,
    "complement": (lambda x: 1 - x,) * 2,
    "exp": (f.exp, np.exp),
    "expm1": (f.expm1, np.expm1),
    "log": (f.log, np.log),
    "log1p": (f.log1p, np.log1p),
    "log1mexp": (f.log1mexp, lambda x: np.log1p(-np.exp(x))),
    "sqrt": (f.sqrt, np.sqrt),
    "sigmoid": (f.sigmoid, special.expit),
    "softplus": (f.softplus, lambda x: np.logaddexp(0, x)),
    "normal_cdf": (f.normal_cdf, special.ndtr),
    "log_normal_cdf": (f.log_normal_cdf, special.log_ndtr),
    "tanh": (f.tanh, np.tanh),
    "take": (lambda x: e.take(x, INDEX), lambda x: x[INDEX]),
    "spread": (lambda x: e.spread(e.take(x, [1]), SIZE), lambda x: x[[1] * SIZE]),
    "scatter": (lambda x: e.scatter(x, INDEX, SIZE), lambda x: np.bincount(INDEX, x, SIZE)),
    "matrix": (lambda x: e.matrix_product(MATRIX, x), lambda x: MATRIX @ x),
    "odds": (lambda x: f.quotient(x, 1 + x), lambda x: x / (1 + x)),
    "inverse": (lambda x: f.quotient(e.constant(1.0), 1 + x), lambda x: 1 / (1 + x)),
}
BINARY = {
    **{name: (getattr(operator, name),) * 2 for name in ("add", "sub", "mul")},
    "quotient": (f.quotient, np.divide),
    "power": (f.power, np.power),
    "maximum": (f.maximum, np.maximum),
    "log_add_exp": (f.log_add_exp, np.logaddexp),
    "total": (lambda x, y: total([x, y, 1 - x]), lambda x, y: y + 1),
    "smaller": (lambda x, y: e.select(at_most(x, y), x, y), np.minimum),
    "join": (lambda x, y: e.take(e.join([x, y]), 2 * INDEX), lambda x, y: np.r_[x, y][2 * INDEX]),
}

leaves = st.sampled_from(["x", "y", "x", "y", "x", "y", -1.0, 0.0, 0.5, 1.0, 2.0, -2.5])
links = st.tuples(st.sampled_from(["exp", "sigmoid", "normal_cdf"]), leaves)
formulas = st.recursive(
    leaves | links,
    lambda inner: (
        st.tuples(st.sampled_from(list(UNARY)), inner)
        | st.tuples(st.sampled_from(list(BINARY)), inner, inner)
        | st.tuples(st.just("sub"), links, links)
    ),
    max_leaves=5,
)
logarithms = st.tuples(st.sampled_from(["log", "log1p"]), formulas)


def expression(formula, theta):
    if isinstance(formula, float):
        return e.constant(formula, SIZE)
    if isinstance(formula, str):
        return e.take(theta, np.arange(SIZE) + SIZE * (formula == "y"))
    return (UNARY | BINARY)[formula[0]][0](*(expression(x, theta) for x in formula[1:]))


def plain(formula, theta):
    """Return NaN wherever a step is not finite, or so large that digits could be lost."""
    if isinstance(formula, float):
        return np.full(SIZE, formula)
    if isinstance(formula, str):
        return theta[SIZE:] if formula == "y" else theta[:SIZE]
    operands = [plain(x, theta) for x in formula[1:]]
    result = (UNARY | BINARY)[formula[0]][1](*operands)
    is_tame = (abs(result) < 1e3) & ((abs(result) > 1e-4) | (formula[0] in ("mul", "scatter")))
    return np.where(is_tame & np.isfinite(operands).all(axis=0), result, np.nan)


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(formulas | logarithms)
def test_a_formula_has_numpy_s_value_and_its_slope(formula):
    step = 1e-6 * np.cos(np.arange(len(POINT)))
    with np.errstate(all="ignore"):
        down, expected, up = (plain(formula, POINT + k * step) for k in (-1, 0, 1))
    function = FormulaFunction(lambda theta: [expression(formula, theta)], len(POINT))
    is_known = np.isfinite(down + expected + up)
    np.testing.assert_allclose(function(POINT)[is_known], expected[is_known], rtol=1e-8, atol=1e-11)
    gradient = function.bind_gradient()
    gradient.inputs[:] = np.append(POINT, is_known)
    gradient.run()
    change = np.sum((up - down)[is_known]) / 2
    np.testing.assert_allclose(gradient.outputs @ step, change, rtol=1e-4, atol=1e-11)
