"""Small models, and ways to run them quietly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

import pymc_polyagamma
from tests.reading.oracle import pymc_density, unknown_count

QUIET = {"progressbar": False, "compute_convergence_checks": False}
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
TRANSFORMED = {"idata_kwargs": {"include_transformed": True}}


def data(rows=200, slope=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    return X, (rng.random(rows) < expit(X @ [-0.5, slope])).astype(int)


def regression(rows=200):
    X, y = data(rows)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2.5, shape=2)
        pm.Bernoulli("y", logit_p=X @ beta, observed=y)
    return model


def labelled():
    """Data containers, dims and a Deterministic."""
    X, y = data()
    with pm.Model(coords={"term": ["one", "x"], "row": np.arange(len(y))}) as model:
        design = pm.Data("X", X, dims=("row", "term"))
        beta = pm.Normal("beta", 0, 2.5, dims="term")
        p = pm.Deterministic("p", pm.math.sigmoid(design @ beta), dims="row")
        pm.Bernoulli("y", p=p, observed=pm.Data("outcome", y, dims="row"), dims="row")
    return model


def hierarchical():
    X, y = data()
    with pm.Model(coords={"group": list("abcde")}) as model:
        sigma = pm.HalfNormal("sigma")
        u = pm.Deterministic("u", sigma * pm.Normal("z", dims="group"), dims="group")
        eta = pm.Normal("slope") * X[:, 1] + u[np.arange(len(y)) % 5]
        pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


def with_missing_outcomes():
    X, y = data()
    with pm.Model() as model:
        eta = X @ pm.Normal("beta", shape=2)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Bernoulli("y", logit_p=eta, observed=np.where(np.arange(len(y)) < 5, np.nan, y))
    return model


def with_a_rate():
    """NUTS must update `rate`, which is in no likelihood of ours."""
    with regression() as model:
        add_a_rate()
    return model


def add_a_rate():
    rate = pm.Normal("rate", 2, 1)
    pm.Potential("p_rate", -pt.sort(pt.stack([rate, 2 * rate]))[0])


def with_latent_trials():
    """`n` needs another step, and it is not NUTS."""
    with regression() as model:
        pm.Binomial("seen", unknown_count("n", 8), logit_p=model["beta"][0], observed=[3, 2, 4])
    return model


def with_a_bend():
    """NUTS must update `bend`, which is in the likelihood."""
    X, y = data()
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=X @ pm.Normal("beta", shape=2) + a_bend(), observed=y)
    return model


def a_bend():
    bend = pm.Normal("bend")
    pm.Potential("p", -(pt.sort(pt.stack([bend, -bend]))[0] ** 2))
    return bend**3


def assert_lp_is_pymcs(model, idata, tolerance=1e-8):
    density, posterior = pymc_density(model), idata["posterior"]
    lp = idata["sample_stats"]["lp"]
    assert lp.dims == ("chain", "draw")
    for at in [(0, 0), (0, 7), (-1, -1)]:
        point = {value.name: posterior[value.name].values[at] for value in model.value_vars}
        assert lp.values[at] == pytest.approx(density(point), rel=tolerance)


def with_step(model, step=None, **options):
    options = {"draws": 30, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1} | options
    step = step or pymc_polyagamma.PolyaGammaGibbs(model=model)
    return pm.sample(step=step, model=model, **QUIET | options)


def natively(model, **options):
    options = {"draws": 30, "chains": 2, "random_seed": 1} | options
    return pymc_polyagamma.sample(model=model, **QUIET | options)


def beta(idata):
    return idata["posterior"]["beta"].values


def groups(idata):
    return set(idata.children if hasattr(idata, "children") else idata.groups())
