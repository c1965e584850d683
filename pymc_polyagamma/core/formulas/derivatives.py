"""Reverse-mode derivatives of expressions, as further expressions.

A zero adjoint propagates as zero, so a branch that is not taken may safely be NaN.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_polyagamma.core.formulas import expressions as e
from pymc_polyagamma.core.formulas import functions as f
from pymc_polyagamma.core.formulas.expressions import Expression, Operand, select, times
from pymc_polyagamma.core.formulas.tails import beta_log_odds, beta_odds_slope

_STEPWISE = ("less", "less_equal", "equal", "floor", "floor_divide")
_STEP = 1e-5

# The derivative of each function of one operand, given that operand and the result.
_SLOPES: dict[str, Callable[[Expression, Expression], Operand]] = {
    "negative": lambda x, y: -1.0,
    "abs": lambda x, y: select(x < 0, -1.0, 1.0),
    "sqrt": lambda x, y: select(y > 0, 0.5 / y, 0.0),  # A covariate of 0 would make ∞ into NaN.
    "exp": lambda x, y: y,
    "expm1": lambda x, y: f.exp(x),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: f.cos(x),
    "cos": lambda x, y: -f.sin(x),
    "log_gamma": lambda x, y: f.digamma(x),
    # Only curvatures need this, and they only shape proposals, so a difference will do.
    "digamma": lambda x, y: (f.digamma(1.0001 * x) - f.digamma(0.9999 * x)) / (0.0002 * x),
    "sigmoid": lambda x, y: y * f.sigmoid(-x),
    "softplus": lambda x, y: f.sigmoid(x),
    "log1mexp": lambda x, y: -1 / f.expm1(-x),
    "normal_cdf": lambda x, y: f.exp(-0.5 * x * x) / math.sqrt(2 * math.pi),
    "log_normal_cdf": lambda x, y: f.mills(x),
    "mills": lambda x, y: -times(y, x + y),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * f.exp(-(x * x)),
    # Far out, the closed form cancels. The other is the start of DLMF 7.9.1.
    "erfcx": lambda x, y: select(
        x < 100, 2 * x * y - 2 / math.sqrt(math.pi), -y / (x + 1 / (x + 1.5 / x))
    ),
}


def gradient(
    weighted: Sequence[tuple[Expression, Operand]], inputs: Sequence[Expression]
) -> list[Expression]:
    """Return the gradient of the sum of some outputs times their weights, over each input."""
    outputs = [output for output, _ in weighted]
    order = list(e.postorder(outputs, lambda x: () if x.op in _STEPWISE else x.operands))
    varying = set(inputs)
    for expression in order:
        if expression.op not in _STEPWISE and not varying.isdisjoint(expression.operands):
            varying.add(expression)
    totals: dict[Expression, Expression] = {}
    for output, weights in weighted:
        totals[output] = e.spread(totals.get(output, e.constant(0.0)) + weights, output.size)
    for expression in reversed(order):
        if expression not in varying or expression not in totals:
            continue
        for k, operand in enumerate(expression.operands):
            if operand in varying and not (expression.op == "select" and k == 0):
                share = _pull_back(expression, k, totals[expression])
                totals[operand] = totals.get(operand, e.constant(0.0)) + share
    return [totals.get(x, e.constant(0.0, x.size)) for x in inputs]


def _pull_back(result: Expression, k: int, weight: Expression) -> Expression:
    """Return the adjoint of operand k, given the adjoint `weight` of the result."""
    op, operands = result.op, result.operands
    if op in _SLOPES:
        return times(weight, _SLOPES[op](operands[0], result))
    if op in ("add", "subtract"):
        return -weight if op == "subtract" and k else weight
    if op in ("multiply", "times"):
        return times(weight, operands[1 - k])
    if op == "divide":
        inverse = 1 / operands[1]
        return times(weight, -(result * inverse) if k else inverse)
    if op == "select":
        return select(operands[0], *((weight, 0.0) if k == 1 else (0.0, weight)))
    if op in ("beta_log_odds", "beta_odds_slope"):
        return times(weight, _beta_slope(result, k))
    return _move_back(result, k, weight)


def _beta_slope(result: Expression, k: int) -> Expression:
    """Use finite differences for the shapes, which have no closed form. Only proposals use it."""
    a, b, logit = operands = result.operands
    if k < 2:
        up, down = (
            f.NAMED[result.op](*operands[:k], operands[k] * (1 + step), *operands[k + 1 :])
            for step in (_STEP, -_STEP)
        )
        return (up - down) / (2 * _STEP * operands[k])
    if result.op == "beta_log_odds":
        return beta_odds_slope(a, b, logit)
    by_height = a * f.sigmoid(-logit) - b * f.sigmoid(logit)
    return result * (by_height + result * f.tanh(beta_log_odds(a, b, logit) / 2))


def _move_back(result: Expression, k: int, weight: Expression) -> Expression:
    operand = result.operands[k]
    if result.op == "take":
        return e.scatter(weight, result.detail, operand.size)
    if result.op == "scatter":
        return e.take(weight, result.detail)
    if result.op == "matrix":
        return e.matrix_product(result.detail.T, weight)
    assert result.op == "join", result.op
    return e.take(weight, sum(x.size for x in result.operands[:k]) + np.arange(operand.size))
