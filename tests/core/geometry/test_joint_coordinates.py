import numpy as np

from pymc_polyagamma.core.compiled.runs import ACROSS, ELEMENTWISE, INNER
from pymc_polyagamma.core.families.base import GRADIENT, VALUE
from pymc_polyagamma.core.formulas.functions import exp
from pymc_polyagamma.core.record import System
from tests.core.joint import scale_prior
from tests.core.records import (
    NO_SCALES,
    FormulaFunction,
    binomial,
    dense,
    effects_of,
    normal,
    problem_of,
    start_chain,
    step_named,
    values_of,
)


def test_the_gradient_is_right_whatever_kind_of_run_a_parameter_multiplies():
    rng, own, ones = np.random.default_rng(0), np.arange(5), np.ones(5, int)
    entries = [
        (own, own, 0 * ones),
        (5 + own, own, ones),
        (10 + own, 2 * ones, 2 * ones),
        (15 * ones, own, 3 * ones),
        (16 + own, own, 1 + own),
        ([21, 22, 23], [4, 0, 3], [5, 5, 2]),
    ]
    effects = effects_of(*np.hstack(entries))
    theta = values_of(lambda t: [1, exp(t), scale_prior(t)], 5 + own, 5, FormulaFunction)
    rows = (binomial(dense(rng.normal(size=(30, 19)) / 4, 5), rng.integers(2, size=30)),)
    system = System(slice(0, 5), effects, rows, (normal(own),), theta, NO_SCALES, (), 5 + own, 5)
    chain = start_chain(problem_of({"beta": 5, "log": 5}, system))[1]
    joint = step_named(chain, "HMC").kernel.coordinates
    assert set(joint.theta_gradient.multipliers.kinds) == {ACROSS, ELEMENTWISE, INNER}
    assert joint.begin()
    start, gradient = joint.position.copy(), np.zeros(10)

    def level(position):
        joint.move_to(position)
        return joint.evaluate(VALUE | GRADIENT, gradient)

    slopes = [(level(start + step) - level(start - step)) / 2e-5 for step in 1e-5 * np.eye(10)]
    level(start)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-7)
