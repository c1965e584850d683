"""`predict` and the log likelihood, against PyMC's own."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy.special import expit

import pymc_polyagamma as pg
from tests.prediction.families import FAMILIES, build
from tests.running import models
from tests.running.models import UNCOMPILED, natively, with_step

WITH_LOG_LIKELIHOOD = {"idata_kwargs": {"log_likelihood": True}}


def forbid_compiling(patch):
    patch.setattr(pytensor, "function", None)


@pytest.mark.parametrize("write", FAMILIES)
def test_both_are_as_pymcs_and_compile_nothing(write, monkeypatch):
    model = build(write)
    idata = natively(model, draws=150)
    with monkeypatch.context() as patch:
        forbid_compiling(patch)
        ours = pg.predict(idata, model=model, random_seed=1)["posterior_predictive"]
    own = natively(model, draws=150, **WITH_LOG_LIKELIHOOD)["log_likelihood"]
    model.rvs_to_initial_values = dict.fromkeys(model.free_RVs)  # PyMC 6 would refuse them.
    options = {"model": model, "progressbar": False}
    # PyMC 5 writes into the options that it is given.
    expected = pm.compute_log_likelihood(idata, **options, **deepcopy(UNCOMPILED))["log_likelihood"]
    theirs = pm.sample_posterior_predictive(idata, random_seed=2, **options, **deepcopy(UNCOMPILED))
    theirs = theirs["posterior_predictive"]

    assert set(own.data_vars) == set(expected.data_vars)
    for name in expected.data_vars:
        xr.testing.assert_allclose(own[name], expected[name], rtol=1e-6, atol=1e-9)
    assert set(ours.data_vars) == set(theirs.data_vars)
    for name in theirs.data_vars:
        assert (ours[name].dims, ours[name].dtype) == (theirs[name].dims, theirs[name].dtype)
        # Given a draw the two are independent and alike, so either is as likely to be the larger.
        signs = np.sign(1.0 * ours[name].values - theirs[name].values)
        for axes in (None, (0, 1)):
            assert (abs(signs.sum(axes)) <= 4.5 * np.sqrt(abs(signs).sum(axes))).all()


@pytest.mark.parametrize("run", [natively, with_step])
def test_the_log_likelihood_keeps_its_labels_and_is_our_own(run, monkeypatch):
    monkeypatch.setattr("pymc.stats.log_density.compute_log_density", None)
    idata = run(models.labelled(), **WITH_LOG_LIKELIHOOD)
    p, y = idata["posterior"]["p"], idata["observed_data"]["y"]
    expected = np.log(xr.where(y == 1, p, 1 - p)).transpose("chain", "draw", "row")
    xr.testing.assert_allclose(idata["log_likelihood"]["y"], expected)


@pytest.mark.parametrize(
    ("wanted", "stored", "message"),
    [(["q"], None, r"some of \['y'\], not 'q'"), (True, ["slope", "sigma"], "no draws of 'z'")],
)
def test_a_log_likelihood_that_would_fail_does_so_first(wanted, stored, message, monkeypatch):
    monkeypatch.setattr("pymc_polyagamma.sampling.run_chains", None)
    with pytest.raises(ValueError, match=message):
        natively(models.hierarchical(), var_names=stored, idata_kwargs={"log_likelihood": wanted})


def test_new_rows_keep_their_index_and_leave_the_model_as_it_was():
    model = models.labelled()
    idata = natively(model, draws=500)
    new = pd.DataFrame({"x": [-3.0, 0.0, 3.0], "one": 1.0}, index=list("abc"))
    found = pg.predict(idata, {"X": new}, var_names=["y", "p"], model=model, random_seed=1)
    found = found["posterior_predictive"]
    expected = expit(models.beta(idata) @ new[["one", "x"]].to_numpy().T)
    assert found["y"].dims == ("chain", "draw", "row")
    assert list(found["row"].values) == list("abc")
    np.testing.assert_allclose(found["p"], expected)
    assert abs((found["y"].values - expected).mean((0, 1))).max() < 4 * 0.5 / np.sqrt(1000)
    assert model["X"].get_value().shape == (200, 2)


def test_data_that_were_set_on_the_model_are_predicted():
    model = models.labelled()
    idata = natively(model)
    new = {"X": np.ones((3, 2)), "outcome": np.zeros(3, int)}
    pm.set_data(new, model=model, coords={"row": list("abc")})
    found = pg.predict(idata, var_names="p", model=model)["posterior_predictive"]["p"]
    assert list(found["row"].values) == list("abc")
    np.testing.assert_allclose(found[..., 0], expit(models.beta(idata).sum(-1)))


@pytest.mark.parametrize(
    ("family", "far"), [(pm.Poisson, -9), (pm.Bernoulli, -9), (pm.Bernoulli, 9)]
)
def test_new_rows_that_put_a_parameter_out_of_its_range_are_refused(family, far):
    with pm.Model():
        x = pm.Data("x", [0.2, 0.4, 0.5, 0.9])
        family("y", pm.Uniform("b", 0.5, 1) * x, observed=[0, 1, 0, 1], shape=x.shape)
        idata = pg.sample(50, progressbar=False, random_seed=1)
        with pytest.raises(ValueError, match="out of its range"):
            pg.predict(idata, {"x": [0.3, far]})


def test_a_seed_repeats_whatever_the_cores(monkeypatch):
    model = models.regression(rows=5000)
    idata, found = natively(model, draws=200), []
    for cores, seed in [(1, 1), (3, 1), (3, 2)]:
        monkeypatch.setattr("pymc_polyagamma.running.threads.default_cores", lambda n=cores: n)
        found.append(pg.predict(idata, model=model, random_seed=seed)["posterior_predictive"]["y"])
    assert found[0].equals(found[1])
    assert not found[0].equals(found[2])


def test_draws_of_another_sampler_and_of_laplace():
    model = models.labelled()
    nuts = with_step(model, pm.Metropolis(model=model, **UNCOMPILED), **UNCOMPILED)
    fit = pg.laplace(model, 20, random_seed=1)
    for posterior, idata in [(nuts, nuts), (nuts["posterior"], nuts), (fit, fit.idata)]:
        found = pg.predict(posterior, var_names="p", model=model)["posterior_predictive"]
        np.testing.assert_allclose(found["p"], idata["posterior"]["p"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"var_names": ["q"]}, "must be some of"),
        ({"data": {"Z": [1.0]}}, "no pm.Data called 'Z'"),
        ({"data": {"X": np.ones((3, 5))}}, "do not fit this model"),
        ({"data": {"X": [[1.0, np.nan]]}}, "NaN or infinity"),
    ],
)
def test_bad_arguments(arguments, message):
    model = models.labelled()
    with pytest.raises(ValueError, match=message):
        pg.predict(natively(model), model=model, **arguments)


def test_a_variable_that_was_added_after_the_fit_is_drawn_with_a_warning(caplog):
    model = models.hierarchical()
    idata = natively(model, draws=500)
    with model:
        pm.Normal("new", 0, model["sigma"])
        found = pg.predict(idata, var_names="new", random_seed=1)["posterior_predictive"]["new"]
    assert "no 'new', so it is drawn from its prior" in caplog.text
    assert (found / idata["posterior"]["sigma"]).std() == pytest.approx(1, abs=4 / np.sqrt(2000))


def test_bambi():
    bambi = pytest.importorskip("bambi")
    X, y = models.data()
    model = bambi.Model("y ~ x", pd.DataFrame({"x": X[:, 1] + 3, "y": y}), family="bernoulli")
    idata = natively(model, draws=100, **WITH_LOG_LIKELIHOOD)
    intercept, slope = (idata["posterior"][name].values[..., None] for name in ("Intercept", "x"))
    p = expit(intercept + slope * (X[:, 1] + 3))
    np.testing.assert_allclose(idata["log_likelihood"]["y"], np.log(np.where(y, p, 1 - p)))
    new = pd.DataFrame({"x": [0.0, 6.0]}, index=["low", "high"])
    found = pg.predict(idata, new, var_names=["y", "p"], model=model)["posterior_predictive"]
    np.testing.assert_allclose(found["p"], expit(intercept + slope * new["x"].to_numpy()))
    assert found["y"].sel(__obs__="low").mean() < 0.2 < found["y"].sel(__obs__="high").mean()
