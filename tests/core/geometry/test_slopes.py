"""The slopes that are updated effect by effect, against the quadratic evaluated afresh."""

import numpy as np
import pytest

from pymc_polyagamma.core.geometry.pairing import ColumnSlopes, Slopes
from tests.core import joint
from tests.core.records import start_chain, step_named


@pytest.mark.parametrize(
    ("build", "kind"),
    [(joint.centred_local_scales, ColumnSlopes), (joint.few_centred_local_scales, Slopes)],
)
def test_slopes_follow_the_effects(build, kind):
    rng = np.random.default_rng(0)
    chain = start_chain(build(rng).problem)[1]
    elements = step_named(chain, "shrinkage").kernel.elements
    slopes, density = elements.slopes, elements.density
    assert type(slopes) is kind
    seen = np.delete(np.arange(len(density.coefficients)), 1)  # That column is all zeros.

    def exact_slopes():
        density.update_effects()
        over_effects, gradient = np.zeros(len(density.effects)), np.zeros(len(seen) + 1)
        slopes.likelihood.evaluate(density.effects, over_effects)
        density.effect_map.transpose(over_effects, density.values.numbers, gradient)
        return gradient[seen]

    step_named(chain, "omega").run(chain.transition.random, 0.0)
    slopes.start(density.effects)
    for j, distance in enumerate(rng.normal(size=len(seen))):
        before = exact_slopes()[j]
        density.coefficients[seen[j]] += distance
        slopes.slope(j)
        curvature = slopes.curvature
        slopes.shift(j, distance)
        expected = exact_slopes()
        np.testing.assert_allclose([slopes.slope(k) for k in range(len(seen))], expected)
        assert curvature == pytest.approx((before - expected[j]) / distance)
