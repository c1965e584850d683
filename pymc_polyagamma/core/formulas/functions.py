"""Elementary and special functions of expressions, in forms that stay accurate in the tails.

As PyTensor's compiler does, they rewrite such spellings as log(1 − sigmoid(x)) and log(exp(x)).
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from pymc_polyagamma.core.formulas import expressions as e
from pymc_polyagamma.core.formulas.expressions import Expression, apply, constant, equal, select
from pymc_polyagamma.core.formulas.sums import CUMULATIVE, Sum

Unary = Callable[[Expression], Expression]

NAMED: dict[str, Callable[..., Expression]] = {}

_ALWAYS_POSITIVE = ("exp", "sigmoid", "softplus", "normal_cdf")
_MOST_MULTIPLICATIONS = 8
_MODEST = 50.0  # Adding such a number and taking it off again costs two digits at most.


def _before_repeating(function: Unary) -> Unary:
    """Apply a function before a `take`, which saves work and lets its rewrites see the operand."""

    @functools.wraps(function)
    def wrapped(x: Expression) -> Expression:
        if x.op == "take" and x.operands[0].size <= x.size:
            return e.take(function(x.operands[0]), x.detail)
        return function(x)

    return wrapped


def named(body: Callable[..., Expression]) -> Callable[..., Expression]:
    """Keep a function's name on its result, for the rewrites and the derivatives."""

    @functools.wraps(body)
    def function(*operands: Expression) -> Expression:
        result = body(*operands)
        if result.op == "constant":
            return result
        spread = [e.spread(x, result.size) for x in operands]
        return e.node(body.__name__, spread, result.size, result)

    NAMED[body.__name__] = function
    return function


def _named(body: Unary) -> Unary:
    return _before_repeating(named(body))


def _of_machine(op: str) -> Unary:
    return _before_repeating(functools.partial(apply, op))


expm1, sqrt, floor, sin, cos = map(_of_machine, ("expm1", "sqrt", "floor", "sin", "cos"))
log_gamma, digamma = map(_of_machine, ("log_gamma", "digamma"))


def is_positive(x: Expression) -> bool:
    """Tell whether the form of an expression shows it to be positive."""
    if x.op in ("multiply", "divide", "add", "take", "sqrt"):
        return all(x.op in _ALWAYS_POSITIVE or _is_positive_constant(x) for x in x.operands)
    return x.op in _ALWAYS_POSITIVE or _is_positive_constant(x)


def _is_positive_constant(x: Expression) -> bool:
    return x.op == "constant" and bool(np.all(x.detail > 0))


@_before_repeating
def exp(x: Expression) -> Expression:
    return normal_cdf(x.operands[0]) if x.op == "log_normal_cdf" else apply("exp", x)


@_before_repeating
def log(x: Expression) -> Expression:
    if x.op == "exp":
        return x.operands[0]
    if x.op in CUMULATIVE:
        return _log_cumulative(x.op, x.operands[0])
    if x.op in ("multiply", "divide") and any(map(is_positive, x.operands)):
        left, right = map(log, x.operands)
        return left + right if x.op == "multiply" else left - right
    return _log_of_sum(Sum.of((1.0, x)), x) or apply("log", x)


@_before_repeating
def log1p(x: Expression) -> Expression:
    return _log_of_sum(Sum.of((1.0, constant(1.0)), (1.0, x)), x) or apply("log1p", x)


@_before_repeating
def logit(x: Expression) -> Expression:
    return x.operands[0] if x.op == "sigmoid" else log(x) - log1p(-x)


def _log_cumulative(op: str, x: Expression) -> Expression:
    return -softplus(-x) if op == "sigmoid" else log_normal_cdf(x)


