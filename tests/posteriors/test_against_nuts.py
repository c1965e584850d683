"""Each family of priors, taken whole, against a long run of NUTS that `run_nuts` stored."""

import numpy as np
import pymc as pm
import pytest

import pymc_polyagamma as pg
from tests.posteriors.agreement import QUIET, assert_agrees_with_nuts, fit

RNG = np.random.default_rng(0)
GROUP, OTHER = np.arange(48) % 6, np.arange(48) // 12
X = RNG.normal(size=48)
Y = RNG.binomial(8, 1 / (1 + np.exp(-np.array([1.5, 0.7, -0.5, -1.6, -0.2, 1.0])[GROUP] - X / 2)))
RING = np.roll(np.eye(6, dtype=int), 1, axis=1) + np.roll(np.eye(6, dtype=int), -1, axis=1)
WIDE = RNG.normal(size=(48, 10)) / 2
PLACES = np.linspace(0, 3, 6)[:, None]


def scale(name="sigma"):
    return pm.Gamma(name, 6, 6)


def nested_and_crossed():
    mean = pm.Normal("mean", 0.5, 1)
    region = pm.Normal("region", mean, scale("between"), shape=2)
    group = pm.Normal("group", region[np.arange(6) // 3], scale("within"))
    slopes = pm.HalfNormal("slope_sd", 1) * pm.Normal("z", shape=4)
    return group[GROUP] + slopes[OTHER] * X


def lkj():
    return pm.LKJCholeskyCov("chol", n=2, eta=3, sd_dist=pm.Gamma.dist(6, 6, shape=2))[0]


def correlated():
    effects = (lkj() @ pm.Normal("z", shape=(2, 6))).T
    return effects[GROUP, 0] + effects[GROUP, 1] * X


def correlated_centred():
    effects = pm.MvNormal("u", mu=pm.Normal("mean", shape=2), chol=lkj(), shape=(6, 2))
    return effects[GROUP, 0] + effects[GROUP, 1] * X


def zero_sum_and_random_walk():
    start = pm.Normal.dist(0.3, 1)
    walk = pm.GaussianRandomWalk("walk", mu=0.2, sigma=scale("step"), init_dist=start, steps=3)
    return pm.ZeroSumNormal("u", sigma=scale(), shape=6)[GROUP] + walk[OTHER]


def autoregressive():
    rho, start = pm.Uniform("rho", -1, 1, shape=1), pm.Normal.dist(0, 2)
    return pm.AR("u", rho=rho, sigma=scale(), init_dist=start, shape=6)[GROUP]


def icar():
    return pm.ICAR("u", W=RING, sigma=scale(), zero_sum_stdev=0.1)[GROUP]


def car():
    alpha = pm.Beta("alpha", 2, 2)
    return pm.CAR("u", mu=np.full(6, 0.2), W=RING, alpha=alpha, tau=scale())[GROUP]


def kernel():
    return scale("amplitude") ** 2 * pm.gp.cov.Matern32(1, ls=scale("length"))


def latent_gp():
    return pm.gp.Latent(cov_func=kernel()).prior("f", X=PLACES)[GROUP]


def centred_gp():
    return pm.gp.Latent(cov_func=kernel()).prior("f", X=PLACES, reparameterize=False)[GROUP]


def hsgp():
    return pm.gp.HSGP(m=[8], c=1.5, cov_func=kernel()).prior("f", X=PLACES)[GROUP]


def horseshoe():
    local = pm.HalfStudentT("local", 3, shape=10)
    return WIDE @ (pm.Normal("z", shape=10) * local * pm.HalfNormal("tau", 0.3))


def regularised_horseshoe():
    tau, local = pm.HalfStudentT("tau", 2, 0.2), pm.HalfCauchy("local", 1, shape=10)
    slab = pm.InverseGamma("slab", 3, 3)
    shrunk = local * pm.math.sqrt(slab / (slab + tau**2 * local**2))
    return WIDE @ (pm.Normal("z", shape=10) * tau * shrunk)


def ability_times_discrimination():
    ability = pm.Normal("ability", 0, scale(), shape=6)
    return pm.Normal("discrimination", 1, 0.25, shape=4)[OTHER] * ability[GROUP] - pm.Normal("b")


def positive_discriminations():
    item = np.arange(48) // 4
    difficulty = pm.Normal("difficulty", 0, 0.5, shape=12)[item]
    discrimination = pm.LogNormal("discrimination", 0, 0.4, shape=12)[item]
    return discrimination * (pm.Normal("ability", shape=6)[GROUP] - difficulty)


def long_sums():
    """A flat intercept beside fields whose sums are constrained."""
    ring = np.roll(np.eye(48, dtype=int), 1, axis=1)
    field = pm.ICAR("field", W=ring + ring.T, zero_sum_stdev=0.02)
    return pm.Flat("a") + 0.3 * field + pm.ZeroSumNormal("u", sigma=scale(), shape=48)


def laplace_slope():
    return (scale() * pm.Normal("z", shape=6))[GROUP] + pm.Laplace("b", 0, 1) * X


PREDICTORS = [
    nested_and_crossed,
    correlated,
    correlated_centred,
    zero_sum_and_random_walk,
    autoregressive,
    icar,
    car,
    latent_gp,
    centred_gp,
    hsgp,
    horseshoe,
    regularised_horseshoe,
    ability_times_discrimination,
    positive_discriminations,
    long_sums,
    laplace_slope,
]


def build(predictor):
    with pm.Model() as model:
        pm.Binomial("y", 8, logit_p=predictor(), observed=Y)
    return model


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_a_model_taken_whole_agrees_with_nuts(predictor):
    assert_agrees_with_nuts(fit(build(predictor), 4000), predictor.__name__)


def test_a_scale_left_to_nuts_gives_the_same_posterior():
    model = build(laplace_slope)
    step = pg.PolyaGammaGibbs([model["z"]], model=model)
    shared = pm.sample(4000, step=step, chains=1, tune=500, model=model, **QUIET)
    assert_agrees_with_nuts(shared, "laplace_slope")
