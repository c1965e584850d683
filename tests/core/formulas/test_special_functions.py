"""The machine's functions and their derivatives, against mpmath, far into the tails."""

import mpmath as mp
import numpy as np
import pytest

from pymc_polyagamma.core.formulas import functions as f
from pymc_polyagamma.core.formulas.callables import ProgramFunction
from pymc_polyagamma.core.formulas.derivatives import gradient
from pymc_polyagamma.core.formulas.expressions import constant, select, variable
from pymc_polyagamma.core.formulas.program import Program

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


def test_the_ends_of_each_domain():
    points = np.array([0.0, -1.0, np.inf, np.nan, 5e-324, -800.0, 800.0, -2.5])
    with np.errstate(all="ignore"):
        for ours, plain in ((f.log, np.log), (f.exp, np.exp), (f.log1p, np.log1p)):
            np.testing.assert_allclose(run(ours, points)[0], plain(points), rtol=1e-14)
    assert run(f.log_gamma, points)[0][[0, 7]] == pytest.approx(
        [np.inf, float(mp.log(-mp.gamma(-2.5)))]
    )


def test_a_branch_that_is_not_taken_spoils_neither_the_value_nor_the_slope():
    found = run(lambda x: select(x > 0, f.sqrt(x), 3 * x), np.array([-2.0, 4.0]))
    assert found.tolist() == [[-6.0, 2.0], [3.0, 0.25]]
