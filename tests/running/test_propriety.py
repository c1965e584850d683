import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pymc_polyagamma import NotConjugateError, PolyaGammaGibbs, sample
from pymc_polyagamma.core import propriety
from pymc_polyagamma.core.propriety import check_propriety, null_space
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running.starts import state_at
from tests.running import models

x = np.linspace(-1, 1, 20)
MIXED = np.arange(20) % 2
GROUP = np.arange(20) // 5


def verdict(model):
    detection = detect(model)
    try:
        check_propriety(detection.problem, state_at(detection.problem, detection.initial_point))
    except NotConjugateError as error:
        return str(error)
    return "proper"


def flat(columns, likelihood=None, y=MIXED):
    X = np.column_stack(np.broadcast_arrays(*columns))
    with pm.Model() as model:
        eta = X @ pm.Flat("b", shape=X.shape[1])
        likelihood(eta) if likelihood else pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


def binomial(n, y):
    return lambda eta: pm.Binomial("y", n=n, logit_p=eta, observed=y)


def counts(y):
    return lambda eta: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=2.5, observed=y)


@pytest.mark.parametrize(
    ("columns", "likelihood", "y", "expected"),
    [
        ([1, x], None, MIXED, "proper"),
        ([1, x], None, x > 0, "separated"),
        ([1, 1e-9 * x], None, x > 0.3, "separated"),
        ([1, x], None, (x > 0) ^ np.isin(np.arange(20), [9, 10]), "proper"),
        ([1, GROUP == 0], None, MIXED * (GROUP > 0), "in b[1], and the outcomes are separated"),
        ([np.ones(20)], None, 0 * MIXED, "separated"),
        ([1, x, 3 * x], None, MIXED, "in b[1], b[2], and the design is rank deficient"),
        ([1, 2010 + 10 * x, (2010 + 10 * x) ** 2], None, MIXED, "proper"),
        ([1, GROUP == 0], binomial(3, 1 + MIXED), None, "proper"),
        ([1, GROUP == 0], binomial(3, np.where(GROUP, 1, 3)), None, "separated"),
        ([1, GROUP == 0], binomial(3 * (GROUP > 0), GROUP > 0), None, "rank deficient"),
        ([1, GROUP == 0], counts(1 + GROUP), None, "proper"),
        ([1, GROUP == 0], counts(GROUP), None, "separated"),
    ],
)
def test_flat_regressions(columns, likelihood, y, expected):
    assert expected in verdict(flat(columns, likelihood, y))


@pytest.mark.parametrize(
    ("reference", "y", "expected"),
    [
        (True, np.arange(20) % 3, "proper"),
        (True, np.where(x > 0.5, 2, MIXED), "separated"),
        (False, np.arange(20) % 3, "rank deficient"),
    ],
)
def test_softmax(reference, y, expected):
    with pm.Model() as model:
        eta = np.column_stack([np.ones(20), x]) @ pm.Flat("b", shape=(2, 3 - reference))
        eta = pt.concatenate([np.zeros((20, 1)), eta], axis=1) if reference else eta
        pm.Categorical("y", logit_p=eta, observed=y)
    assert expected in verdict(model)


@pytest.mark.parametrize("groups", [4, 400])
@pytest.mark.parametrize(
    ("intercept", "outcome", "expected"),
    [(False, 1, "proper"), (False, 0, "separated"), (True, 1, "rank deficient")],
)
def test_a_flat_mean_above_gaussian_effects(groups, intercept, outcome, expected):
    with pm.Model() as model:
        eta = pm.Normal("u", pm.Flat("mean"), pm.HalfNormal("sigma"), shape=groups)
        eta = eta + pm.Flat("a") if intercept else eta
        pm.Bernoulli("y", logit_p=eta, observed=outcome * (np.arange(groups) == 1))
    assert expected in verdict(model)


def test_a_normal_likelihood_can_make_it_proper():
    with flat([1, x], y=x > 0) as model:
        pm.Normal("w", model["b"][0] + model["b"][1] * x, 1.0, observed=x)
    assert verdict(model) == "proper"


def test_one_row_in_many_decides():
    z = np.random.default_rng(0).normal(size=50_000)
    y = z > 0
    assert "separated" in verdict(flat([1, z], y=y))
    y[12_345] ^= True
    assert verdict(flat([1, z], y=y)) == "proper"
    rare = np.isin(np.arange(len(z)), [7, 12_345])
    assert (
        verdict(flat([1, rare], y=(np.arange(len(z)) % 2 == 0) ^ (np.arange(len(z)) == 7)))
        == "proper"
    )


