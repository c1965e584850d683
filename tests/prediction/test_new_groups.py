"""Groups that were not fitted get new effects from their priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_polyagamma as pg
from tests.running.models import data, natively

X, Y = data(120)
NEW = {"group": [0, 6, 6, 8]}


def centred(group):
    return pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("sd"), shape=6)[group]


def non_centred(group):
    effects = pm.Normal("mu") + pm.HalfNormal("sd") * pm.Normal("z", dims="level")
    return pm.Deterministic("u", effects, dims="level")[group]


def indexed_first(group):
    return pm.Normal("mu") + pm.HalfNormal("sd") * pm.Normal("z", shape=6)[group]


def correlated(group):
    root = pm.HalfNormal("sd") * np.linalg.cholesky([[1, 0.5], [0.5, 1]])
    return pm.Normal("mu") + pm.MvNormal("u", np.zeros(2), chol=root, shape=(6, 2))[group, 1]


def transposed(group):
    root = pm.HalfNormal("sd") * np.linalg.cholesky([[1, 0.5], [0.5, 1]])
    return pm.Normal("mu") + (root @ pm.Normal("z", shape=(2, 6))).T[group][:, 1]


def fitted(effects, draws=1000):
    with pm.Model(coords={"level": list("abcdef")}) as model:
        eta = pm.Deterministic("eta", effects(pm.Data("group", np.arange(120) % 6)))
        pm.Bernoulli("y", logit_p=eta, observed=Y)
    return model, natively(model, draws=draws)


def assert_standard_normal(draws):
    assert stats.kstest(np.ravel(draws), "norm").pvalue > 1e-3


@pytest.mark.parametrize("effects", [centred, non_centred, indexed_first, correlated, transposed])
def test_a_new_group_has_one_effect_from_its_prior_given_each_draw(effects):
    model, idata = fitted(effects)
    found = pg.predict(idata, NEW, var_names=["eta", "y"], model=model, random_seed=1)
    eta, y = (found["posterior_predictive"][name].values for name in ("eta", "y"))
    mu, sd = (idata["posterior"][name].values[..., None] for name in ("mu", "sd"))
    np.testing.assert_allclose(eta[..., 0], idata["posterior"]["eta"][..., 0])
    np.testing.assert_array_equal(eta[..., 1], eta[..., 2])
    standard = ((eta - mu) / sd)[..., 2:].reshape(-1, 2)
    assert_standard_normal(standard)
    assert abs(np.corrcoef(standard.T)[0, 1]) < 4 / np.sqrt(len(standard))
    residuals = y - 1 / (1 + np.exp(-eta))  # The outcomes have the same effects as `eta`.
    assert abs(np.sum(residuals * (eta - mu))) < 4 * np.linalg.norm(residuals * (eta - mu))


def test_a_new_group_within_a_new_region():
    with pm.Model(coords={"level": range(6)}) as model:
        region = pm.Data("region", np.arange(6) // 2, dims="level")
        above = pm.Normal("above", 0, 2, shape=3)
        u = pm.Normal("u", above[region], 0.5, dims="level")
        eta = pm.Deterministic("eta", u[pm.Data("group", np.arange(120) % 6)])
        pm.Bernoulli("y", logit_p=eta, observed=Y)
    idata = natively(model, draws=1000)
    new = {"region": [0, 0, 1, 1, 2, 2, 1, 3, 3], "group": [6, 7, 8]}
    eta = pg.predict(idata, new, var_names="eta", model=model, random_seed=1)
    eta = eta["posterior_predictive"]["eta"].values
    assert_standard_normal((eta[..., 0] - idata["posterior"]["above"].values[..., 1]) / 0.5)
    assert_standard_normal((eta[..., 1] - eta[..., 2]) / np.sqrt(0.5))
    assert_standard_normal(eta[..., 1] / np.hypot(2, 0.5))


@pytest.mark.parametrize("rows", [3, 120])
def test_an_effect_for_each_row_is_drawn_anew_for_new_rows(rows):
    with pm.Model() as model:
        line = pm.Normal("slope") * pm.Data("x", X[:, 1])
        pm.Bernoulli("y", logit_p=pm.Normal("eta", line, 0.5), observed=Y)
    idata = natively(model, draws=300)
    found = pg.predict(
        idata, {"x": np.full(rows, 2.0)}, var_names="eta", model=model, random_seed=1
    )
    line = 2 * idata["posterior"]["slope"].values[..., None]
    assert_standard_normal((found["posterior_predictive"]["eta"].values - line) / 0.5)


FIELDS = {
    "map": lambda: pm.ICAR("u", np.eye(6, k=1, dtype=int) + np.eye(6, k=-1, dtype=int)),
    "walk": lambda: pm.GaussianRandomWalk("u", init_dist=pm.Normal.dist(), shape=6),
    "steps": lambda: pm.Normal("u", shape=6).cumsum(),
    "zero sum": lambda: pm.ZeroSumNormal("u", shape=6),
    "process": lambda: pm.MvNormal("u", np.zeros(6), np.eye(6) + 1),
    "whitened": lambda: np.linalg.cholesky(np.eye(6) + 1) @ pm.Normal("u", shape=6),
    "centred by hand": lambda: (u := pm.Normal("u", shape=6)) - u.mean(),
    "own priors": lambda: pm.Normal("u", np.arange(6.0)),
}


@pytest.mark.parametrize("field", FIELDS)
def test_effects_that_are_not_exchangeable(field):
    model, idata = fitted(lambda group: FIELDS[field]()[group], draws=10)
    assert pg.predict(idata, {"group": [5]}, model=model)["posterior_predictive"]["y"].size == 20
    with pytest.raises(pg.NotConjugateError, match="'u' are not exchangeable"):
        pg.predict(idata, NEW, model=model)


def test_a_negative_code_is_no_new_group():
    model, idata = fitted(centred, draws=10)
    with pytest.raises(ValueError, match="pandas gives -1"):
        pg.predict(idata, {"group": [0, -1]}, model=model)
