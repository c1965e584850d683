"""Starts: none has a density of zero, the priors' centres count, and no mode is passed over."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from pymc_polyagamma import NotConjugateError, PolyaGammaGibbs, explain, sample
from pymc_polyagamma.core.chains import sampler
from pymc_polyagamma.core.chains.recipe import Recipe
from pymc_polyagamma.core.plain_density import feasible_state
from pymc_polyagamma.core.tall import expansion
from pymc_polyagamma.reading import detect
from tests.core.records import batch_error

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
X = np.arange(30) % 3
COUNTS = np.random.default_rng(0).poisson(4 + 2 * X)
SUCCESSES = np.random.default_rng(1).random(30) < 0.3 + 0.2 * X


def by_sample(model, **options):
    return sample(model=model, **QUIET | {"random_seed": 1} | options)


def by_step(model, **options):
    options = {"random_seed": 1, "tune": 500, "chains": 2} | options
    return pm.sample(step=PolyaGammaGibbs(model=model), model=model, **QUIET | options)


drivers = pytest.mark.parametrize("fit", [by_sample, by_step])


def warnings_in(caplog):
    return " ".join(x.getMessage() for x in caplog.records if x.levelno >= logging.WARNING)


def assert_mean(idata, name, grid, log_density):
    draws = idata["posterior"][name].values.ravel()
    assert abs(draws.mean() - np.sum(grid * softmax(log_density))) < 4.5 * batch_error(draws)


# The centre of a's prior, the likelihood in PyMC, and its log density in SciPy.
BOUNDED = {
    "identity Poisson": (
        5,
        lambda e: pm.Poisson("y", e, observed=COUNTS),
        lambda e: stats.poisson.logpmf(COUNTS, e),
    ),
    "identity Poisson, impossible at the centre": (
        -2,
        lambda e: pm.Poisson("y", e, observed=COUNTS),
        lambda e: stats.poisson.logpmf(COUNTS, e),
    ),
    "log Bernoulli": (
        -1,
        lambda e: pm.Bernoulli("y", pt.exp(e), observed=SUCCESSES),
        lambda e: stats.bernoulli.logpmf(SUCCESSES, np.exp(e)),
    ),
    "identity Bernoulli": (
        0,
        lambda e: pm.Bernoulli("y", e, observed=SUCCESSES),
        lambda e: stats.bernoulli.logpmf(SUCCESSES, e),
    ),
    "a constraint": (
        0,
        lambda e: [
            pm.Poisson("y", pt.exp(e), observed=COUNTS),
            pm.Potential("ok", pt.switch(e[0] > 1.5, 0, -np.inf)),
        ],
        lambda e: stats.poisson.logpmf(COUNTS, np.exp(e)) + np.where(e[..., :1] > 1.5, 0, -np.inf),
    ),
}


@drivers
@pytest.mark.parametrize("name", BOUNDED)
def test_a_model_that_is_impossible_at_zero_gets_its_posterior(name, fit):
    centre, likelihood, log_density = BOUNDED[name]
    with pm.Model() as model:
        likelihood(pm.Normal("a", centre, 2) + pm.Normal("b", 0, 2) * X)
    idata = fit(model, draws=2000)
    assert np.isfinite(idata["sample_stats"]["lp"]).all()

    def ends(name):
        draws = idata["posterior"][name].values
        return draws.mean() + 8 * draws.std() * np.linspace(-1, 1, 400)

    a, b = np.meshgrid(ends("a"), ends("b"))
    levels = np.nan_to_num(log_density(a[..., None] + b[..., None] * X).sum(-1), nan=-np.inf)
    levels += stats.norm.logpdf(a, centre, 2) + stats.norm.logpdf(b, 0, 2)
    assert_mean(idata, "a", a, levels)
    assert_mean(idata, "b", b, levels)


def test_bambis_identity_link_gets_its_posterior():
    import bambi as bmb
    import pandas as pd

    priors = {"Intercept": bmb.Prior("Normal", mu=5, sigma=2)}
    frame = pd.DataFrame({"y": COUNTS})
    formula = bmb.Model("y ~ 1", frame, family="poisson", link="identity", priors=priors)
    formula.build()
    idata = by_sample(formula.backend.model, var_names=["Intercept"])
    grid = np.linspace(2, 10, 400)
    levels = stats.poisson.logpmf(COUNTS[:, None], grid).sum(0) + stats.norm.logpdf(grid, 5, 2)
    assert_mean(idata, "Intercept", grid, levels)


def test_many_slopes_under_an_identity_link_find_a_start():
    x = np.random.default_rng(0).normal(size=(100, 12))
    with pm.Model() as model:
        p = pm.Normal("a") + x @ pm.Normal("b", shape=12)
        pm.Bernoulli("y", p, observed=np.arange(100) % 2)
    draws = by_sample(model, draws=50)["posterior"]
    p = draws["a"].values[..., None] + draws["b"].values @ x.T
    assert 0 < p.min() < p.max() < 1
    assert draws["a"].std("draw").min() > 0


@pytest.mark.parametrize("seed", range(3))
def test_the_search_for_a_start_does_not_end_far_out_in_the_priors(seed):
    with pm.Model() as model:
        sigma, raw = pm.Gamma("sigma", 2, 2), pm.Normal("raw", shape=3)
        pm.Bernoulli("y", pm.math.invprobit(sigma * raw[X]), observed=SUCCESSES)
        pm.Potential("constraint", pt.switch(raw > 0.2, 0, -np.inf))
    problem = detect(model).problem
    found, is_possible = feasible_state(problem, np.zeros(4), np.random.default_rng(seed))
    assert is_possible
    assert abs(found).max() < 2


def narrow_window():
    with pm.Model() as model:
        a = pm.Normal("a", 0, 1000)
        pm.Potential("window", pt.switch(abs(a - 700) < 0.5, 0, -np.inf))
        pm.Poisson("y", a, observed=[690, 705])
    return model


def test_a_model_without_a_start_is_refused_by_name_until_it_is_given_one():
    model = narrow_window()
    assert "initval" in explain(model).summary
    for fit in (by_sample, by_step):
        with pytest.raises(NotConjugateError, match=r"'(y|window)' is impossible.*initval"):
            fit(model)
    draws = by_sample(model, draws=100, initvals={"a": 700.0})["posterior"]["a"]
    assert abs(draws - 700).max() < 0.5 < np.ptp(draws.values)


TIMES = np.linspace(-3, 12, 61)


def peaks(centre, spread, **options):
    """Counts with a bump of 30 at 8, and one of 15 at 1."""
    means = 2 + 30 * np.exp(-((TIMES - 8) ** 2)) + 15 * np.exp(-((TIMES - 1) ** 2))
    counts = np.random.default_rng(0).poisson(means)
    with pm.Model() as model:
        c = pm.Normal("c", centre, spread, **options)
        pm.Poisson("y", 2 + 30 * pt.exp(-((TIMES - c) ** 2)), observed=counts)
    grid = np.linspace(7, 9, 400)
    levels = stats.poisson.logpmf(counts, 2 + 30 * np.exp(-((TIMES - grid[:, None]) ** 2))).sum(1)
    return model, grid, levels + stats.norm.logpdf(grid, centre, spread)


@drivers
@pytest.mark.parametrize("prior", [{"centre": 7}, {"centre": 0, "initval": 7.5}])
def test_a_peak_is_found_where_the_prior_or_the_initval_points(prior, fit, caplog):
    model, grid, levels = peaks(spread=2, **prior)
    assert_mean(fit(model), "c", grid, levels)
    assert not warnings_in(caplog)


@drivers
@pytest.mark.parametrize("seed", range(3))
def test_a_higher_peak_that_no_chain_starts_near_is_reached_or_reported(seed, fit, caplog):
    c = fit(peaks(0.5, 5)[0], random_seed=seed)["posterior"]["c"]
    assert c.min() > 7 or "mode" in warnings_in(caplog)


@drivers
def test_it_is_reported_where_there_are_no_leaps(fit, caplog, monkeypatch):
    monkeypatch.setattr(Recipe, "_tails", lambda self: ())
    assert fit(peaks(0.5, 5)[0])["posterior"]["c"].max() < 2
    assert "another mode, which the chains missed. There, c is about 7.9" in warnings_in(caplog)
    assert "higher" in warnings_in(caplog)


@drivers
@pytest.mark.parametrize("seed", range(4))
def test_mirrored_modes_are_reported_wherever_the_chains_start(seed, fit, caplog):
    x = np.linspace(-3, 3, 400)
    y = np.random.default_rng(0).logistic(size=400) < abs(2 * x) - 1
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=abs(pm.Normal("b", 0, 2) * x) - 1, observed=y)
    fit(model, draws=100, chains=2, random_seed=seed)
    assert "If the modes mirror each other" in warnings_in(caplog)


def mixture_with_a_lesser_mirror_image():
    """By quadrature, 7.5% of the mass has the means the other way round."""
    y = np.repeat([0, 1, 2, 3, 4, 5, 7, 10, 11], [7, 5, 2, 6, 5, 1, 1, 2, 1])
    logs = pm.TruncatedNormal("logs", 1.5, 1, lower=-0.5, upper=3.5, shape=2)
    pm.Mixture("y", [0.7, 0.3], [pm.Poisson.dist(pt.exp(logs[k])) for k in range(2)], observed=y)
    return lambda draws: draws["logs"][..., 0] > draws["logs"][..., 1]


def bump_between_two_doses():
    """Most of the mass has the bump out of sight, but most chains start with it in the middle."""
    y = [7, 6, 5, 7, 4, 7, 8, 6, 2, 6, 6, 6, 4, 4, 4, 7, 7, 5, 5, 6, 7, 4, 4, 3, 5, 6, 5, 4]
    x = np.delete(np.arange(29) // 2 % 2, 1)
    p = pm.Cauchy("a", 0.5, 0.2) + 0.4 * pt.exp(-((x - pm.Uniform("t", -2, 2)) ** 2))
    pm.Binomial("y", 10, pt.clip(p, 0.01, 0.99), observed=y)
    return lambda draws: draws["a"] > 0.4


@pytest.mark.parametrize("build", [mixture_with_a_lesser_mirror_image, bump_between_two_doses])
def test_a_missed_mode_is_reported_though_a_scout_may_leave_it(build, caplog):
    with pm.Model() as model:
        is_in_other_mode = build()
    reports = []
    for seed in range(25):
        caplog.clear()
        draws = by_sample(model, chains=2, draws=300, random_seed=seed)["posterior"]
        if is_in_other_mode(draws).mean() < 0.005:
            reports.append("another mode" in warnings_in(caplog))
    assert len(reports) >= 5
    assert np.mean(reports) > 0.9


@pytest.mark.parametrize("years", [6, 40])
def test_a_way_back_along_a_ridge_is_no_other_mode(years, caplog):
    """Large counts tie each year's effect to the trend and the scale, in a thin and bent ridge."""
    rng, time = np.random.default_rng(0), np.linspace(-1.7, 1.7, years)
    counts = rng.poisson(np.exp(4.3 + 0.8 * time + rng.normal(0, 0.25, years)))
    with pm.Model() as model:
        trend = np.vander(time, 2) @ pm.Uniform("beta", -10, 10, shape=2)
        effects = pm.Normal("z", shape=years) * pm.Uniform("sd", 0, 5)
        pm.Poisson("y", pt.exp(trend + effects), observed=counts)
    for seed in range(8):
        by_sample(model, chains=2, random_seed=seed)
    assert "mode" not in warnings_in(caplog).replace("model", "")


