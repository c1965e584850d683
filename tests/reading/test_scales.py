import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_polyagamma.core.chains.recipe import LocalPlan
from pymc_polyagamma.core.record import NO_OWNER
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect
from tests.reading.oracle import (
    GROUPS,
    N,
    X,
    bernoulli,
    build,
    check,
    counts,
    group,
    names,
    normal,
    x,
)

WIDE = np.random.default_rng(3).normal(size=(N, 40)) / 10
item = np.arange(N) // GROUPS


def multilevel():
    sigma = pm.HalfNormal("sigma", pm.Exponential("top", 1))
    bernoulli(X @ normal() + sigma * pm.Normal("z", shape=GROUPS)[group])


def local(shape=40):
    return pm.HalfCauchy("tau", 1) * pm.HalfCauchy("lam", 1, shape=shape)


def regularised():
    tau, lam = pm.HalfStudentT("tau", 2, 0.1), pm.HalfStudentT("lam", 5, 1, shape=40)
    slab = pm.InverseGamma("slab", 2, 8)
    return pm.Normal("z", shape=40) * tau * lam * pt.sqrt(slab / (slab + tau**2 * lam**2))


def mixture():
    lam = pm.InverseGamma("lam", 0.5, 1 / pm.InverseGamma("nu", 0.5, 1, shape=40))
    return pm.Normal("b", 0, pt.sqrt(lam * pm.HalfNormal("tau")))


HORSESHOES = {
    "centred": lambda: pm.Normal("b", 0, local()),
    "non-centred": lambda: pm.Normal("z", shape=40) * local(),
    "regularised": regularised,
    "inverse-gamma mixture": mixture,
}
ENTANGLED = {
    "normalised": lambda: pm.Normal("b", 0, (lam := local()) / lam.sum()),
    "neighbours": lambda: pm.Normal("b", 0, (lam := local()) + lam[::-1]),
    "one coefficient for all": lambda: pm.Normal("z") * local(),
    "correlated prior": lambda: pm.MvNormal("z", 0, np.eye(40) + 0.5) * local(),
    "untransformed": lambda: pm.Normal(
        "b", 0, pm.Gamma("lam", 9, 1, shape=40, default_transform=None)
    ),
}


@pytest.mark.parametrize(
    "spelling",
    [
        lambda sigma, z: sigma * z[group],
        lambda sigma, z: (sigma * z)[group],
        lambda sigma, z: pt.alloc(sigma, GROUPS)[group] * z[group],
        lambda sigma, z: z[group] / pt.sqrt(pt.alloc(sigma, N)),
        lambda sigma, z: (x * sigma) * z[group] * sigma,
        lambda sigma, z: pt.dot(np.eye(GROUPS)[group] * sigma, z),
    ],
)
def test_a_scaled_effect_makes_one_effect_for_each_coefficient(spelling):
    model = build(lambda: bernoulli(spelling(pm.HalfNormal("sigma"), normal("z", GROUPS))))
    system = check(model).problem.systems[0]
    assert (system.effects.size, system.values.size) == (2 * GROUPS, 3)


def test_scales_and_their_hyperpriors_are_updated():
    found = check(build(multilevel))
    assert names(found.problem, found.problem.systems[0].scales) == {"sigma", "top"}


def test_scales_can_be_left_to_another_step():
    model = build(multilevel)
    system = check(model, left=["sigma", "top"], vars=[model["z"], model["b"]]).problem.systems[0]
    assert (len(system.scales), system.values.log_terms) == (0, 0)
    check(model, left=["top", "b"], vars=[model["z"], model.rvs_to_values[model["sigma"]]])
    with pytest.raises(NotConjugateError, match=r"'top' also feeds .*'sigma'"):
        detect(model, [model["z"], model["top"]])


def test_a_scale_that_feeds_something_else_is_left_by_the_published_sampler():
    model = build(multilevel)
    with model:
        pm.Poisson("other", model["sigma"], observed=counts)
    assert "Poisson" in check(model, left=["sigma", "top"], needs_omega=True).left["sigma"]
    check(model)


def test_variables_that_do_not_shape_the_block_move_beside_it():
    def write():
        eta = X @ pm.Laplace("robust", 0, 1, shape=3) + pm.StudentT("a", 4)
        bernoulli(eta + normal(shape=()) * x * pm.Bernoulli("include", 0.7))
        pm.Normal("unrelated")

    check(build(write), left=["robust", "a", "include"], needs_omega=True)
    assert "no data" in check(build(write)).roles["unrelated"]


def test_a_branch_that_is_not_taken_may_be_nan():
    def write():
        b, power = normal(), pm.Uniform("power", -3, 1)
        bernoulli(pt.switch(power > 0, pt.sqrt(power) * (X @ b), b[0] * x))

    check(build(write))


def test_a_discrete_variable_may_choose_between_coefficients():
    def write():
        b = normal()
        eta = pt.switch(pm.DiscreteUniform("change", 0, N) > np.arange(N), b[0], b[1] * x)
        member = pm.Categorical("member", np.ones(3) / 3, shape=GROUPS, initval=[2, 0, 1, 2])
        bernoulli(eta + b[member][group] + normal("c", (3, 2))[member[group], 1])

    check(build(write))


