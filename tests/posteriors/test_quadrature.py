"""Each likelihood, and the awkward data sets, against densities written out with SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, log_expit, log_softmax

from tests.posteriors.agreement import (
    assert_matches_quadrature,
    columns,
    effective_size,
    fit,
    mean_and_error,
)

X = np.linspace(-1.5, 1.5, 8)
BITS = np.array([0, 1, 0, 0, 1, 1, 0, 1])
COUNTS = np.array([0, 2, 1, 0, 5, 3, 9, 4])
TRIALS = np.array([0, 3, 1, 40, 7, 3, 12, 5])
LARGE = np.array([9000, 21000, 15000, 30000, 26000, 61000, 48000, 90000])


def total(terms):
    return terms.sum(-1, keepdims=True)


def binomial(y, n):
    return lambda eta: y * log_expit(eta) + (n - y) * log_expit(-eta)


def negative_binomial(y, alpha):
    return lambda eta: stats.nbinom.logpmf(y, alpha, expit(np.log(alpha) - eta))


# The PyMC likelihood of a linear predictor, its log density, and the prior's standard deviation.
ONE_LOGIT = {
    "bernoulli": (lambda e: pm.Bernoulli("y", logit_p=e, observed=BITS), binomial(BITS, 1), 2),
    "all zero": (lambda e: pm.Bernoulli("y", logit_p=e, observed=0 * BITS), binomial(0, 1), 2),
    "separated": (lambda e: pm.Bernoulli("y", logit_p=e, observed=X > 0), binomial(X > 0, 1), 30),
    "binomial": (
        lambda e: pm.Binomial("y", TRIALS, logit_p=e, observed=COUNTS),
        binomial(COUNTS, TRIALS),
        2,
    ),
    "few events in millions": (
        lambda e: pm.Binomial("y", 3_000_000, logit_p=e, observed=BITS),
        binomial(BITS, 3e6),
        10,
    ),
    "negative binomial": (
        lambda e: pm.NegativeBinomial("y", mu=2.5 * pm.math.exp(e), alpha=5, observed=COUNTS),
        lambda eta: negative_binomial(COUNTS, 5)(eta + np.log(2.5)),
        2,
    ),
    "negative binomial by p": (
        lambda e: pm.NegativeBinomial("y", p=pm.math.sigmoid(e), n=1.7, observed=COUNTS),
        lambda eta: stats.nbinom.logpmf(COUNTS, 1.7, expit(eta)),
        2,
    ),
    "nearly Poisson": (
        lambda e: pm.NegativeBinomial("y", mu=pm.math.exp(e), alpha=1e6, observed=COUNTS),
        negative_binomial(COUNTS, 1e6),
        2,
    ),
    "geometric": (
        lambda e: pm.Geometric("y", p=pm.math.sigmoid(e), observed=COUNTS + 1),
        lambda eta: stats.geom.logpmf(COUNTS + 1, expit(eta)),
        2,
    ),
    "beside a Normal": (
        lambda e: (
            pm.Bernoulli("y", logit_p=e, observed=BITS),
            pm.Normal("w", 2 * e, 3, observed=COUNTS),
        ),
        lambda eta: binomial(BITS, 1)(eta) + stats.norm.logpdf(COUNTS, 2 * eta, 3),
        2,
    ),
    "missing outcomes": (
        lambda e: pm.Bernoulli("y", logit_p=e, observed=np.where(X < 1, BITS, np.nan)),
        lambda eta: binomial(BITS, 1)(eta) * (X < 1),
        2,
    ),
}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
@pytest.mark.parametrize("name", ONE_LOGIT)
def test_one_logit_a_row(name):
    likelihood, log_likelihood, sd = ONE_LOGIT[name]
    with pm.Model() as model:
        likelihood(pm.Normal("a", 0.5, sd) + pm.Normal("b", -0.3, sd) * X)

    def log_density(a, b):
        prior = stats.norm.logpdf(a, 0.5, sd) + stats.norm.logpdf(b, -0.3, sd)
        return prior + total(log_likelihood(a + b * X))

    values = columns(fit(model), ["a", "b"])
    assert_matches_quadrature(values, log_density, points=301)
    assert effective_size(values).min() > 0.2 * values[..., 0].size


@pytest.mark.parametrize(
    ("counts", "log_alpha"),
    [(COUNTS, 1.0), (LARGE, 1.0), (np.array([3, 4, 5, 4, 3, 5, 4, 4]), 9.0)],
)
def test_unknown_dispersion(counts, log_alpha):
    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("a", 0, 10) + 0.4 * X)
        alpha = pm.LogNormal("alpha", log_alpha, 1.5)
        pm.NegativeBinomial("y", mu=mean, alpha=alpha, observed=counts)

    def log_density(a, logged):
        prior = stats.norm.logpdf(a, 0, 10) + stats.norm.logpdf(logged, log_alpha, 1.5)
        return prior + total(negative_binomial(counts, np.exp(logged))(a + 0.4 * X))

    values = columns(fit(model), ["a", "alpha"])
    values[..., 1] = np.log(values[..., 1])
    assert_matches_quadrature(values, log_density, points=201)
    assert effective_size(values).min() > 0.2 * values[..., 0].size


@pytest.mark.parametrize("has_reference", [True, False])
@pytest.mark.parametrize("trials", [1, 6])
def test_softmax(trials, has_reference):
    counts = np.random.default_rng(0).multinomial(trials, [0.2, 0.3, 0.5], size=len(X))
    with pm.Model() as model:
        b = pm.Normal("b", 0.3, 2, shape=3 - has_reference)
        eta = (X[:, None] + 1) * (pm.math.concatenate([[0.0], b]) if has_reference else b)
        if trials == 1:
            pm.Categorical("y", logit_p=eta, observed=counts.argmax(1))
        else:
            pm.Multinomial("y", trials, pm.math.softmax(eta, axis=-1), observed=counts)

    def log_density(*b):
        slopes = np.stack([0 * b[0], *b][-3:], axis=-1)
        likelihood = np.sum(counts * log_softmax((X[:, None] + 1) * slopes, axis=-1), axis=-1)
        return sum(stats.norm.logpdf(each, 0.3, 2) for each in b) + total(likelihood)

    assert_matches_quadrature(columns(fit(model), ["b"]), log_density, points=71)


def test_a_dispersion_that_wanders_far_beyond_the_variates_limit():
    counts = np.array([3, 4, 5, 4, 3, 5, 4, 4])
    with pm.Model() as model:
        alpha = pm.math.exp(pm.Normal("t", 26, 3))
        pm.NegativeBinomial(
            "y", mu=pm.math.exp(pm.Normal("a", 0, 10)), alpha=alpha, observed=counts
        )

    def log_density(a, t):
        prior = stats.norm.logpdf(a, 0, 10) + stats.norm.logpdf(t, 26, 3)
        return prior + total(stats.poisson.logpmf(counts, np.exp(a)))

    assert_matches_quadrature(columns(fit(model), ["a", "t"]), log_density, points=201)


def test_a_scale_too_small_for_floating_point_is_reported(caplog):
    with pm.Model() as model:
        spread = pm.math.exp(pm.Normal("t", 0, 15))
        pm.Bernoulli("y", logit_p=pm.Normal("u", pm.Normal("a"), spread, shape=8), observed=BITS)
    fit(model)
    assert "proposals for t were too extreme" in caplog.text


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (lambda: pm.Cauchy("b", 0.5, 2.5), stats.cauchy(0.5, 2.5)),
        (lambda: pm.StudentT("b", 3, mu=0.5, sigma=2.5), stats.t(3, 0.5, 2.5)),
        (lambda: pm.Laplace("b", 0.5, 2.5), stats.laplace(0.5, 2.5)),
    ],
)
def test_separated_data_leave_the_whole_tail_of_a_heavy_prior(prior, exact):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=prior() * X, observed=X > 0)
    grid = exact.ppf(np.linspace(0, 1, 200_001)[1:-1])
    mass = np.cumsum(np.exp(log_expit(np.outer(grid, abs(X))).sum(1)))
    chances = np.array([0.05, 0.5, 0.9, 0.99])
    below = columns(fit(model, 10_000), ["b"]) < np.interp(chances, mass / mass[-1], grid)
    found, error = mean_and_error(1.0 * below)
    assert np.all(abs(found - chances) < 4.5 * error)
    assert error.max() < 0.02


def test_one_row_one_coefficient_and_a_group_with_no_rows():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("u", 1, 3, shape=2)[[0]], observed=[0])
    assert_matches_quadrature(
        columns(fit(model), ["u"]),
        lambda u, empty: log_expit(-u) + stats.norm.logpdf([u, empty], 1, 3).sum(0),
    )