def _log_of_sum(parts: Sum, whole: Expression) -> Expression | None:
    """Return the logarithm in a numerically stable form, if the sum is of a kind that has one."""
    offset, terms = parts
    if not terms or not math.isfinite(offset) or (not offset and whole in terms):
        return None
    if pair := parts.difference():
        return _log_difference(pair[0].op, *(cdf.operands[0] for cdf in pair))
    if offset >= 0 and all(x.op == "exp" and m > 0 for x, m in terms.items()):
        logs = [x.operands[0] + math.log(m) for x, m in terms.items()]
        logs += [constant(math.log(offset))] if offset else []
        return functools.reduce(log_add_exp, logs)
    if not offset and sorted(terms.values()) == [-1, 1] and all(x.op == "exp" for x in terms):
        low, high = (x.operands[0] for x in sorted(terms, key=terms.__getitem__))
        return select(equal(low, -math.inf), high, high + log1mexp(low - high))
    (x, multiple), *others = terms.items()
    if not others and multiple > 0 and not offset:
        return math.log(multiple) + log(x)
    if not others and offset == multiple > 0 and x.op == "expm1":
        return math.log(offset) + x.operands[0]
    if not others and offset == -multiple > 0 and x.op in (*CUMULATIVE, "exp"):
        [y] = x.operands
        return math.log(offset) + (log1mexp(y) if x.op == "exp" else _log_cumulative(x.op, -y))
    return apply("log1p", Sum(0.0, terms).expression(whole.size)) if offset == 1 else None


def _log_difference(op: str, upper: Expression, lower: Expression) -> Expression:
    """Return log(F(upper) − F(lower))."""
    if op == "sigmoid":  # σ(a) − σ(b) = σ(a)·σ(−b)·(1 − exp(b − a)).
        gap = Sum.of((1.0, lower), (-1.0, upper)).expression(upper.size)
        return log1mexp(gap) - softplus(-upper) - softplus(lower)
    is_mirrored = lower > 0  # Φ is more accurate in its lower tail.
    high = log_normal_cdf(select(is_mirrored, -lower, upper))
    return high + log1mexp(log_normal_cdf(select(is_mirrored, -upper, lower)) - high)


def log_add_exp(x: Expression, y: Expression) -> Expression:
    if -math.inf in (x.number, y.number):
        return e.spread(y if x.number == -math.inf else x, max(x.size, y.size))
    if y.number is not None and abs(y.number) < _MODEST:
        return y + softplus(x - y)
    gap = x - y
    larger = select(gap < 0, y, x)
    # Between two equal infinities the gap is NaN.
    return select(equal(gap, gap), larger + softplus(-abs(gap)), x + y)


def quotient(x: Expression, y: Expression) -> Expression:
    """Divide, recognising 1/(1 + exp(z)), exp(z)/(1 + exp(z)) and exp(z)/exp(w)."""
    if y.op == "exp" and (x.op == "exp" or _is_positive_constant(x)):
        return exp(log(x) - log(y))
    offset, terms = Sum.of((1.0, y))
    for odds in terms if offset == 1 and list(terms.values()) == [1] else ():
        if odds.op == "exp" and (x is odds or x.number == 1):
            logit = odds.operands[0] if x is odds else -odds.operands[0]
            return e.spread(sigmoid(logit), max(x.size, y.size))
    return x / y


@_named
def sigmoid(x: Expression) -> Expression:
    odds = exp(-abs(x))
    return select(x > 0, 1.0, odds) / (1 + odds)


@_named
def softplus(x: Expression) -> Expression:
    return select(x > 0, x, 0.0) + apply("log1p_unit", exp(-abs(x)))


@_named
def log1mexp(x: Expression) -> Expression:
    """Return log(1 − exp(x)), switching forms at −log 2 (Mächler, 2012)."""
    return select(x < -math.log(2), apply("log1p", -exp(x)), apply("log", -expm1(x)))


def log_complement(x: Expression) -> Expression:
    """Return `log1mexp`, by way of the other tail if x is the log of a tail or of their ratio."""
    if other := _other_tail(x):
        return other
    offset, terms = Sum.of((1.0, x))
    if not offset and [abs(multiple) for multiple in terms.values()] == [1, 1]:
        for low, minus_high in itertools.permutations(m * y for y, m in terms.items()):
            if (above_low := _other_tail(low)) and (above_high := _other_tail(-minus_high)):
                # F(a) − F(b) = F(a)·(1 − F(b))·(1 − the ratio of their odds).
                return above_low + log1mexp(x + (above_high - above_low))
    return log1mexp(x)


def _other_tail(x: Expression) -> Expression | None:
    """Return log(1 − F), if x is log F in a form that holds it too."""
    if x.op == "constant":
        return log1mexp(x)
    if x.op == "negative" and x.operands[0].op == "softplus":
        return -softplus(-x.operands[0].operands[0])
    if x.op == "log_normal_cdf":
        return log_normal_cdf(-x.operands[0])
    if x.op == "log1mexp":
        return select(x.operands[0] <= 0, x.operands[0], math.nan)
    if x.op == "take" and (other := _other_tail(x.operands[0])):
        return e.take(other, x.detail)
    if x.op == "select" and any(y.op == "constant" for y in x.operands[1:]):
        chosen, other = map(_other_tail, x.operands[1:])
        return chosen and other and select(x.operands[0], chosen, other)
    return None


