"""Other priors and links, indicators and latent states, against sums and integrals."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, log_expit, log_ndtr, logsumexp, softmax

from pymc_polyagamma import sample
from pymc_polyagamma.reading import detect
from tests.posteriors.agreement import (
    QUIET,
    assert_matches_quadrature,
    columns,
    effective_size,
    fit,
    fit_by_step,
    mean_and_error,
)
from tests.reading.oracle import unknown_count
from tests.running.models import UNCOMPILED

X = np.linspace(-1.5, 1.5, 8)
BITS = np.array([0, 1, 0, 0, 1, 1, 0, 1])
COUNTS = np.array([0, 2, 1, 0, 5, 3, 9, 4])
EXPOSURES = np.array([0, 2, 0.5, 0, 3, 1, 4, 1.5])
MILLIONS = np.random.default_rng(0).poisson(np.exp(15 + 0.3 * X))

both_drivers = pytest.mark.parametrize("driver", [fit, fit_by_step])

# A prior or a likelihood as PyMC has it, and its log density.
NORMAL = (lambda name: pm.Normal(name, 0.5, 3), stats.norm(0.5, 3).logpdf)
UNIFORM = (lambda name: pm.Uniform(name, -1, 2), stats.uniform(-1, 3).logpdf)
STUDENT = (lambda name: pm.StudentT(name, 3, mu=0.2, sigma=0.5), stats.t(3, 0.2, 0.5).logpdf)
LAPLACE = (lambda name: pm.Laplace(name, 0.2, 0.5), stats.laplace(0.2, 0.5).logpdf)
LOGIT = (
    lambda e: pm.Bernoulli("y", logit_p=e, observed=BITS),
    lambda e: log_expit((2 * BITS - 1) * e),
)
PROBIT = (
    lambda e: pm.Bernoulli("y", pm.math.invprobit(e), observed=BITS),
    lambda e: log_ndtr((2 * BITS - 1) * e),
)
POISSON = (
    lambda e: pm.Poisson("y", EXPOSURES * pm.math.exp(e), observed=COUNTS),
    lambda e: stats.poisson.logpmf(COUNTS, EXPOSURES * np.exp(e)),
)
LARGE_POISSON = (
    lambda e: pm.Poisson("y", pm.math.exp(e), observed=MILLIONS),
    lambda e: MILLIONS * e - np.exp(e),
)
NEGATIVE_BINOMIAL = (
    lambda e: pm.NegativeBinomial("y", mu=EXPOSURES * pm.math.exp(e), alpha=3, observed=COUNTS),
    lambda e: stats.nbinom.logpmf(COUNTS, 3, 3 / (3 + EXPOSURES * np.exp(e))),
)
# The intercept's prior, the slope's, and the likelihood.
REGRESSIONS = {
    "uniform priors": (UNIFORM, UNIFORM, LOGIT),
    "a Student-t slope": (NORMAL, STUDENT, LOGIT),
    "a Laplace slope": (NORMAL, LAPLACE, LOGIT),
    "probit": (NORMAL, NORMAL, PROBIT),
    "Poisson with zero exposures": (NORMAL, NORMAL, POISSON),
    "Poisson in the millions": (NORMAL, NORMAL, LARGE_POISSON),
    "negative binomial with zero exposures": (NORMAL, NORMAL, NEGATIVE_BINOMIAL),
}
BY_STEP = ["uniform priors", "Poisson with zero exposures"]


@pytest.mark.parametrize(
    ("name", "driver"), [*((x, fit) for x in REGRESSIONS), *((x, fit_by_step) for x in BY_STEP)]
)
def test_a_regression(name, driver):
    (intercept, slope, likelihood), (of_a, of_b, of_y) = zip(*REGRESSIONS[name], strict=True)
    with pm.Model() as model:
        likelihood(intercept("a") + slope("b") * X)

    def log_density(a, b):
        return of_a(a) + of_b(b) + of_y(a + b * X).sum(axis=-1, keepdims=True)

    values = columns(driver(model), ["a", "b"])
    assert_matches_quadrature(values, log_density, points=600)
    assert effective_size(values).min() > 0.1 * values[..., 0].size


def assert_means(values, expected):
    found, error = mean_and_error(1.0 * values)
    assert error.max() < 0.03, "the chains are too short to tell"
    assert np.max(abs(found - expected) / error) < 4.5


def over_subsets(x, y, trials, chance, rng):
    """Return the means of the indicators and the effects, each subset by importance sampling."""
    subsets = np.array(list(itertools.product([0, 1], repeat=x.shape[1])))
    noise = rng.normal(size=(1000, x.shape[1]))
    noise, logs, means = np.vstack([noise, -noise]), [], []
    for subset in subsets:
        own, mode = x * subset, np.zeros(len(subset))
        for _ in range(8):
            p = expit(own @ mode)
            precision = (own.T * trials * p * (1 - p)) @ own + np.eye(len(mode))
            mode += np.linalg.solve(precision, own.T @ (y - trials * p) - mode)
        root = np.linalg.cholesky(np.linalg.inv(precision))
        beta = mode + noise @ root.T
        logits = beta @ own.T
        ratios = logits @ y + trials * log_expit(-logits).sum(1) + (noise**2 - beta**2).sum(1) / 2
        prior = stats.bernoulli.logpmf(subset, chance).sum()
        logs.append(logsumexp(ratios) + np.log(root.diagonal()).sum() + prior)
        means.append(softmax(ratios) @ beta * subset)
    return softmax(logs) @ np.hstack([subsets, means])


@pytest.mark.parametrize(("size", "driver"), [(4, fit), (9, fit), (9, fit_by_step)])
def test_spike_and_slab(size, driver):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(20, size)) + rng.normal(size=(20, 1))) / 3
    y = rng.binomial(6, expit(x[:, 0] - 0.6 * x[:, 1]))
    with pm.Model() as model:
        effects = pm.Bernoulli("included", 0.3, shape=size) * pm.Normal("beta", shape=size)
        pm.Binomial("y", 6, logit_p=x @ effects, observed=y)
    [system] = detect(model).problem.systems
    assert (len(system.indicators), len(system.local_scales)) == {4: (4, 0), 9: (0, 1)}[size]
    idata = driver(model)
    included, beta = (columns(idata, [name]) for name in ("included", "beta"))
    assert included.dtype == np.int64
    assert_means(np.dstack([included, included * beta]), over_subsets(x, y, 6, 0.3, rng))


def test_a_certain_indicator_brings_no_warning(caplog):
    x = np.random.default_rng(0).normal(size=(20, 4))
    with pm.Model() as model:
        effects = pm.Bernoulli("included", 0.5, shape=4) * pm.Normal("beta", shape=4)
        pm.Binomial("y", 50, logit_p=x @ effects, observed=np.round(50 * expit(2 * x[:, 1])))
    assert fit(model)["posterior"]["included"].values[..., 1].all()
    assert "included" not in " ".join(x.message for x in caplog.records if x.levelname == "WARNING")


def test_a_stuck_indicator_is_reported(caplog):
    """No flip carries the coefficient from one narrow peak to the other."""
    with pm.Model() as model:
        included, beta = pm.Bernoulli("included", 0.5), pm.Normal("beta", 0, 3)
        pm.Bernoulli("y", logit_p=beta * (1 + included) / 100, observed=np.arange(100) % 2)
        pm.Potential("peaks", pt.switch(abs(beta - 1 + 3 * included) < 0.1, 0, -np.inf))
    sample(1000, chains=1, model=model, **QUIET)
    assert len(detect(model).problem.indicator_indices()) == 1
    assert "another mode, which the chains missed. There, " in caplog.text


def test_beside_another_step_an_indicator_that_never_changed_is_named(caplog):
    with pm.Model() as model:
        logit = pm.Bernoulli("included", 0.5) * pm.Normal("beta")
        pm.Binomial("y", 40 + unknown_count("extra", 3), logit_p=logit, observed=np.full(100, 35))
    sample(500, tune=200, chains=1, model=model, **QUIET | UNCOMPILED)
    assert "included never changed" in caplog.text


@both_drivers
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
@pytest.mark.parametrize("is_imputed", [False, True])
def test_occupancy_with_missing_visits(is_imputed, driver):
    n = np.nan
    visits = np.array(
        [[0, 0, 0], [1, 0, n], [0, n, n], [n, n, n], [1, 1, 0], [0, 0, n], [0, 1, 1], [0, 0, 0]]
    )
    is_made = ~np.isnan(visits)
    with pm.Model() as model:
        present = pm.Bernoulli("present", logit_p=pm.Normal("a", 0, 1.5) + X, shape=8)
        p = pm.math.sigmoid(pm.Normal("b", 0, 1.5))
        if is_imputed:
            pm.Bernoulli("y", present[:, None] * p, observed=visits)
        else:
            pm.Bernoulli("y", present[is_made.nonzero()[0]] * p, observed=visits[is_made])

    def either_state(a, b):
        found, missed = np.nansum(visits, axis=1), np.nansum(1 - visits, axis=1)
        there = log_expit(a + X) + found * log_expit(b) + missed * log_expit(-b)
        return there, np.logaddexp(there, np.where(found, -np.inf, log_expit(-a - X)))

    def log_density(a, b):
        return either_state(a, b)[1].sum(axis=-1, keepdims=True) - (a**2 + b**2) / 4.5

    idata = driver(model)
    assert_matches_quadrature(columns(idata, ["a", "b"]), log_density, points=201)
    a, b = (x.reshape(-1, 1) for x in np.meshgrid(*2 * [np.linspace(-8, 8, 201)]))
    weights, chances = softmax(log_density(a, b).ravel()), np.exp(np.subtract(*either_state(a, b)))
    states, is_sure = columns(idata, ["present"]), np.nansum(visits, axis=1) > 0
    assert states[..., is_sure].all()
    # The products with `a` show that each state belongs with its own draw of the parameters.
    states, chances = states[..., ~is_sure], chances[:, ~is_sure]
    products = np.dstack([states, states * columns(idata, ["a"])])
    assert_means(products, weights @ np.hstack([chances, chances * a]))
    if is_imputed:
        sites = (~is_made).nonzero()[0]
        assert np.all(columns(idata, ["y_unobserved"]) <= columns(idata, ["present"])[..., sites])


@pytest.mark.parametrize("is_centred", [False, True])
def test_the_scale_of_groups_that_are_each_all_0_or_all_1(is_centred):
    group = np.arange(200) % 8
    with pm.Model() as model:
        sd = pm.HalfCauchy("sd", 1)
        effects = pm.Normal("u", 0, sd, shape=8) if is_centred else sd * pm.Normal("z", shape=8)
        pm.Bernoulli("y", logit_p=pm.Normal("a") + effects[group], observed=group % 2)
    logged = np.log(columns(fit(model, 4000), ["sd"]))
    assert effective_size(logged).item() > 400

    # Each group's integral is over its logit, less the chance that the logit is positive.
    t, a, e = np.linspace(0, 25, 501), np.linspace(-6, 6, 61), np.arange(-20, 40, 0.1) + 0.05
    sd, a = np.exp(t)[:, None], a[None]
    rest = stats.norm.pdf(e, a[..., None], sd[..., None]) @ (expit(e) ** 25 - (e > 0)) * 0.1
    ones = stats.norm.cdf(a / sd) + rest
    weights = (ones * ones[:, ::-1]) ** 4 @ stats.norm.pdf(a[0]) / np.cosh(t)
    found, error = mean_and_error(logged)
    assert abs(found - weights @ t / weights.sum()) < 4.5 * error
