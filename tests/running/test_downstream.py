"""What users do with a result."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.stats import bernoulli

from tests.running import models


@pytest.fixture(scope="module", params=[models.with_step, models.natively])
def fit(request):
    model = models.labelled()
    return model, request.param(model, draws=200, tune=100)


def test_summary(fit):
    assert list(az.summary(fit[1], var_names=["beta"]).index) == ["beta[one]", "beta[x]"]


@pytest.mark.parametrize("plot", ["plot_trace", "plot_autocorr"])
def test_plots(fit, plot):
    pytest.importorskip("matplotlib").use("agg")
    import matplotlib.pyplot as plt

    getattr(az, plot)(fit[1], var_names=["beta"])
    assert sum(bool(axes.has_data()) for axes in plt.gcf().axes) >= 2
    plt.close("all")


def test_log_likelihood_and_loo(fit):
    model, idata = fit
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    expected = bernoulli.logpmf(idata["observed_data"]["y"], idata["posterior"]["p"])
    np.testing.assert_allclose(idata["log_likelihood"]["y"], expected)
    loo = az.loo(idata)
    assert 1 < (loo.p if hasattr(loo, "elpd") else loo.p_loo) < 3.5  # Two coefficients.


def test_posterior_predictive(fit):
    model, idata = fit
    new = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    y = new["posterior_predictive"]["y"]
    assert y.dims == ("chain", "draw", "row")
    assert float(y.mean()) == pytest.approx(float(idata["posterior"]["p"].mean()), abs=0.01)