def narrowed(x: Expression, index: np.ndarray) -> Expression:
    """Return `take`, but compute only the elements that it picks."""
    found: dict[Expression, Expression] = {}
    for y in e.postorder([x], lambda y: y.operands * (y.op in e.ELEMENTWISE or y.op in NAMED)):
        if y.op in e.ELEMENTWISE or y.op in NAMED:
            function = NAMED.get(y.op, functools.partial(apply, y.op))
            found[y] = e.spread(function(*(found[z] for z in y.operands)), index.size)
        elif y.op == "matrix":
            found[y] = e.matrix_product(y.detail[index.ravel()], y.operands[0])
        else:
            found[y] = e.take(y, index)
    return found[x]


def tanh(x: Expression) -> Expression:
    decay = expm1(-2 * abs(x))
    return select(x > 0, -decay, decay) / (2 + decay)


def _normal_tail(x: Expression) -> tuple[Expression, Expression]:
    """Write Φ(−|x|) as a factor that varies slowly, times the exponential of −x²/2."""
    size = abs(x)
    return 0.5 * apply("erfcx", size * math.sqrt(0.5)), -0.5 * (size * size)


@_named
def normal_cdf(x: Expression) -> Expression:
    factor, exponent = _normal_tail(x)
    tail = factor * exp(exponent)
    return select(x < 0, tail, 1 - tail)


@_named
def erf(x: Expression) -> Expression:
    """Near 0 this is Maclaurin's series (DLMF 7.6.1)."""
    square, series = x * x, constant(0.0)
    for n in reversed(range(9)):
        series = 2 / (math.sqrt(math.pi) * math.factorial(n) * (2 * n + 1)) - square * series
    return select(square < 1 / 16, x * series, 2 * normal_cdf(math.sqrt(2) * x) - 1)


@_named
def log_normal_cdf(x: Expression) -> Expression:
    factor, exponent = _normal_tail(x)
    return select(x < 0, apply("log", factor) + exponent, apply("log1p", -(factor * exp(exponent))))


@_named
def mills(x: Expression) -> Expression:
    """Return φ(x)/Φ(x), the slope of `log_normal_cdf`."""
    factor, exponent = _normal_tail(x)
    height = exp(exponent)
    density = select(x < 0, 1.0, height) / math.sqrt(2 * math.pi)
    return density / select(x < 0, factor, 1 - factor * height)


@_named
def erfcx(x: Expression) -> Expression:
    mirrored = apply("erfcx", abs(x))
    return select(x < 0, 2 * exp(x * x) - mirrored, mirrored)


def maximum(x: Expression, y: Expression) -> Expression:
    if -math.inf in (x.number, y.number):
        return e.spread(y if x.number == -math.inf else x, max(x.size, y.size))
    return select(x < y, y, select(y <= x, x, math.nan))


def power(base: Expression, exponent: Expression) -> Expression:
    number, size = exponent.number, max(base.size, exponent.size)
    if number is not None and 2 * abs(number) in range(2 * _MOST_MULTIPLICATIONS + 1):
        result = sqrt(base) if number % 1 else constant(1.0, base.size)
        for _ in range(int(abs(number))):
            result *= base
        return e.spread(result if number >= 0 else quotient(constant(1.0), result), size)
    log_size = log(base) if is_positive(base) else log(abs(base))
    # Any power of 1 is 1, even an infinite one.
    is_bounded = abs(exponent) < math.inf
    exponent_used = select(is_bounded, exponent, select(equal(log_size, 0), 0.0, exponent))
    magnitude = exp(e.times(exponent_used, log_size))
    if is_positive(base):
        return magnitude
    parity = exponent - 2 * floor(0.5 * exponent)
    is_real = equal(parity, 0) + equal(base, -math.inf) + equal(abs(exponent), math.inf)
    sign = select(equal(parity, 1), -1.0, select(is_real, 1.0, math.nan))
    return magnitude * select(base < 0, sign, 1.0)