def test_imputed_covariates_are_a_second_block():
    def write():
        design = pm.Normal("X", 0, 1, observed=np.ma.masked_greater(X, 1))
        bernoulli(design @ normal())

    assert len(check(build(write)).problem.systems) == 2


def test_a_partly_observed_multivariate_covariate_is_left():
    """Its density is joint with the observed part's, so we cannot update it as a scale."""

    def write():
        design = pm.MvNormal("X", 0, np.eye(3) + 0.5, observed=np.ma.masked_greater(X, 1))
        bernoulli(design @ normal())

    check(build(write), left=["X_unobserved"])


def test_ability_times_discrimination_is_two_blocks_that_share_a_scale():
    def write():
        sigma = pm.HalfNormal("sigma")
        slope = pm.Normal("slope", pm.Normal("mean", 1, 1), sigma, shape=3)
        ability = pm.Normal("ability", 0, sigma, shape=GROUPS)
        bernoulli(slope[item] * (ability[group] - normal("difficulty")[item]))

    problem = check(build(write)).problem
    blocks = [names(problem, system.coefficients) for system in problem.systems]
    assert blocks == [{"slope", "mean"}, {"ability", "difficulty"}]
    assert [names(problem, system.scales) for system in problem.systems] == [{"sigma"}] * 2


@pytest.mark.parametrize("spelling", HORSESHOES)
def test_a_horseshoes_local_scales_move_one_value_each(spelling):
    problem = check(build(lambda: bernoulli(WIDE @ HORSESHOES[spelling]()))).problem
    [system] = problem.systems
    assert len(system.scales) <= 2
    assert system.local_scales
    state = np.random.default_rng(0).normal(size=problem.size)
    for scales in system.local_scales:
        moved = state.copy()
        moved[scales.indices[7]] += 1
        changed = system.values_at(moved) != system.values_at(state)
        assert set(scales.owner[changed]) == {7}
        assert scales.owner[0] == NO_OWNER


@pytest.mark.parametrize("spelling", ENTANGLED)
def test_long_vectors_that_do_not_separate_move_by_gradients(spelling):
    model = build(lambda: bernoulli(WIDE @ ENTANGLED[spelling]()))
    assert "jointly" in check(model, left=["lam"], needs_omega=True).left["lam"]
    assert "gradients" in check(model).roles["lam"]


def checked_scale():
    sigma = pm.Gamma("sigma", pm.Normal("shape", 4, 1), 1, default_transform=None)
    bernoulli(pm.Data("X", X) @ pm.Normal("b", 0, sigma, shape=3))


def dispersed():
    alpha = pm.Gamma("alpha", 2, 1, default_transform=None)
    mean = pt.exp(WIDE @ HORSESHOES["non-centred"]())
    pm.NegativeBinomial("y", mu=mean, alpha=alpha, observed=counts)


def process():
    kernel = pm.gp.cov.ExpQuad(3, 1.0) * pm.Normal("variance", 2, 1)
    bernoulli(pm.gp.Latent(cov_func=kernel).prior("f", X))


@pytest.mark.parametrize("write", [checked_scale, dispersed, process])
def test_the_compiled_values_equal_the_plain_ones(write):
    values = pickle.loads(pickle.dumps(detect(build(write)).problem)).systems[0].values
    compiled = values.function.bind()
    compiled.inputs[:] = inputs = np.random.default_rng(0).uniform(0.5, 1.5, len(values.inputs))
    assert compiled.run()
    np.testing.assert_allclose(compiled.outputs, values.function(inputs), rtol=1e-9, atol=1e-12)
    for invalid in (-1.0, np.nan):
        compiled.inputs[0] = inputs[0] = invalid
        assert not compiled.run()
        assert not np.isfinite(values.function(inputs)).all()


UNPAIRED = {
    "one scale for two coefficients": lambda: pm.Normal("b", 0, pt.repeat(local(20), 2)),
    "two in one product": lambda: pm.Normal("z", shape=40) * pt.repeat(local(20), 2),
    "a fixed mean": lambda: pm.Normal("b", 0.5, local()),
    "a Gaussian mean": lambda: pm.Normal("b", pm.Normal("mu"), local()),
    "a prior below": lambda: pm.Normal("c", pm.Normal("b", 0, local())),
}


@pytest.mark.parametrize("spelling", HORSESHOES | UNPAIRED)
def test_a_coefficient_is_integrated_out_only_if_a_scale_has_it_alone(spelling):
    model = build(lambda: bernoulli(WIDE @ (HORSESHOES | UNPAIRED)[spelling]()))
    [system] = detect(model).problem.systems
    layout = SystemLayout(system, np.zeros(system.size, int))
    plan = LocalPlan(layout, boost=True)
    assert len(plan.shrunk) == (spelling in HORSESHOES)
