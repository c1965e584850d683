"""`lp` and `diverging`, from both drivers."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy.special import log_expit
from scipy.stats import norm

from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.reading import detect
from pymc_polyagamma.reading.building import audit
from pymc_polyagamma.reading.priors.gaussian import total_log_density
from pymc_polyagamma.running import results
from pymc_polyagamma.running.replay import Outputs
from tests.running import models
from tests.running.models import TRANSFORMED, assert_lp_is_pymcs, natively, with_step

DRIVERS = pytest.mark.parametrize("run", [natively, with_step])


def counts():
    X, y = models.data()
    with pm.Model() as model:
        mu = pm.math.exp(X @ pm.Normal("beta", shape=2))
        pm.NegativeBinomial("y", mu=mu, alpha=pm.Exponential("alpha", 1), observed=3 * y)
    return model


def occupancy():
    X, y = models.data(40)
    with pm.Model() as model:
        present = pm.Bernoulli("present", logit_p=X @ pm.Normal("beta", shape=2), initval=1 + 0 * y)
        pm.Binomial("y", 3, present * pm.math.invlogit(pm.Normal("seen")), observed=2 * y)
    return model


def simulated_counts():
    with models.regression() as model:
        pm.Binomial("more", 5, logit_p=model["beta"])
    return model


def two_blocks():
    X, y = models.data()
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 1) * (X @ pm.Normal("beta", shape=2)), observed=y)
    return model


@DRIVERS
@pytest.mark.parametrize(
    "build", [models.labelled, models.hierarchical, counts, models.with_missing_outcomes, occupancy]
)
def test_lp_is_the_cores_number_and_a_constant(monkeypatch, run, build):
    monkeypatch.setattr(results, "Outputs", None)
    monkeypatch.setattr(results, "compiled_lp", None)
    model = build()
    idata = run(model, **TRANSFORMED)
    assert_lp_is_pymcs(model, idata)


@DRIVERS
@pytest.mark.parametrize("build", [simulated_counts, two_blocks])
def test_lp_where_the_cores_number_cannot_serve(run, build):
    model = build()
    assert_lp_is_pymcs(model, run(model))


MAPS = {
    "ICAR": lambda W, scale: pm.ICAR("u", W, scale),
    "CAR": lambda W, scale: pm.CAR("u", np.ones(len(W)), W, pm.Uniform("alpha"), scale),
    "CAR with a known alpha": lambda W, scale: pm.CAR("u", np.ones(len(W)), W, 0.75, scale),
}


def on_a_map(name, regions):
    line = np.eye(regions, k=1, dtype=int)
    with pm.Model() as model:
        field = MAPS[name](line + line.T, pm.LogNormal("scale", 0, 0.3))
        pm.Poisson("y", pm.math.exp(field), observed=np.arange(regions) % 3)
    return model


@pytest.mark.parametrize("name", MAPS)
def test_lp_of_a_map_is_pymcs_and_needs_no_dense_matrix(name):
    small, large = on_a_map(name, 6), on_a_map(name, 2000)
    idata = natively(small, **TRANSFORMED)
    last = {x: idata["posterior"][x.name].values[0, -1] for x in small.value_vars}
    assert idata["sample_stats"]["lp"][0, -1] == pytest.approx(evaluate(small.logp(), last))

    own = detect(large).audit
    tracemalloc.start()
    whole = evaluate(total_log_density(own.graph, own.factors), own.graph.dependence.point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(whole + own.constant)
    assert peak < 2000**2


def test_lp_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        model = models.regression()
        assert_lp_is_pymcs(model, natively(model), tolerance=1e-5)


@DRIVERS
def test_lp_at_saturated_logits_needs_no_compiling(monkeypatch, run):
    monkeypatch.setattr(pm.Model, "compile_logp", None)
    monkeypatch.setattr(Outputs, "_function", None)
    x = np.array([-90.0, -1.0, 1.0, 90.0])
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("beta", 2, 0.1) * x, observed=[0, 0, 1, 0])
    idata = run(model)
    beta = models.beta(idata)
    expected = norm.logpdf(beta, 2, 0.1) + log_expit(beta[..., None] * x * [-1, -1, 1, -1]).sum(-1)
    np.testing.assert_allclose(idata["sample_stats"]["lp"], expected, rtol=1e-7)


def test_a_gap_that_is_not_a_constant_is_noticed(monkeypatch):
    plain = audit.log_density
    monkeypatch.setattr(audit, "log_density", lambda *x: (1 + 1e-6) * plain(*x))
    model = models.regression()
    assert_lp_is_pymcs(model, natively(model))


@DRIVERS
@pytest.mark.parametrize("build", [models.regression, models.hierarchical])
def test_an_easy_model_has_no_divergences(run, build):
    diverging = run(build(), draws=500, tune=200)["sample_stats"]["diverging"]
    assert (diverging.dtype, diverging.shape, diverging.sum()) == (bool, (2, 500), 0)


@DRIVERS
def test_proposals_lost_to_floating_point_are_counted(run):
    group = np.arange(40) % 8
    with pm.Model() as model:  # The data allow any scale below 1, and the prior reaches 1e-50.
        u = pm.Normal("u", pm.Normal("a"), pm.LogNormal("sigma", -30, 30, initval=1.0), shape=8)
        pm.Bernoulli("y", logit_p=u[group], observed=np.arange(40) // 8 % 2)
    assert run(model, draws=300, tune=200)["sample_stats"]["diverging"].sum() > 0
