import numpy as np
import pytest

from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.steps import check_order
from tests.core import joint
from tests.core.records import start_chain


def steps_of(build, **options):
    chain = start_chain(build(np.random.default_rng(0)).problem, **options)[1]
    return {step.name: step for step in chain.transition.steps}


def test_the_plain_recipe_is_the_published_sampler():
    assert list(steps_of(joint.bernoulli, boost=False)) == ["omega", "coefficients"]
    assert list(steps_of(joint.bernoulli)) == ["omega", "coefficients", "HMC"]


@pytest.mark.parametrize(
    ("order", "stale"),
    [
        (["precisions", "coefficients", "omega"], "ω0"),
        (["precisions", "omega", "HMC", "coefficients"], "ω0"),
        (["precisions", "groups", "HMC"], "τ"),
        (["precisions", "scales without precisions", "scales"], "τ"),
    ],
)
def test_an_order_that_would_break_exactness_is_an_error(order, stale):
    steps = steps_of(joint.student_groups)
    check_order(list(steps.values()))
    with pytest.raises(ValueError, match=f"needs a fresh {stale}"):
        check_order([steps[name] for name in order])


def test_a_draw_that_others_need_cannot_be_rare_or_left_out():
    steps = steps_of(joint.bernoulli)
    steps["omega"].frequency = 1 / 2
    with pytest.raises(ValueError, match="must always run"):
        check_order(list(steps.values()))
    with pytest.raises(ValueError, match="'coefficients' needs a fresh"):
        steps_of(joint.bernoulli, settings=Settings(omitted=frozenset({"omega"})))
