"""Continuous outcomes against closed forms and quadrature, and the parts that stand alone."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_polyagamma as pg
from pymc_polyagamma.core.chains.sampler import lay_out
from pymc_polyagamma.core.plain_density import log_density
from pymc_polyagamma.reading import detect
from tests.posteriors.agreement import (
    QUIET,
    assert_matches_quadrature,
    columns,
    fit,
    fit_by_step,
    mean_and_error,
)
from tests.running.models import TRANSFORMED, assert_lp_is_pymcs, natively, with_step

RNG = np.random.default_rng(0)
X, TIMES = RNG.normal(size=12), RNG.gamma(3, 0.5, 12)
both_drivers = pytest.mark.parametrize("fit", [fit, fit_by_step])


@both_drivers
@pytest.mark.parametrize("centre", [0, 1e7])
def test_a_linear_model_has_its_normal_inverse_gamma_posterior(fit, centre):
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(40), rng.normal(size=(40, 2))])
    y = design @ [1, -2, 0.5] + rng.normal(size=40)
    with pm.Model() as model:
        sigma = pt.sqrt(pm.InverseGamma("variance", 3, 2))
        beta = pm.Normal("beta", [centre, 0, 0], sigma)
        pm.Normal("y", design @ beta, sigma, observed=y + centre)
    covariance = np.linalg.inv(design.T @ design + np.eye(3))
    mean = covariance @ design.T @ y
    variance = (2 + y @ (y - design @ mean) / 2) / (3 + 20 - 1)
    draws = columns(fit(model), ["variance", "beta"]) - [0, centre, 0, 0]
    found, error = mean_and_error(np.dstack([draws, (draws[..., 1:] - mean) ** 2]))
    expected = np.r_[variance, mean, variance * covariance.diagonal()]
    assert np.max(abs(found - expected) / error) < 4.5


@pytest.mark.parametrize("spreads", [1, 3])
def test_a_draw_reads_only_statistics_that_keep_the_density(spreads):
    rng, group = np.random.default_rng(2), np.arange(3000) % 30
    x, y = rng.normal(size=(2, 3000))
    with pm.Model() as model:
        u = pm.HalfNormal("tau") * pm.Normal("z", shape=(2, 30))[:, group]
        sigma = pm.HalfNormal("sigma", shape=spreads)[group % spreads] * rng.uniform(1, 2, 3000)
        pm.Normal("y", pm.Normal("a") + (pm.Normal("b") + u[1]) * x + u[0], sigma, observed=y)
    problem = detect(model).problem
    [layout], [system] = lay_out(problem), problem.systems
    assert not layout.system.likelihoods
    assert len(layout.prior.offset) < 200
    for state in rng.normal(size=(3, problem.size)):
        assert log_density(layout.system, state) == pytest.approx(log_density(system, state), 1e-10)


def censored(mu, s):
    law = stats.weibull_min(s, scale=np.exp(mu))
    return np.where(TIMES < 2, law.logpdf(TIMES), law.logsf(2))


FAMILIES = {
    "Student": (
        lambda mu, s: pm.StudentT("y", 3, mu=mu, sigma=s, observed=TIMES),
        lambda mu, s: stats.t.logpdf(TIMES, 3, mu, s),
    ),
    "a modelled sigma": (
        lambda mu, s: pm.Normal("y", 1.5, s * pt.exp(mu), observed=TIMES),
        lambda mu, s: stats.norm.logpdf(TIMES, 1.5, s * np.exp(mu)),
    ),
    "Gamma": (
        lambda mu, s: pm.Gamma("y", s, s * pt.exp(-mu), observed=TIMES),
        lambda mu, s: stats.gamma.logpdf(TIMES, s, scale=np.exp(mu) / s),
    ),
    "log-normal": (
        lambda mu, s: pm.LogNormal("y", mu, s, observed=TIMES),
        lambda mu, s: stats.lognorm.logpdf(TIMES, s, scale=np.exp(mu)),
    ),
    "Beta": (
        lambda mu, s: pm.Beta("y", s * pt.exp(mu), s, observed=TIMES / (1 + TIMES)),
        lambda mu, s: stats.beta.logpdf(TIMES / (1 + TIMES), s * np.exp(mu), s),
    ),
    "censored Weibull": (
        lambda mu, s: pm.Censored(
            "y", pm.Weibull.dist(s, pt.exp(mu)), None, 2, observed=TIMES.clip(max=2)
        ),
        censored,
    ),
    "truncated Normal": (
        lambda mu, s: pm.TruncatedNormal("y", mu, s, lower=0, observed=TIMES),
        lambda mu, s: stats.truncnorm.logpdf(TIMES, -mu / s, np.inf, mu, s),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_other_families_agree_with_quadrature(name):
    write, density = FAMILIES[name]
    with pm.Model() as model:
        write(pm.Normal("b") * X, pt.exp(pm.Normal("s", 0, 0.5)))

    def exact(b, s):
        return density(b * X, np.exp(s)).sum(-1, keepdims=True) - b * b / 2 - 2 * s * s

    assert_matches_quadrature(columns(fit(model), ["b", "s"]), exact)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::RuntimeWarning")
@both_drivers
def test_what_reaches_no_data_is_drawn_from_its_prior_given_each_draw(fit):
    with pm.Model() as model:
        a, tau = pm.Normal("a"), pm.HalfNormal("tau")
        u = pm.Normal("u", a, tau, shape=3)
        pm.Bernoulli("y", logit_p=u[np.arange(12) % 3], observed=X > 0)
        pm.Poisson("events", pt.exp(pm.Normal("new", a, tau).clip(-9, 9)))
        pm.Gamma("wait", 2, tau)
        pm.Normal("w", pm.Normal("unrelated"), observed=[1, 2, np.nan])
    names = ["a", "tau", "new", "wait", "events", "unrelated", "w_unobserved"]
    a, tau, new, wait, events, unrelated, hole = np.moveaxis(columns(fit(model), names), -1, 0)
    rate = np.exp(new.clip(-9, 9))
    standard = [(new - a) / tau, (wait * tau - 2) / 2**0.5, hole - unrelated]
    standard += [(unrelated - 1) * 3**0.5]
    gaps = [*standard, *(x * x - 1 for x in standard), (events == 0) - np.exp(-rate)]
    found, error = mean_and_error(np.dstack(gaps))
    assert np.max(abs(found) / error) < 4.5
    for run in (natively, with_step):
        assert_lp_is_pymcs(model, run(model, **TRANSFORMED))


def test_a_variable_whose_transform_cuts_its_support_is_not_drawn_from_its_prior():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), observed=X)
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
    found, error = mean_and_error(columns(fit(model), ["pair"]))
    assert np.max(abs(found - np.array([-1, 1]) / np.sqrt(np.pi)) / error) < 4.5


def marginal_process():
    x, kernel = np.linspace(0, 9, 40)[:, None], pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, np.sin(x[:, 0]), sigma=0.3)


def recursion():
    rate = pm.Beta("rate", 2, 2)
    path = pytensor.scan(
        lambda x, k: x * k, outputs_info=pt.ones(()), non_sequences=rate, n_steps=12
    )
    pm.Normal("y", path[0], observed=TIMES)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("write", [marginal_process, recursion])
def test_a_likelihood_that_is_not_row_wise_is_refused(write):
    with pm.Model():
        write()
        with pytest.raises(pg.NotConjugateError, match=r"(?s)'y', which is not row-wise.*NUTS"):
            pg.sample()


@pytest.mark.parametrize("seed", range(4))
def test_a_plateau_beyond_a_cliff_gets_its_share(seed):
    y, t = np.full(30, 0.2), np.linspace(-2, 2, 40_001)
    with pm.Model() as model:
        own = pm.Uniform("t", -2, 2)
        pm.StudentT("y", 30, mu=pt.switch(own > 0.5, pt.log(own), -0.35), sigma=1, observed=y)
    mean = np.where(t > 0.5, np.log(t.clip(0.5)), -0.35)
    weights = np.exp(30 * stats.t.logpdf(0.2, 30, mean))
    idata = pg.sample(2000, model=model, **QUIET | {"random_seed": seed})
    found, error = mean_and_error(1.0 * (columns(idata, ["t"]) < 0.5))
    assert error < 0.008
    assert abs(found - weights[t < 0.5].sum() / weights.sum()) < 4.5 * error


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_variable_without_data_needs_no_valid_start():
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Normal("y", a, observed=[5.0] * 30)
        pm.HalfNormal("spread", a)
    a, spread = np.dsplit(columns(fit(model), ["a", "spread"]), 2)
    found, error = mean_and_error((spread / a) ** 2)
    assert abs(found - 1) < 4.5 * error