def test_random_designs_against_one_plain_linear_programme(monkeypatch):
    monkeypatch.setattr(propriety, "_FIRST_ROWS", -15)  # So that rows have to be added.
    rng, seen = np.random.default_rng(0), set()
    for _ in range(40):
        X = rng.integers(-1, 2, (60, 3)) * (rng.random((60, 3)) < [1, 0.5, 0.04])
        y = X @ rng.normal(0, 3, 3) + rng.logistic(size=60) > 0
        signed = np.where(y, 1, -1)[:, None] * X
        best = linprog(-signed.sum(0), -signed, np.zeros(60), bounds=(-1, 1)).fun
        proper = np.linalg.matrix_rank(X) == 3 and best > -1e-6
        assert (verdict(flat((X * [1, 1e5, 1e-5]).T, y=y)) == "proper") == proper
        seen.add(proper)
    assert seen == {True, False}


def test_proper_priors_cost_no_linear_algebra(monkeypatch):
    monkeypatch.setattr(propriety, "null_space", None)
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(0, 100), shape=20)
        u = pm.Normal("u", pm.Normal("mean", 0, 1e8), 1e-3, shape=4)
        b = pm.MvNormal("b", np.zeros(2), cov=np.array([[2.0, 1], [1, 2]]))
        pm.Bernoulli("y", logit_p=walk + u[GROUP] + b[0] + b[1] * x, observed=x > 0)
    assert verdict(model) == "proper"


@pytest.mark.parametrize("length", [5, 100])
def test_null_space_of_islands(length):
    islands = 7
    ring = sparse.eye_array(length) - sparse.csr_array(np.roll(np.eye(length), 1, axis=1))
    rows = sparse.vstack([sparse.block_diag([ring] * islands), np.ones((1, length * islands))])
    null = null_space(sparse.csr_array(rows), np.geomspace(1e-8, 1e8, rows.shape[0])).toarray()
    assert np.linalg.matrix_rank(null) == null.shape[1] == islands - 1
    np.testing.assert_allclose(rows @ null, 0, atol=1e-7)


def test_null_space_with_negative_weights():
    rows = sparse.csr_array([[1.0, 0], [0, 1], [1, 1]])
    assert null_space(rows, np.array([3.0, 3, -1])).shape == (2, 0)
    null = null_space(rows, np.array([2.0, 2, -1])).toarray()
    np.testing.assert_allclose(null / null[0], [[1], [1]])


@pytest.mark.parametrize("driver", [PolyaGammaGibbs, sample])
def test_both_drivers_refuse(driver):
    with flat([1, x], y=x > 0), pytest.raises(NotConjugateError, match=r"improper.*proper prior"):
        driver()


def test_a_proper_posterior_under_a_flat_prior_is_sampled():
    draws = models.natively(flat([np.ones(20)], y=GROUP == 0), draws=2000)["posterior"]["b"]
    # The probability is Beta(5, 15), so its logit has mean ψ(5) − ψ(15) and sd 0.54.
    assert float(draws.mean()) == pytest.approx(-sum(1 / np.arange(5, 15)), abs=0.06)


@pytest.mark.parametrize(
    ("freedom", "flat_columns", "y", "is_proper"),
    [
        (1, [1], x > 0.3, False),
        (1, [1], MIXED, True),
        (1, [1], MIXED * (GROUP > 0), True),  # The other rows hold the intercept.
        (1, [1], x + (GROUP == 0) > 0.3, True),  # It takes both slopes, and their tails multiply.
        (2, [1], x > 0.3, True),
        (2, [1, MIXED], x > 0.3, False),
    ],
)
def test_a_heavy_tail_must_outweigh_the_flat_coefficients_room(freedom, flat_columns, y, is_proper):
    columns = np.column_stack([each * np.ones(20) for each in flat_columns])
    with pm.Model() as model:
        eta = columns @ pm.Flat("a", shape=len(flat_columns))
        eta += np.column_stack([GROUP == 0, x]) @ pm.StudentT("b", freedom, shape=2)
        pm.Bernoulli("y", logit_p=eta, observed=y)
    assert ("proper" if is_proper else "improper. b[1] separates") in verdict(model)
    assert (verdict(model) == "proper") == is_proper
