"""Truncated, censored and barely overdispersed counts, against sums of exact probabilities."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import betaln, expit, gammaln, log_expit, logsumexp

import pymc_polyagamma as pg
from pymc_polyagamma.core.plain_density import log_density
from pymc_polyagamma.graph.function import GraphValues
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running.starts import state_at
from tests.graph.graphs import call
from tests.posteriors.agreement import (
    QUIET,
    assert_matches_quadrature,
    columns,
    fit,
    mean_and_error,
)

X = np.linspace(-1, 1, 12)
COUNTS = np.array([3, 5, 4, 6, 3, 4, 6, 6, 5, 3, 6, 4])
PLAIN = np.random.default_rng(0).binomial(20, 0.3, 60)


def log_rising(a, n):
    """Return log(a(a + 1)···(a + n − 1)), term by term."""
    steps = np.arange(np.max(n))
    return np.sum(np.log(np.asarray(a)[..., None] + steps) * (steps < np.asarray(n)[..., None]), -1)


def poisson(y, eta):
    return y * eta - np.exp(eta) - gammaln(y + 1)


def negative_binomial(y, eta, alpha):
    logit = eta - np.log(alpha)
    return log_rising(alpha, y) - gammaln(y + 1) + y * log_expit(logit) + alpha * log_expit(-logit)


def beta_binomial(y, p, kappa):
    return log_rising(p * kappa, y) + log_rising((1 - p) * kappa, 20 - y) - log_rising(kappa, 20)


def assert_posterior(model, priors, log_likelihood, points=61):
    def total(*unknowns):
        prior = sum(stats.norm.logpdf(x, *own) for x, own in zip(unknowns, priors, strict=True))
        return prior + log_likelihood(*unknowns).sum(-1, keepdims=True)

    names = [x.name for x in model.free_RVs]
    assert_matches_quadrature(columns(fit(model, 2000), names), total, points)


@pytest.mark.parametrize(("lower", "least", "most"), [(200, 250, 3300), (350, 200, 500)])
def test_a_poisson_truncated_at_hundreds(lower, least, most):
    exposure = np.geomspace(least, most, 12) / np.exp(0.5)
    y = np.maximum(np.random.default_rng(0).poisson(np.exp(0.5) * exposure), lower + 1)
    with pm.Model() as model:
        mean = exposure * pt.exp(pm.Normal("a", 0, 1))
        pm.Truncated("y", pm.Poisson.dist(mean), lower=lower, observed=y)

    def rows(a):
        eta = a + np.log(exposure)
        return poisson(y, eta) - logsumexp(poisson(np.arange(lower, 5000), eta[..., None]), -1)

    assert_posterior(model, [(0, 1)], rows)


def test_a_negative_binomial_truncated_far_below_its_mean():
    upper = 3 + np.arange(12) % 4
    y, every = upper - (np.arange(12) == 5), np.arange(7)[:, None, None]
    with pm.Model() as model:
        counts = pm.NegativeBinomial.dist(pt.exp(pm.Normal("a", 4, 1)), 20)
        pm.Truncated("y", counts, upper=upper, observed=y)

    def rows(a):
        masses = np.where(every <= upper, negative_binomial(every, a, 20), -np.inf)
        return negative_binomial(y, a, 20) - logsumexp(masses, 0)

    assert_posterior(model, [(4, 1)], rows)


@pytest.mark.parametrize("is_known", [True, False], ids=["α = 2.5", "unknown α"])
def test_a_censored_negative_binomial(is_known):
    with pm.Model() as model:
        mean = pt.exp(pm.Normal("a", 1, 1) + X / 10)
        alpha = 2.5 if is_known else pt.exp(pm.Normal("log_alpha", 0, 10))
        pm.Censored("y", pm.NegativeBinomial.dist(mean, alpha), None, 6, observed=COUNTS)

    def rows(a, *log_alpha):
        own = a + X / 10, np.exp(*log_alpha) if log_alpha else 2.5
        below = logsumexp(negative_binomial(np.arange(6)[:, None, None], *own), 0)
        above = np.log(np.maximum(-np.expm1(below), 1e-300))
        return np.where(COUNTS == 6, above, negative_binomial(COUNTS, *own))

    assert_posterior(model, [(1, 1), (0, 10)][: 2 - is_known], rows)


def test_a_truncated_geometric():
    with pm.Model() as model:
        p = pt.sigmoid(pm.Normal("a", 0, 3) + X)
        pm.Truncated("y", pm.Geometric.dist(p), 3, 6, observed=COUNTS)

    def rows(a):
        failure = log_expit(-a - X)
        return COUNTS * failure - logsumexp(np.arange(3, 7)[:, None, None] * failure, 0)

    assert_posterior(model, [(0, 3)], rows)


def test_a_beta_binomial_on_plain_binomial_counts():
    with pm.Model() as model:
        p, kappa = pt.sigmoid(pm.Normal("a", 0, 2)), pt.exp(pm.Normal("log_kappa", 0, 10))
        pm.BetaBinomial("y", p * kappa, (1 - p) * kappa, 20, observed=PLAIN)
    assert_posterior(
        model, [(0, 2), (0, 10)], lambda a, k: beta_binomial(PLAIN, expit(a), np.exp(k))
    )


@pytest.fixture
def _values_as_the_chains_compute_them(monkeypatch):
    monkeypatch.setattr(GraphValues, "__call__", lambda self, inputs: call(self.bind(), inputs))


def assert_density(likelihood, expected, points):
    """Compare changes in the log density that was read, over pairs (a, k) with wide priors."""
    with pm.Model() as model:
        likelihood(pm.Normal("a", 0, 1e3), pm.Normal("k", 0, 1e3))
    found = detect(model)
    assert "a" not in found.left
    is_used = "k" not in found.left and not found.imputers
    priors = [-(a * a + k * k * is_used) / 2e6 for a, k in points]
    states = [state_at(found.problem, {"a": np.array(a), "k": np.array(k)}) for a, k in points]
    [system] = found.problem.systems
    ours = np.array([log_density(system, state) for state in states])
    exact = np.array([np.sum(expected(a, k)) for a, k in points]) + priors
    np.testing.assert_allclose(ours - ours[0], exact - exact[0], rtol=1e-8, atol=1e-5)


EVERY = np.arange(400)[:, None]
# A distribution and its log probabilities, given a predictor and the log of a dispersion.
KINDS = {
    "Poisson": (lambda e, k: pm.Poisson.dist(pt.exp(e)), lambda y, e, k: poisson(y, e)),
    "known α": (
        lambda e, k: pm.NegativeBinomial.dist(pt.exp(e), 2.5),
        lambda y, e, k: negative_binomial(y, e, 2.5),
    ),
    "unknown α": (
        lambda e, k: pm.NegativeBinomial.dist(pt.exp(e), pt.exp(k)),
        lambda y, e, k: negative_binomial(y, e, np.exp(k)),
    ),
    "Binomial": (
        lambda e, k: pm.Binomial.dist(300, logit_p=e - 4),
        lambda y, e, k: stats.binom.logpmf(y, 300, expit(e - 4)),
    ),
    "Geometric": (
        lambda e, k: pm.Geometric.dist(pt.sigmoid(-e)),
        lambda y, e, k: np.where(y > 0, log_expit(-e) + (y - 1) * log_expit(e), -np.inf),
    ),
}
BOUNDS = {
    "below": (3, None),
    "above": (None, 6),
    "both": (3, 6),
    "by row": (np.minimum(COUNTS, np.arange(12) % 5), np.where(X > 0.7, np.inf, COUNTS + (X < 0))),
}


@pytest.mark.usefixtures("_values_as_the_chains_compute_them")
@pytest.mark.parametrize("slope", [0, 0.3], ids=["one mean", "regression"])
@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [pm.Truncated, pm.Censored])
def test_limits_far_in_the_tails(limit, kind, bounds, slope):
    (distribution, log_mass), (lower, upper) = KINDS[kind], BOUNDS[bounds]
    low, high = -1 if lower is None else lower, np.inf if upper is None else upper

    def likelihood(a, k):
        limit("y", distribution(a + slope * X if slope else a, k), lower, upper, observed=COUNTS)

    def expected(a, k):
        masses = log_mass(EVERY, a + slope * X, k)
        inside, below, above = (
            logsumexp(np.where(is_in, masses, -np.inf), 0)
            for is_in in ((low <= EVERY) & (high >= EVERY), low >= EVERY, high <= EVERY)
        )
        own = log_mass(COUNTS, a + slope * X, k)
        if limit is pm.Truncated:
            return own - inside
        return np.where(low == COUNTS, below, np.where(high == COUNTS, above, own))

    # The sums above are whole if the mean is small, or if they end at a bound.
    large = (
        [(9.0, 3.0), (9.0, 40.0)] if limit is pm.Truncated and bounds in ("above", "both") else []
    )
    points = [(1.0, 1.0), (-12.0, 1.0), (1.5, 22.0), (1.0, 45.0), (-30.0, -29.0)]
    # PyMC 5 rounds a single 1 − p to 0 before it takes the logarithm.
    small = [(-200.0, 3.0)] if slope or kind != "Geometric" else []
    assert_density(likelihood, expected, points + large + small)


def by_hand(y, mean, alpha):
    ratio = pt.gammaln(y + alpha) - pt.gammaln(alpha)
    return ratio + alpha * pt.log(alpha / (alpha + mean)) + y * pt.log(mean / (alpha + mean))


def counts(a, k):
    return negative_binomial(COUNTS, a + X, np.exp(k))


def hurdle(a, k):
    return counts(a, k) - np.log(-np.expm1(negative_binomial(0, a + X, np.exp(k))))


def shares(a, k):
    return beta_binomial(COUNTS, expit(a + X), np.exp(k))


def weights(a, k):
    return pt.stack([pt.sigmoid(a + X), pt.sigmoid(-a - X)], -1) * pt.exp(k)


TABLE = np.column_stack([COUNTS, 20 - COUNTS])
VAST = {
    "BetaBinomial": (
        lambda a, k: pm.BetaBinomial(
            "y", *(weights(a, k)[:, j] for j in (0, 1)), 20, observed=COUNTS
        ),
        shares,
    ),
    "DirichletMultinomial": (
        lambda a, k: pm.DirichletMultinomial("y", 20, weights(a, k), observed=TABLE),
        shares,
    ),
    "NegativeBinomial": (
        lambda a, k: pm.NegativeBinomial("y", pt.exp(a + X), pt.exp(k), observed=COUNTS),
        counts,
    ),
    "zero-inflated": (
        lambda a, k: pm.ZeroInflatedNegativeBinomial(
            "y", 0.6, pt.exp(a + X), pt.exp(k), observed=COUNTS
        ),
        counts,
    ),
    "hurdle": (
        lambda a, k: pm.HurdleNegativeBinomial("y", 0.6, pt.exp(a + X), pt.exp(k), observed=COUNTS),
        hurdle,
    ),
    "a regression for the dispersion": (
        lambda a, k: pm.NegativeBinomial("y", pt.exp(a + X), pt.exp(k + a * X), observed=COUNTS),
        lambda a, k: counts(a, k + a * X),
    ),
    "a Potential": (
        lambda a, k: pm.Potential("y", by_hand(COUNTS, pt.exp(a + X), pt.exp(k))),
        counts,
    ),
    "a Potential of totals": (
        lambda a, k: (
            pm.Poisson("y", pt.exp(a + X), observed=COUNTS),
            pm.Potential("z", pt.gammaln(COUNTS + pt.exp(k)).sum() - 12 * pt.gammaln(pt.exp(k))),
        ),
        lambda a, k: poisson(COUNTS, a + X) + log_rising(np.exp(k), COUNTS),
    ),
}


@pytest.mark.parametrize("name", VAST)
def test_a_vast_concentration(name):
    points = [(1.0, 1.0), (0.5, -40.0), (0.5, 7.5), (1.0, 22.0), (0.0, 39.6), (1.0, 100.0)]
    assert_density(*VAST[name], points)


@pytest.mark.parametrize("seed", [1, 2, 22])  # With these, tuning meets a vast power.
def test_the_tail_of_a_power_where_the_rows_level_off(seed):
    base, bits = np.array([0.5, 0.6, 0.7, 1.25]), np.array([0, 1, 0, 1])
    with pm.Model() as model:
        chance = 0.5 + pm.Normal("b", 0, 0.2) * base ** pm.HalfCauchy("h", 1)
        pm.Bernoulli("y", pt.clip(chance, 0.01, 0.99), observed=bits)
    levels = (np.arange(500) + 0.5) / 500
    b, h = stats.norm.ppf(levels, 0, 0.2), stats.halfcauchy.ppf(levels)
    chances = np.clip(0.5 + b[:, None, None] * base ** h[:, None], 0.01, 0.99)
    weights = stats.bernoulli.pmf(bits, chances).prod(-1).sum(0)
    idata = pg.sample(5000, chains=2, cores=1, model=model, **QUIET | {"random_seed": seed})
    found, error = mean_and_error(1.0 * (columns(idata, ["h"]) > 40))
    assert abs(found - weights[h > 40].sum() / weights.sum()) < 4.5 * error < 0.015


def test_the_tail_of_a_parameter_where_the_rows_level_off():
    treated = np.array([0, 0, 1, 1])
    with pm.Model() as model:
        chance = pm.Normal("a", 0.7, 0.2) + 0.2 * pt.exp(pm.Cauchy("t", 0, 1) / 2) * treated
        pm.Binomial("y", 20, pt.clip(chance, 0.01, 0.99), observed=[13, 14, 20, 20])
    levels = (np.arange(500) + 0.5) / 500
    a, t = stats.norm.ppf(levels, 0.7, 0.2), stats.cauchy.ppf(levels)
    chances = np.clip(a[:, None, None] + 0.2 * np.exp(t[:, None] / 2) * treated, 0.01, 0.99)
    weights = stats.binom.pmf([13, 14, 20, 20], 20, chances).prod(-1).sum(0)
    found, error = mean_and_error(1.0 * (columns(fit(model, 10_000), ["t"]) > 20))
    assert abs(found - weights[t > 20].sum() / weights.sum()) < 4.5 * error
    assert found > 0.01


def test_the_cauchy_tail_of_an_intercept_that_separates_the_outcomes():
    with pm.Model() as model:
        logit = pm.Cauchy("a", 0, 1.5) + pm.Uniform("c", -1, 1) * np.array([-1.0, 1.0])
        pm.Binomial("y", 20, logit_p=logit, observed=[20, 20])
    levels = (np.arange(20_000) + 0.5) / 20_000
    a, c = stats.cauchy.ppf(levels, 0, 1.5)[:, None], np.linspace(-1, 1, 41)
    weights = np.exp(20 * (log_expit(a - c) + log_expit(a + c))).mean(axis=1)
    found, error = mean_and_error(1.0 * (columns(fit(model, 5000), ["a"]) > 300))
    assert abs(found - weights[a[:, 0] > 300].sum() / weights.sum()) < 4.5 * error < 0.01


def test_the_tail_of_a_power_that_separates_a_row_of_a_logit():
    base, bits = np.array([0.5, 0.6, 0.7, 1.125]), np.array([0, 1, 0, 1])
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("b") * base ** pm.HalfCauchy("h", 1), observed=bits)
    levels = (np.arange(2000) + 0.5) / 2000
    b, h = stats.norm.ppf(levels[5::10]), stats.halfcauchy.ppf(levels)
    weights = expit((2 * bits - 1) * b[:, None, None] * base ** h[:, None]).prod(-1).sum(0)
    found, error = mean_and_error(1.0 * (columns(fit(model, 5000), ["h"]) > 100))
    assert abs(found - weights[h > 100].sum() / weights.sum()) < 4.5 * error < 0.006


def test_the_complement_of_a_complement_keeps_its_digits():
    x, y = np.array([0.0, 1.0, 2.0]), np.array([7, 10, 10])

    def likelihood(a, k):
        p = 1 - pt.exp(-pt.exp(a * x))
        pm.BetaBinomial("y", n=10, alpha=3 * p, beta=3 * (1 - p), observed=y)

    def expected(a, k):
        rest = 3 * np.exp(-np.exp(a * x))
        return betaln(y + 3 - rest, 10 - y + rest) - betaln(3 - rest, rest)

    assert_density(likelihood, expected, [(0.5, 0), (2.0, 0), (2.8, 0)])
