"""Each product with an unknown matrix multiplies the terms, which must not exhaust the memory."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest

from pymc_polyagamma import NotConjugateError, explain, sample
from tests.posteriors.agreement import QUIET


def classifier(rows, new_rows):
    x = np.linspace(0, 10, rows)[:, None]
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1)) + pm.gp.cov.WhiteNoise(0.1)
        gp = pm.gp.Latent(cov_func=kernel)
        pm.Bernoulli("y", logit_p=gp.prior("f", X=x), observed=np.sin(x[:, 0]) > 0)
        if new_rows:
            gp.conditional("new", np.linspace(0, 11, new_rows)[:, None])
    return model


def test_a_large_conditional_is_refused_before_its_terms_are_written_out():
    with classifier(60, 200) as model:
        pm.Bernoulli("more", logit_p=model["new"], observed=np.arange(200) % 2)
    tracemalloc.start()
    try:
        summary = explain(model).summary
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 3e8
    with pytest.raises(NotConjugateError, match=r"'new'.*terms.*after sampling") as caught:
        sample(model=model)
    assert str(caught.value) in summary


@pytest.mark.parametrize(("rows", "new_rows"), [(60, 0), (6, 3)])
def test_the_process_alone_and_a_small_conditional_are_taken(rows, new_rows):
    assert "takes the whole model" in explain(classifier(rows, new_rows)).summary


def test_a_conditional_that_reaches_no_data_is_drawn_given_each_draw():
    posterior = sample(200, chains=1, model=classifier(20, 30), **QUIET)["posterior"].isel(chain=0)
    old, new, residuals = np.linspace(0, 10, 20), np.linspace(0, 11, 30), []
    for length, f, drawn in zip(
        *(posterior[x].values for x in ("length", "f", "new")), strict=True
    ):
        both = np.append(old, new)
        covariance = np.exp(-0.5 * ((both[:, None] - both) / length) ** 2) + 0.01 * np.eye(50)
        residuals.append(np.linalg.solve(np.linalg.cholesky(covariance), np.append(f, drawn))[20:])
    assert abs(np.mean(residuals)) < 4.5 / np.sqrt(6000)
    assert abs(np.var(residuals) - 1) < 4.5 * np.sqrt(2 / 6000)
