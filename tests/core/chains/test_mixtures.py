"""Heavy-tailed rows, as a chain sees them, against their plain density."""

import numpy as np
import pytest

from pymc_polyagamma.core.families.base import GRADIENT, VALUE
from pymc_polyagamma.core.plain_density import log_density
from tests.core import joint
from tests.core.records import start_chain, step_named


@pytest.mark.parametrize("build", [joint.laplace_slopes, joint.student_groups])
def test_lp_has_the_hidden_precisions_integrated_out(build):
    problem = build(np.random.default_rng(0)).problem
    sampler, chain = start_chain(problem)
    draws, stats = np.empty((20, problem.size)), np.empty((20, len(chain.stat_names)))
    chain.run(draws, stats)
    expected = [log_density(problem.systems[0], draw) for draw in draws]
    np.testing.assert_allclose(stats[:, -1], expected, atol=1e-9)
    np.testing.assert_allclose(sampler.log_density_of()(draws), expected, atol=1e-9)


def test_the_gradient_of_the_values_passes_through_the_precisions():
    problem = joint.student_about_a_parameter(np.random.default_rng(0)).problem
    chain = start_chain(problem)[1]
    chain.draw(5)
    assert np.ptp(chain.state[problem.size :]) > 0
    coordinates = step_named(chain, "HMC").kernel.coordinates
    assert coordinates.begin()
    start = coordinates.position.copy()
    gradient = np.zeros(len(start))

    def level(position):
        coordinates.move_to(position)
        return coordinates.evaluate(VALUE | GRADIENT, gradient)

    slopes = [(level(start + x) - level(start - x)) / 2e-5 for x in 1e-5 * np.eye(len(start))]
    level(start)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-7)
