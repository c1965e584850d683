"""Latent Bernoullis: summed out of the rows that they own, or flipped as indicators."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import softmax

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect, explain
from pymc_polyagamma.running.starts import state_at
from tests.reading.oracle import (
    GROUPS,
    P,
    X,
    bernoulli,
    build,
    check,
    check_support,
    counts,
    every_state,
    group,
    labels,
    missing,
    normal,
    pymc_density,
    x,
)

sigmoid = pm.math.sigmoid
SEEN = np.array([[0, 0, 0], [1, 0, 1], [0, 0, 0], [0, 1, 0]])
DATE = x.reshape(SEEN.shape)
VISITED = ~missing(SEEN).mask
SITE = np.array([0, 0, 0, 1, 3, 3])  # Nobody went to the third.


def present(shape=GROUPS):
    p = sigmoid(X[:GROUPS] @ normal()) if shape == GROUPS else pm.Beta("psi", 2, 2)
    return pm.Bernoulli("z", p, shape=shape, initval=np.ones(shape, int))


def detection(date=DATE):
    return sigmoid(normal("a", ()) + normal("c", ()) * date)


def covariate():
    return normal("c", ()) * present()[group] + normal("a", ())


SUMMED = {
    "occupancy": lambda: pm.Bernoulli("y", present()[:, None] * detection(), observed=SEEN),
    "missing visits": lambda: pm.Bernoulli(
        "y", present()[:, None] * detection(), observed=np.where(VISITED, SEEN, np.nan)
    ),
    "masked visits": lambda: pm.Potential(
        "y", pm.logp(pm.Bernoulli.dist(present()[:, None] * detection() * VISITED), SEEN * VISITED)
    ),
    "long format": lambda: pm.Bernoulli(
        "y", present()[SITE] * detection(x[:6]), observed=[0, 0, 0, 1, 0, 1]
    ),
    "a switch": lambda: pm.Bernoulli(
        "y", pt.switch(present()[:, None], detection(), 0.01), observed=SEEN
    ),
    "totals": lambda: pm.Binomial("y", 3, present() * pm.Beta("p", 2, 2), observed=SEEN.sum(1)),
    "trials": lambda: pm.Binomial("y", 3 * present(), detection(x[:4]), observed=SEEN.sum(1)),
    "no coefficients": lambda: pm.Bernoulli(
        "y", present((GROUPS, 1)) * pm.Uniform("p"), observed=SEEN
    ),
    "counts": lambda: pm.Poisson(
        "y", present()[:, None] * pt.exp(normal("c", ()) * DATE), observed=2 * SEEN
    ),
    "two surveys": lambda: (
        pm.Bernoulli("y", (z := present())[:, None] * detection(), observed=SEEN),
        pm.Poisson("calls", z * pm.Gamma("rate", 2, 1), observed=[0, 0, 0, 2]),
    ),
    "a covariate": lambda: bernoulli(covariate()),
    "a covariate of counts": lambda: pm.NegativeBinomial(
        "y", mu=pt.exp(covariate()), alpha=pm.Gamma("alpha", 2, 1), observed=counts
    ),
    "a covariate of classes": lambda: pm.Categorical(
        "y", logit_p=covariate()[:, None] * np.arange(3), observed=labels
    ),
    "an index": lambda: bernoulli(normal("c", 2)[present()][group]),
}


@pytest.mark.parametrize("name", SUMMED)
def test_a_latent_state_is_summed_out_and_drawn_exactly(name):
    model = build(SUMMED[name])
    found, rng = check(model), np.random.default_rng(0)
    if not found.roles["z"].startswith("Latent state"):
        assert name == "an index"
        return
    point = {k: v + 0.3 if v.dtype.kind == "f" else v for k, v in found.initial_point.items()}
    points, density = every_state(point, "z"), pymc_density(model, ["y_unobserved"])
    p = softmax(list(map(density, points))) @ np.array([each["z"].ravel() for each in points])
    draws = found.imputers[0].draw(np.tile(state_at(found.problem, point), (1000, 1)), rng)
    assert (abs(draws.mean(0).ravel() - p) <= 4 * np.sqrt(abs(p * (1 - p)) / 1000) + 1e-9).all()


@pytest.mark.parametrize("visits", [(60,), (60, 3)])
@pytest.mark.parametrize(
    "detection", [lambda: pm.Beta("p", 2, 2), lambda: sigmoid(normal("p", ()))]
)
def test_many_sites_may_share_one_chance_of_detection(visits, detection):
    seen = np.random.default_rng(0).random(visits) < 0.3
    model = build(
        lambda: pm.Bernoulli(
            "y", (present(60) * detection())[(..., None)[: len(visits)]], observed=seen
        )
    )
    assert explain(model).updated["z"].startswith("Latent state")


def test_a_check_that_fails_in_one_state_leaves_the_other():
    def write():
        p = pm.Normal("a", 0.3) + pm.Normal("c", 0.1) * present((GROUPS, 1)) * abs(DATE)
        pm.Bernoulli("y", p, observed=SEEN)

    theirs = check_support(build(write), [{}, {"c": 0.6}, {"c": 50}, {"c": -1}, {"a": 1.1}])
    assert np.isfinite(theirs).tolist() == [True] * 4 + [False]


def test_so_does_one_that_depends_on_a_few_scalars_alone():
    def write():
        base, gain = (pm.StudentT(name, 3, mu=0.3) for name in "ac")
        z = pm.Bernoulli("z", 0.5, shape=(8, 1))
        pm.Bernoulli("y", base + gain * z, observed=np.tile(SEEN, (2, 1)))

    theirs = check_support(
        build(write), [{}, {"c": 0.9}, {"c": -0.5}, {"a": 1.1, "c": -0.5}, {"a": 2}]
    )
    assert np.isfinite(theirs).tolist() == [True] * 4 + [False]


def test_a_missing_covariate_that_is_binary():
    def write():
        smoker = pm.Bernoulli("smoker", pm.Beta("rate", 1, 1), observed=missing(labels % 2))
        bernoulli(X @ normal() + normal("c", ()) * smoker)

    assert check(build(write)).roles["smoker_unobserved"].startswith("Latent state")


@pytest.mark.parametrize("size", [P, 12])
def test_indicators_may_have_a_beta_prior(size):
    def write():
        included = pm.Bernoulli("included", pm.Beta("share", 1, 2), shape=size)
        bernoulli(np.tile(X, 4)[:, :size] @ (included * normal(shape=size)))

    assert check(build(write)).roles["included"].startswith("Indicators")


def test_the_published_sampler_leaves_a_latent_state():
    check(build(lambda: bernoulli(covariate())), left=["z"], needs_omega=True)
    model = build(SUMMED["occupancy"])
    with pytest.raises(NotConjugateError, match=r"'a' .*no Pólya-Gamma form"):
        detect(model, [model["a"]], needs_omega=True)


@pytest.mark.parametrize("name", ["occupancy", "masked visits"])
def test_nuts_alone_is_not_advised_for_a_latent_state(name):
    model = build(SUMMED[name])
    explanation = explain(model, [model[name] for name in "bcz"])
    assert list(explanation.left) == ["a"]
    assert "NUTS alone" not in explanation.summary


def test_advice_sees_into_a_potential():
    with pm.Model() as model:
        eta = X @ (b := normal()) + normal("a", ())
        pm.Potential("y", pm.logp(pm.Poisson.dist(pt.exp(eta)), counts))
    assert "NUTS must update 'a', and for that evaluates the likelihood 'y'" in (
        explain(model, [b]).summary
    )
