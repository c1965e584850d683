"""The machine's functions and their derivatives, against mpmath, far into the tails."""

import mpmath as mp
import numpy as np
import pytest

from pymc_polyagamma.core.formulas import functions as f
from pymc_polyagamma.core.formulas.derivatives import gradient
from pymc_polyagamma.core.formulas.expressions import ELEMENTWISE, constant, select, variable
from pymc_polyagamma.core.formulas.program import Program, ProgramFunction

POSITIVE = np.append(np.geomspace(1e-12, 600, 60), [0.19, 0.21, 0.999, 1.0001, 7.99, 8.01])
BOTH = np.concatenate([-POSITIVE, [0.0], POSITIVE])
TAILS = np.linspace(-40, 40, 61)


def run(build, points):
    """Return a function's values and slopes."""
    x = variable("x", len(points))
    y = build(x)
    function = ProgramFunction(Program([x], [{0: y, len(points): gradient([(y, 1.0)], [x])[0]}]))
    function.inputs[:] = points
    function.run()
    return function.outputs.reshape(2, -1)


def sigmoid(x):
    return 1 / (1 + mp.exp(-x))


CASES = {
    "exp": (f.exp, mp.exp, BOTH),
    "expm1": (f.expm1, mp.expm1, BOTH),
    "log": (f.log, mp.log, np.append(POSITIVE, 1e300)),
    "log1p": (f.log1p, mp.log1p, np.append(POSITIVE, -POSITIVE[POSITIVE < 1])),
    "tanh": (f.tanh, mp.tanh, TAILS[TAILS != 0] / 8),
    "sigmoid": (f.sigmoid, sigmoid, BOTH),
    "log_gamma": (f.log_gamma, mp.loggamma, np.append(POSITIVE, 1e15)),
    "erfcx": (f.erfcx, lambda x: mp.exp(x * x) * mp.erfc(x), TAILS / 4),
    "erf": (f.erf, mp.erf, np.append(TAILS / 4, [1e-9, 0.24])),
    "cos": (f.cos, mp.cos, BOTH),
    "far erfcx": (f.erfcx, lambda x: erfcx(x), np.array([30, 99, 101, 1e9])),
    "cube": (lambda x: f.power(x, constant(-3.0)), lambda x: x**-3, POSITIVE),
    "power": (lambda x: f.power(x, constant(0.3)), lambda x: x**0.3, POSITIVE),
    "log(1 − sigmoid)": (lambda x: f.log(1 - f.sigmoid(x)), lambda x: mp.log(sigmoid(-x)), BOTH),
    "log probit": (lambda x: f.log(f.normal_cdf(x)), lambda x: mp.log(mp.ncdf(x)), TAILS),
    "log(1 − probit)": (
        lambda x: f.log1p(-(0.5 + 0.5 * (2 * f.normal_cdf(x) - 1))),
        lambda x: mp.log(mp.ncdf(-x)),
        TAILS,
    ),
    "log cloglog": (
        lambda x: f.log(1 - f.exp(-f.exp(x))),
        lambda x: mp.log(-mp.expm1(-mp.exp(x))),
        TAILS,
    ),
    "log(1 − cloglog)": (lambda x: f.log1p(-(1 - f.exp(-f.exp(x)))), lambda x: -mp.exp(x), TAILS),
    "ordered logit": (
        lambda x: f.log(f.sigmoid(x + 0.5) - f.sigmoid(x)),
        lambda x: mp.log(sigmoid(x + 0.5) - sigmoid(x)),
        TAILS,
    ),
    "ordered probit": (
        lambda x: f.log(f.normal_cdf(x + 0.5) - f.normal_cdf(x)),
        lambda x: mp.log(mp.ncdf(x + 0.5) - mp.ncdf(x)),
        TAILS,
    ),
    "mixture": (
        lambda x: f.log(0.3 * f.exp(30 * x) + f.exp(-30 * x)),
        lambda x: mp.log(0.3 * mp.exp(30 * x) + mp.exp(-30 * x)),
        TAILS,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_slopes_keep_their_digits(name):
    ours, exact, points = CASES[name]
    values, slopes = run(ours, points)
    with mp.workdps(420):
        at = list(map(mp.mpf, points))
        step = mp.mpf(10) ** -30
        expected = [float(exact(x)) for x in at]
        steps = [step * (abs(x) or 1) for x in at]
        rates = [
            float((exact(x + h) - exact(x - h)) / (2 * h)) for x, h in zip(at, steps, strict=True)
        ]
    floor = 2e-14 if name == "log_gamma" else 1e-300  # It crosses zero at 1 and 2.
    np.testing.assert_allclose(values, expected, rtol=2e-12, atol=floor)
    np.testing.assert_allclose(slopes, rates, rtol=1e-9, atol=1e-10 if floor > 1e-20 else floor)


def log_normal_cdf(x):
    return mp.log1p(-mp.ncdf(-x)) if x > 0 else mp.log(erfcx(-x / mp.sqrt(2)) / 2) - x * x / 2


def erfcx(x):
    return mp.hyperu(0.5, 0.5, x * x) / mp.sqrt(mp.pi) if x > 5 else mp.exp(x * x) * mp.erfc(x)


def normal_cdf(x):
    return mp.ncdf(max(-40, min(x, 40)))


def exp(x):
    return mp.exp(max(-800, min(x, 800)))


def mills(x):
    return mp.sqrt(2 / mp.pi) / erfcx(-min(x, 40) / mp.sqrt(2))


# Every scale, and each side of the places where a formula changes or a number runs out of range.
SEAMS = [0.2, 0.25, np.log(2), 1, 2, 3.75, 8, 26.6, 37.5, 38.4, 700, 708.4, 709.78, 744, 746]
SIZES = np.concatenate(
    [
        [5e-324, 1e-310, 1.7e308],
        np.geomspace(1e-300, 1e300, 41),
        np.geomspace(1e-17, 1e17, 70),
        np.outer(SEAMS, [0.99, 1 - 1e-9, 1 + 1e-9, 1.01]).ravel(),
    ]
)
LINE = np.concatenate([-SIZES, [0.0], SIZES])
NO_POLES = LINE[(LINE > 1e-308) | (LINE % 1 != 0) & (LINE < -1e-308)]
WHOLE_RANGES = {
    "exp": (exp, LINE),
    "expm1": (lambda x: mp.expm1(max(-800, min(x, 800))), LINE),
    "log": (mp.log, SIZES),
    "log1p": (mp.log1p, LINE[LINE > -1]),
    "sqrt": (mp.sqrt, SIZES),
    "floor": (mp.floor, LINE),
    "sin": (mp.sin, LINE),
    "cos": (mp.cos, LINE),
    "log_gamma": (lambda x: mp.loggamma(x).real, NO_POLES),
    "digamma": (mp.digamma, NO_POLES),
    "sigmoid": (lambda x: 1 / (1 + exp(-x)), LINE),
    "logit": (lambda x: mp.log(x / (1 - x)), SIZES[SIZES < 1]),
    "softplus": (lambda x: max(x, 0) + mp.log1p(exp(-abs(x))), LINE),
    "log1mexp": (lambda x: mp.log1p(-exp(x)) if x < -1 else mp.log(-mp.expm1(x)), -SIZES),
    "tanh": (lambda x: mp.tanh(max(-40, min(x, 40))), LINE),
    "erf": (lambda x: mp.erf(max(-40, min(x, 40))), LINE),
    "erfcx": (lambda x: erfcx(max(x, -40)), LINE),
    "normal_cdf": (normal_cdf, LINE),
    "log_normal_cdf": (lambda x: log_normal_cdf(min(x, 40)), LINE),
    "mills": (mills, LINE),
}


@pytest.mark.parametrize("name", WHOLE_RANGES)
@pytest.mark.bounds
def test_a_function_over_its_whole_range(name):
    exact, points = WHOLE_RANGES[name]
    with mp.workdps(30):
        expected = [float(exact(mp.mpf(x))) for x in points]
    # Where these two cross zero, only the absolute error is small.
    floor = 2e-14 if name in ("log_gamma", "digamma") else 1e-322
    # The normal's tails magnify the rounding of x by x², which is up to 1,500.
    tolerance = 3e-13 if name in ("erfcx", "normal_cdf", "log_normal_cdf", "mills") else 3e-14
    found = run(getattr(f, name), points)[0]
    is_same = np.isclose(found, expected, rtol=tolerance, atol=floor)
    assert is_same.all(), np.column_stack([points, found, expected])[~is_same].tolist()


def test_every_function_of_one_operand_is_tested():
    plain = {"abs", "negative", "beta_log_odds", "beta_odds_slope"}
    plain.add("log1p_unit")  # Only `softplus` uses it, and takes it over its whole range.
    of_machine = {name for name, own in ELEMENTWISE.items() if getattr(own, "nin", 0) == 1}
    assert (of_machine | set(f.NAMED)) - plain <= set(WHOLE_RANGES)


def test_the_logarithm_of_a_sum_of_exponentials_whatever_its_constant_term():
    for other in (-1e300, -1e18, -40.0, 0.0, 1e18):
        found = run(lambda x, other=other: f.log_add_exp(x, constant(other)), LINE)[0]
        np.testing.assert_allclose(found, np.logaddexp(LINE, other), rtol=1e-14, atol=1e-14)


def test_a_branch_that_is_not_taken_spoils_neither_the_value_nor_the_slope():
    found = run(lambda x: select(x > 0, f.sqrt(x), 3 * x), np.array([-2.0, 4.0]))
    assert found.tolist() == [[-6.0, 2.0], [3.0, 0.25]]
