"""Tall data through the drivers. A draw reads few rows, so `lp` needs a pass of its own."""

import copy
import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

from pymc_polyagamma.core.chains import sampler
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.tall import subsampling
from pymc_polyagamma.core.tall.subsampling import RowSupply
from tests.running.models import TRANSFORMED, assert_lp_is_pymcs, beta, natively, with_step

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(12_000), RNG.normal(size=(12_000, 2))])
LOGITS = X @ [-1.0, 0.5, 0.1]
BITS, COUNTS = RNG.random(len(X)) < expit(LOGITS), RNG.poisson(np.exp(LOGITS))


def tall(prior=lambda: pm.Normal("beta", 0, 2, shape=3), link=pm.math.sigmoid):
    with pm.Model() as model:
        eta = pm.Data("X", X) @ prior()
        if link is pm.math.exp:
            pm.Poisson("y", link(eta), observed=COUNTS)
        else:
            pm.Bernoulli("y", link(eta), observed=BITS)
    return model


KINDS = {
    "Student": {"prior": lambda: pm.StudentT("beta", nu=3, sigma=0.05, shape=3)},
    "a scale": {"prior": lambda: pm.Normal("beta", 0, pm.HalfNormal("scale"), shape=3)},
    "probit": {"link": pm.math.invprobit},
    "Poisson": {"link": pm.math.exp},
}


@pytest.fixture
def fetches(monkeypatch):
    found, fetch = [], RowSupply._fetch
    monkeypatch.setattr(RowSupply, "_fetch", lambda self: found.append(fetch(self)))
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_is_that_of_all_the_rows(kind, fetches, monkeypatch):
    model = tall(**KINDS[kind])
    subsampled = beta(natively(model, draws=2000))
    assert len(fetches) > 4
    monkeypatch.setattr(subsampling, "_LEAST_PASS_COST", np.inf)
    whole = beta(natively(model, draws=2000))
    standard = (np.array([subsampled, whole]) - whole.mean((0, 1))) / whole.std((0, 1))
    for moment in (standard, standard**2):
        batches = moment.reshape(2, 40, -1, 3).mean(2)
        error = np.hypot(*batches.std(1, ddof=1)) / np.sqrt(40)
        assert np.all(abs(np.subtract(*batches.mean(1))) < 4 * error)
        assert np.all(error < 0.08)


def test_lp_is_computed_once_when_it_is_read_and_for_the_data_that_were_fitted(monkeypatch):
    sizes, compute = [], Sampler.log_density_of
    monkeypatch.setattr(
        Sampler,
        "log_density_of",
        lambda *given: lambda x: sizes.append(len(x)) or compute(*given)(x),
    )
    model = tall()
    idata = natively(model, tune=40, discard_tuned_samples=False, compute_convergence_checks=True)
    duplicate = copy.deepcopy(idata)
    pm.set_data({"X": 2 * X}, model=model)
    assert sum(sizes) < 20  # Only the checks have read the rows.
    sizes.clear()
    assert_lp_is_pymcs(tall(), idata)
    stored = pickle.dumps(duplicate["sample_stats"]["lp"])
    assert b"polyagamma" not in stored
    np.testing.assert_array_equal(pickle.loads(stored), idata["sample_stats"]["lp"])
    assert sizes == [2, 30, 30]
    assert np.isfinite(idata["warmup_sample_stats"]["lp"].values).sum() == 2 * 40


def test_lp_is_nan_if_the_data_were_overwritten_before_it_is_read():
    model = tall()
    idata = natively(model)
    model["X"].get_value(borrow=True)[0] += 1
    with pytest.warns(UserWarning, match="overwritten"):
        assert np.isnan(idata["sample_stats"]["lp"].values).all()


def test_the_step_gives_lp_unless_a_pass_is_dear(fetches, monkeypatch, caplog):
    model = tall(**KINDS["a scale"])
    assert_lp_is_pymcs(model, with_step(model, **TRANSFORMED))
    assert fetches
    monkeypatch.setattr(sampler, "_LONGEST_LP_PASS", 0.0)
    with caplog.at_level(logging.INFO, "pymc"):
        assert np.isnan(with_step(model)["sample_stats"]["lp"]).all()
    assert "`lp` will be NaN" in caplog.text


def test_an_executor_gives_the_same_draws(fetches):
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_array_equal(beta(natively(tall(), executor=pool)), beta(natively(tall())))
    assert fetches