def two_poissons(rows):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(rng.random(rows) < 0.7, 12, 2))
    offset = rng.normal(0, 0.01, rows)  # So that no rows merge.
    with pm.Model() as model:
        logs = pm.Normal("logs", 1, 2, shape=2)
        parts = [pm.Poisson.dist(pt.exp(logs[k] + offset)) for k in range(2)]
        pm.Mixture("y", [0.7, 0.3], parts, observed=counts)

    def log_density(logs):
        terms = stats.poisson.logpmf(counts[:, None], np.exp(logs + offset[:, None]))
        return logsumexp(terms, b=[0.7, 0.3], axis=1).sum()

    return model, log_density


def test_chains_in_different_modes_are_told_how_far_apart_those_are(caplog):
    model, log_density = two_poissons(300)
    starts = [np.log([12, 2]), np.log([2, 12])]
    idata = by_sample(model, chains=2, draws=200, initvals=[{"logs": x} for x in starts])
    high, low = map(log_density, idata["posterior"]["logs"].mean("draw").values)
    said = warnings_in(caplog).partition("the log density is about ")[2].split()
    assert said[1] == "lower."
    assert float(said[0]) == pytest.approx(high - low, abs=3)


@pytest.fixture
def subsampling(monkeypatch):
    """Subsample even though it would not pay, and check that this was done."""
    asked = []
    monkeypatch.setattr(sampler, "_LEAST_GAIN", 0.0)
    monkeypatch.setattr(sampler, "pays", lambda *trial: asked.append(trial) or True)
    monkeypatch.setattr(expansion, "_MOST_READS", np.inf)
    monkeypatch.setattr(expansion, "_MOST_HEAVY_SHARE", 1.0)
    yield
    assert asked


@pytest.mark.parametrize("means", [[12, 2], [2, 12]])
def test_tall_chains_stay_in_the_mode_of_their_initvals(means, subsampling):
    """The surrogate is made about the first chain's mode, which the second must not be led to."""
    starts = [{"logs": np.log(means)}, {"logs": np.log(means[::-1])}]
    idata = by_sample(two_poissons(40_000)[0], chains=2, draws=40, initvals=starts)
    expected = np.array([start["logs"] for start in starts])[:, None]
    assert abs(idata["posterior"]["logs"].values - expected).max() < 0.5  # They are 1.6 apart.


def test_a_raw_column_does_not_strand_a_chain_where_its_rows_are_saturated(caplog):
    rng = np.random.default_rng(0)
    income = rng.normal(0, 20_000, 500)
    y = rng.random(500) < 0.1 + 0.8 / (1 + np.exp(-income / 10_000))
    with pm.Model() as model:
        pm.Bernoulli("y", 0.1 + 0.8 * pt.sigmoid(pm.Normal("b", 0, 1e-3) * income), observed=y)
    draws = by_sample(model, draws=100, chains=8)["posterior"]["b"]
    assert abs(draws.mean("draw") - 1e-4).max() < 4e-5
    assert not warnings_in(caplog)
