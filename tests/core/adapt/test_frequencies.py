import numpy as np
import pytest

from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.adapt.tuner import Forecast
from pymc_polyagamma.core.steps import Step
from tests.core import joint
from tests.core.records import start_chain, step_named


@pytest.mark.parametrize(
    ("given_omega", "without", "cost", "moved", "expected"),
    [
        (0.1, 0.1, 5e5, (0, 1), ((1, 0), 1)),  # A dear step that adds little is dropped.
        (0.95, 0.1, 1e5, (0, 1), ((1, 1), 8)),  # A slow ω is made rare, and never dropped.
        (0.3, 0.1, 1e3, (0,), ((1, 1), 1)),  # It stays if it alone reaches some element.
    ],
)
def test_steps_are_taken_as_often_as_they_pay(given_omega, without, cost, moved, expected):
    chain = start_chain(joint.bernoulli(np.random.default_rng(0)).problem)[1]
    kernel, both = step_named(chain, "coefficients").kernel, np.arange(2)
    steps = [Step("a", kernel, both, (0, 1e5), ["ω0"]), Step("b", kernel, both, (0, cost))]
    steps[1].is_optional = True
    reach = np.array([[True, True], np.isin([0, 1], moved)])
    correlations = np.where(reach, [[given_omega], [without]], 1.0)
    assert Forecast(steps, reach, correlations, 1e4, Settings()).best([1, 8])[:2] == expected
