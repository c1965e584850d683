"""Discrete unknowns against their exact conditionals, also where a state is impossible."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, softmax

import pymc_polyagamma as pg
from tests.posteriors.agreement import (
    QUIET,
    assert_matches_quadrature,
    columns,
    fit,
    fit_by_step,
    mean_and_error,
)
from tests.reading.oracle import unknown_count

X, COUNTS = np.array([-1.0, -0.5, 0.5, 2.0]), np.array([4, 3, 5, 0])


def test_a_mixture_whose_range_is_broken_only_in_a_row_of_zeros():
    with pm.Model() as model:
        chance = 0.7 + pm.Bernoulli("z", 0.5) * pm.Normal("b", 0, 0.2) * X
        pm.ZeroInflatedBinomial("y", psi=0.6, n=6, p=chance, observed=COUNTS)
    draws = columns(fit(model), ["z", "b"])
    assert (0.7 + 2 * draws.prod(-1)).max() <= 1

    def likelihood(p):  # SciPy gives NaN out of range.
        rows = 0.6 * stats.binom.pmf(COUNTS, 6, p) + 0.4 * (COUNTS == 0)
        return np.nan_to_num(rows.prod(-1))

    b = np.linspace(-1.5, 1.5, 3001)
    on = np.average(likelihood(0.7 + b[:, None] * X), weights=stats.norm.pdf(b, 0, 0.2))
    found, error = mean_and_error(draws[..., :1])
    assert abs(found - on / (on + likelihood(0.7))) < 4.5 * error


@pytest.mark.parametrize("off", [0, 1])
def test_a_state_whose_mean_overflows_is_never_drawn(off):
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.5), pm.Normal("b", 0, 1000)
        pm.Poisson("y", pt.exp(1 + (1 - z if off else z) * b * X), observed=COUNTS)
    z, b = np.dsplit(columns(fit(model, draws=500), ["z", "b"]), 2)
    assert (abs(b) > 710).mean() > 0.2
    assert (z[abs(b) > 10] == off).all()


@pytest.mark.parametrize("fit", [fit, fit_by_step])
def test_bits_that_depend_on_nothing_else(fit):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("b") * X), observed=COUNTS)
        present = pm.Bernoulli("present", 0.6, shape=2, initval=[1, 1])
        pm.Bernoulli("seen", 0.3 * present[:, None], observed=[[0, 0], [0, 1]])
    present = columns(fit(model, 1000), ["present"])
    assert present[..., 1].all()
    found, error = mean_and_error(1.0 * present[..., :1])
    assert abs(found - 0.6 * 0.7**2 / (0.6 * 0.7**2 + 0.4)) < 4.5 * error


def test_an_impossible_start_that_another_step_would_never_leave():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("b") * X), observed=COUNTS)
        pm.Binomial("seen", unknown_count("n", 2), 0.5, observed=40)
    with pytest.raises(SamplingError, match="'seen'"):
        pg.sample(10, tune=10, chains=1, model=model, **QUIET)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::RuntimeWarning")
def test_a_hurdle_that_is_left_to_a_random_walk_is_warned_of(caplog):
    with pm.Model() as model:
        pm.HurdlePoisson("y", 0.5, pt.exp(pm.Normal("b", 7)), observed=[0, 900, 950, np.nan])
    pg.sample(10, tune=10, chains=1, model=model, **QUIET)
    assert "'y_unobserved', and may never cross" in caplog.text


def test_a_state_whose_truncated_density_is_nan_does_not_spoil_the_other():
    x, y = np.array([-0.4, 1.5, -1, 0.5]), np.array([7, 2, 2, 1])
    with pm.Model() as model:
        a, z, b = pm.Logistic("a", 1, 0.7), pm.Bernoulli("z", 0.5), pm.Cauchy("b", 0, 0.7)
        pm.Truncated("y", pm.Poisson.dist(pt.exp(a + z * b * x)), lower=1, observed=y)
    z, b = np.dsplit(columns(fit(model, 20_000), ["z", "b"]), 2)
    # Switched off, the slope follows its prior, also where the other state's mean underflows.
    found, error = mean_and_error((1 - z) * ((abs(b) > 7) - 2 * stats.cauchy.sf(10)))
    assert abs(found) < 4.5 * error


@pytest.mark.parametrize("counts", [[0, 0], [3, 0]])
def test_a_negative_mean_beside_a_count_of_zero_is_as_pymc_compiles_it(counts):
    with pm.Model(check_bounds=False) as model:
        pm.Poisson("y", 1 + pm.Normal("b") * np.array([1.0, -1.0]), observed=counts)
    b, compiled = columns(fit(model), ["b"]), model.compile_logp()
    density = np.vectorize(lambda b: np.nan_to_num(compiled({"b": b}), nan=-1e300))
    assert_matches_quadrature(b, density, 4001)


def assert_has_the_chances(draws, states, logs):
    """Compare with the exact conditional given each draw, whose `logs` are on a last axis."""
    gaps = (draws[..., None] == states) - softmax(logs, axis=-1)
    gaps = gaps.reshape(*gaps.shape[:2], -1)[
        ..., softmax(logs, axis=-1).mean((0, 1)).ravel() > 0.02
    ]
    found, error = mean_and_error(gaps[..., gaps.std((0, 1)) > 0.05])
    assert len(found) > 2
    assert np.max(abs(found) / error) < 4.5


both_drivers = pytest.mark.parametrize("fit", [fit, fit_by_step])


@both_drivers
def test_a_label_for_each_unit(fit):
    y = np.random.default_rng(0).normal(np.repeat([-1.5, 0, 1.5], 4), 1, (2, 12))
    with pm.Model() as model:
        label = pm.Categorical("label", pm.Dirichlet("w", np.full(3, 4)), shape=12)
        pm.Normal("y", pm.Normal("mu", [-1.5, 0, 1.5], 0.3)[label], observed=y)
    assert "summed out" in pg.explain(model).updated["label"]
    w, mu, label = np.split(columns(fit(model), ["w", "mu", "label"]), [3, 6], axis=-1)
    logs = stats.norm.logpdf(y[:, None, None, :, None], mu[:, :, None]).sum(0)
    assert_has_the_chances(label, np.arange(3), logs + np.log(w)[:, :, None])


@both_drivers
def test_a_change_point(fit):
    time, y = np.arange(80), np.random.default_rng(0).poisson(np.repeat([3, 1.5], 40))
    with pm.Model() as model:
        rates, change = pm.Gamma("rates", 2, 1, shape=2), pm.DiscreteUniform("change", 0, 80)
        pm.Poisson("y", pt.switch(time < change, rates[0], rates[1]), observed=y)
    states, seen = np.arange(81), np.append(0, y.cumsum())
    parts = [(seen, states), (y.sum() - seen, 80 - states)]
    logs = sum(gammaln(2 + k) - (2 + k) * np.log(1 + n) for k, n in parts)
    assert_has_the_chances(columns(fit(model), ["change"]), states, logs[None, None, None])


def test_an_index_into_a_table():
    table = np.array([0.2, 0.3, 0.35, 0.5, 0.9])
    with pm.Model() as model:
        p = pt.constant(table)[pm.Categorical("k", [0.1, 0.2, 0.3, 0.3, 0.1])]
        pm.Binomial("y", 20, p, observed=7)
    logs = np.log([0.1, 0.2, 0.3, 0.3, 0.1]) + stats.binom.logpmf(7, 20, table)
    assert_has_the_chances(columns(fit(model), ["k"]), np.arange(5), logs[None, None, None])


@pytest.mark.parametrize("dispersion", [None, 2.5])
def test_the_abundance_at_each_site(dispersion):
    rng, states = np.random.default_rng(0), np.arange(120)
    y = rng.binomial(rng.poisson(5, 10)[:, None], 0.5, (10, 3))
    with pm.Model() as model:
        mu = pm.LogNormal("mu", 1.6, 0.3)
        if dispersion:
            n = pm.NegativeBinomial("n", mu=mu, alpha=dispersion, shape=10)
        else:
            n = pm.Poisson("n", mu, shape=10)
        pm.Binomial("y", n[:, None], pm.Beta("p", 8, 8), observed=y)
    assert "summed out" in pg.explain(model).updated["n"]

    def joint(mu, p):
        mu, p = mu[..., None], p[..., None]
        law = (
            stats.nbinom(dispersion, 1 / (1 + mu / dispersion)) if dispersion else stats.poisson(mu)
        )
        return law.logpmf(states) + sum(stats.binom.logpmf(k[:, None], states, p) for k in y.T)

    def marginal(mu, p):
        prior = stats.lognorm.logpdf(mu, 0.3, scale=np.exp(1.6)) + stats.beta.logpdf(p, 8, 8)
        return np.nan_to_num(prior[:, 0] + logsumexp(joint(mu, p), -1).sum(-1), nan=-np.inf)

    mu, p, n = np.split(columns(fit(model, 1500), ["mu", "p", "n"]), [1, 2], axis=-1)
    assert_has_the_chances(n, states, joint(mu, p))
    with np.errstate(all="ignore"):
        assert_matches_quadrature(np.dstack([mu, p]), marginal, points=41)


def test_unknown_trials_along_their_ridge_with_the_chance():
    y, states = np.array([16, 18, 22, 25, 27]), np.arange(27, 501)
    with pm.Model() as model:
        pm.Binomial("y", pm.DiscreteUniform("n", 1, 500), pm.Beta("p", 1, 1), observed=y)
    logs = sum(gammaln(states + 1) - gammaln(states - k + 1) for k in y)
    chances = softmax(logs + betaln(1 + y.sum(), 1 + 5 * states - y.sum()))
    edges = np.array([50, 100, 200, 400, 490])
    found, error = mean_and_error(1.0 * (columns(fit(model), ["n"]) <= edges))
    assert np.max(abs(found - chances.cumsum()[edges - 27]) / error) < 4.5


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::RuntimeWarning")
def test_a_missing_outcome_of_no_trials():
    with pm.Model() as model:
        pm.Binomial("y", [6, 0], logit_p=pm.Normal("a"), observed=[5, np.nan])
    assert not columns(fit(model, 100), ["y_unobserved"]).any()


def test_no_trials_under_a_chance_that_rounds_to_one():
    with pm.Model() as model:
        p = pm.math.invlogit(pm.Normal("a", 50, 1))
        pm.Binomial("y", pm.Poisson("n", pm.Gamma("rate", 2, 1)), p, observed=[0, 0])
    draws = columns(fit(model), ["rate", "n"])
    assert not draws[..., 1].any()
    found, error = mean_and_error(draws[..., :1])
    assert abs(found - 1) < 4.5 * error


def test_a_switch_whose_two_states_are_crossing_ridges():
    x = np.array([2.9, 2.5, 3.1, 3.2, 2.8, 3.5, 3.8, 2.2, 2.6, 2.9, 3.3, 2.4, 3.5, 2.9])
    y = np.array([63, 73, 56, 48, 78, 51, 54, 70, 64, 74, 49, 71, 45, 60])
    with pm.Model() as model:
        level = pt.switch(pm.Bernoulli("z", 0.2), pm.Normal("a", 5, 0.5), 5)
        pm.Poisson("y", pt.exp(level + pm.Normal("b", 0, 0.5) * x), observed=y)
    a, b = np.linspace(3.5, 6.5, 601)[:, None], np.linspace(-0.8, 0.2, 1001)

    def evidence(level):
        rows = stats.poisson.logpmf(y, np.exp(level[..., None] + b[:, None] * x)).sum(-1)
        return np.exp(rows + 40) @ stats.norm.pdf(b, 0, 0.5)

    on = 0.2 * np.average(evidence(a), weights=stats.norm.pdf(a[:, 0], 5, 0.5))
    found, error = mean_and_error(1.0 * columns(fit(model), ["z"]))
    assert error < 0.01
    assert abs(found - on / (on + 0.8 * evidence(np.array([5.0])))) < 4.5 * error
    assert "summed" not in pg.explain(model).updated["z"]
