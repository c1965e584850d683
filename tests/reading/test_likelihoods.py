import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

from pymc_polyagamma.core.plain_density import log_terms
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect
from tests.reading.oracle import (
    GROUPS,
    N,
    P,
    X,
    bernoulli,
    build,
    check,
    counts,
    group,
    labels,
    missing,
    names,
    normal,
    x,
    y,
)

sigmoid, exp = pm.math.sigmoid, pm.math.exp
EXPOSURE = np.exp(x)
TABLE = np.eye(3, dtype=int)[labels] * counts[:, None] + 1


SIGMOIDS = {
    "invlogit": pm.math.invlogit,
    "fraction": lambda e: 1 / (1 + exp(-e)),
    "powers of e": lambda e: 1 / (1 + math.e**-e),
    "powers of 2": lambda e: 2**e / (1 + 2**e),
    "powers of 10": lambda e: 1 / (1 + 10 ** (-e / 4)),
    "exp2": lambda e: 1 / (1 + pt.exp2(e)),
    "odds": lambda e: exp(e) / (exp(e) + 1.0),
    "two odds": lambda e: exp(e) / (exp(x - e) + exp(e)),
    "complement": lambda e: 1 - sigmoid(e),
    "complement of a fraction": lambda e: 1 - 1 / (1 + exp(e)),
    "power": lambda e: (1 + exp(-e)) ** -1,
    "tanh": lambda e: 0.5 * (1 + pt.tanh(e / 2)),
    "halved tanh": lambda e: (pt.tanh(e) + 1) / 2,
    "softplus": lambda e: exp(-pt.softplus(-e)),
    "deterministic": lambda e: pm.Deterministic("p", sigmoid(pm.Deterministic("e", e))),
    "indexed": lambda e: sigmoid(e[:GROUPS])[group],
    "joined": lambda e: pt.concatenate([sigmoid(e[:5]), 1 - sigmoid(e[5:])]),
    "scalar": lambda e: sigmoid(e[0]),
}
LOOK_ALIKES = {
    "rescaled": lambda e: 0.9 * sigmoid(e),
    "lapse": lambda e: 0.05 + 0.9 * sigmoid(e),
    "clipped": lambda e: pt.clip(sigmoid(e), 0.01, 0.99),
    "squared": lambda e: sigmoid(e) ** 2,
    "probit": pm.math.invprobit,
    "cloglog": lambda e: 1 - exp(-exp(e)),
    "wrong denominator": lambda e: 1 / (2 + exp(-e)),
    "other numerator": lambda e: exp(e) / (1 + exp(2 * e) + exp(e)),
    "transposed numerator": lambda e: exp(e[::-1] / 9) / (1 + exp(e / 9)),
    "wide guard": lambda e: pt.switch(pt.eq(p := sigmoid(e), 0), 0.1, p),
}


def class_logits():
    return X @ normal(shape=(P, 3))


def reference_logits():
    return pt.concatenate([np.zeros((N, 1)), X @ normal(shape=(P, 2))], axis=1)


def negative_binomial(alpha, observed=counts):
    pm.NegativeBinomial("y", mu=exp(X @ normal()) * EXPOSURE, alpha=alpha, observed=observed)


TAKEN = {
    "binomial": lambda: pm.Binomial("y", n=counts + y, logit_p=X @ normal(), observed=counts),
    "fractional data": lambda: pm.Binomial("y", n=5.9, logit_p=X @ normal(), observed=counts * 0.9),
    "data in a container": lambda: pm.Bernoulli(
        "y", logit_p=X @ normal(), observed=pm.Data("data", y * 1.9)
    ),
    "data larger than p": lambda: pm.Binomial(
        "y", n=[[5], [7]], logit_p=X @ normal(), observed=[counts, counts[::-1]]
    ),
    "one row": lambda: pm.Bernoulli("y", logit_p=normal(shape=()), observed=0),
    "nullable column": lambda: pm.Bernoulli(
        "y", logit_p=X @ normal(), observed=pd.Series(y, dtype="Int64")
    ),
    "geometric": lambda: pm.Geometric("y", p=sigmoid(X @ normal()), observed=counts + 1),
    "fixed dispersion": lambda: negative_binomial(5),
    "unknown dispersion": lambda: negative_binomial(pm.Gamma("alpha", 2, 0.5)),
    "inverse dispersion": lambda: negative_binomial(1 / pm.HalfNormal("phi")),
    "dispersion by group": lambda: negative_binomial(exp(normal("log_alpha", GROUPS))[group]),
    "missing counts": lambda: negative_binomial(pm.Exponential("alpha", 1), missing(counts)),
    "p and n": lambda: pm.NegativeBinomial("y", p=sigmoid(X @ normal()), n=2.5, observed=counts),
    "p and unknown n": lambda: pm.NegativeBinomial(
        "y", p=sigmoid(X @ normal()), n=pm.Gamma("n", 2, 1), observed=counts
    ),
    "categorical": lambda: pm.Categorical("y", logit_p=class_logits(), observed=labels),
    "reference class": lambda: pm.Categorical("y", logit_p=reference_logits(), observed=labels),
    "class intercepts": lambda: pm.Categorical("y", logit_p=normal(), observed=labels),
    "missing classes": lambda: pm.Categorical(
        "y", logit_p=class_logits(), observed=missing(labels)
    ),
    "softmax by hand": lambda: pm.Categorical(
        "y", p=(w := exp(class_logits())) / w.sum(-1, keepdims=True), observed=labels
    ),
    "transposed softmax": lambda: pm.Categorical(
        "y", p=pm.math.softmax(class_logits().T, axis=0).T[group], observed=labels
    ),
    "multinomial": lambda: pm.Multinomial(
        "y", n=TABLE.sum(1), p=pm.math.softmax(reference_logits(), axis=-1), observed=TABLE
    ),
    "two likelihoods": lambda: (
        bernoulli((eta := X @ normal()) + normal("a", ())),
        pm.Binomial("z", n=6, logit_p=normal("c", ()) - eta, observed=counts),
    ),
    "normal likelihood": lambda: (
        bernoulli(eta := X @ normal()),
        pm.Normal("z", normal("a", ()) + 2 * eta, pm.HalfNormal("sigma"), observed=missing(x)),
    ),
}

WITHOUT_OMEGA = {
    "Poisson": lambda e: pm.Poisson("y", exp(e), observed=counts),
    "Potential": lambda e: (bernoulli(e), pm.Potential("penalty", -(e**4).sum())),
    "dispersion": lambda e: pm.NegativeBinomial("y", mu=exp(e), alpha=exp(e[0]), observed=counts),
    "not linear": lambda e: pm.NegativeBinomial("y", mu=pt.softplus(e), alpha=2, observed=counts),
    "more than one class": lambda e: pm.Categorical("y", logit_p=e[:, None] * X, observed=labels),
    "Normal variable": lambda e: (
        bernoulli(e),
        pm.Potential("p", -(pm.Normal("u", 0, exp(e[0])) ** 2)),
    ),
    "Laplace variable": lambda e: (
        bernoulli(e),
        pm.Potential("p", -(pm.Laplace("u", e[0], 1) ** 2)),
    ),
}
REFUSED = {
    "total_size": lambda e: pm.Bernoulli("y", logit_p=e, observed=y, total_size=99),
    "minibatch": lambda e: bernoulli(e * pm.Minibatch(x, batch_size=N)),
}


@pytest.mark.parametrize("spelling", SIGMOIDS)
def test_spellings_of_the_sigmoid(spelling):
    model = build(lambda: pm.Bernoulli("y", SIGMOIDS[spelling](X @ normal()), observed=y))
    [system] = check(model).problem.systems
    assert system.size == P
    assert system.likelihoods[0].family.is_augmented


@pytest.mark.parametrize("spelling", LOOK_ALIKES)
def test_look_alikes_are_taken_as_they_are_written(spelling):
    model = build(lambda: pm.Bernoulli("y", LOOK_ALIKES[spelling](X @ normal()), observed=y))
    with pytest.raises(NotConjugateError, match=r"'b' .*Bernoulli likelihood 'y'"):
        detect(model, needs_omega=True)
    assert check(model).problem.systems[0].size == P


@pytest.mark.parametrize("name", TAKEN)
def test_likelihoods_have_pymcs_density(name):
    check(build(TAKEN[name]))


@pytest.mark.parametrize("obstacle", REFUSED)
def test_other_likelihoods_are_refused_by_name(obstacle):
    with pytest.raises(NotConjugateError, match=f"'b' .*{obstacle}"):
        detect(build(lambda: REFUSED[obstacle](X @ normal())))


@pytest.mark.parametrize("obstacle", WITHOUT_OMEGA)
def test_only_the_published_sampler_needs_a_conjugate_form(obstacle):
    model = build(lambda: WITHOUT_OMEGA[obstacle](X @ normal()))
    with pytest.raises(NotConjugateError, match=f"'b' .*{obstacle}"):
        detect(model, needs_omega=True)
    check(model)


def test_a_softmax_over_the_wrong_axis_is_an_error():
    with pytest.raises(NotConjugateError, match="Row 0 of the Categorical likelihood 'y'"):
        detect(build(lambda: pm.Categorical("y", pm.math.softmax(class_logits()), observed=labels)))


def test_a_negative_binomials_predictor_is_its_log_mean():
    [system] = detect(build(TAKEN["unknown dispersion"])).problem.systems
    beta, alpha = np.array([0.3, -1.0, 0.5]), 2.5
    effects = system.effects(beta, system.values_at(np.append(beta, np.log(alpha))))
    [log_mean], [successes, trials, shift] = system.likelihoods[0].inputs_at(effects)
    np.testing.assert_allclose(log_mean, X @ beta + x)
    np.testing.assert_allclose([successes, trials], [counts, counts + alpha])
    np.testing.assert_allclose(shift, -np.log(alpha))


@pytest.mark.parametrize("alpha", [0.01, 999.0, 1001.0, 1e15])
def test_the_dispersions_normaliser_is_accurate_near_poisson(alpha):
    model = build(lambda: negative_binomial(exp(pm.Flat("log_alpha")), observed=counts * 40))
    system = detect(model).problem.systems[0]
    total = log_terms(system, system.values_at(np.append(np.zeros(P), np.log(alpha)))).sum()
    exact = sum(np.log(alpha + np.arange(count)).sum() for count in counts * 40)
    np.testing.assert_allclose(total, exact, rtol=1e-12)


def test_a_coefficient_that_feeds_something_else_is_left_by_the_published_sampler():
    def write():
        shared = normal("shared", ())
        bernoulli(X @ normal() + shared * x)
        pm.Poisson("z", exp(shared), observed=counts)

    found = check(build(write), left=["shared"], needs_omega=True)
    assert "Poisson likelihood 'z'" in found.left["shared"]
    check(build(write))


def test_a_coefficient_shared_between_classes_is_left_by_the_published_sampler():
    def write():
        pm.Categorical("y", logit_p=class_logits() + normal("price", ()) * X, observed=labels)

    check(build(write), left=["price"], needs_omega=True)
    check(build(write))


def test_trials_that_the_coefficients_set():
    def write():
        e = X @ normal()
        pm.Binomial("y", n=(e**2).astype(int) + 6, logit_p=e, observed=counts)

    check(build(write))


def test_unknown_trials_are_conditioned_on():
    model = build(
        lambda: pm.Binomial("y", pm.Poisson("n", 9), logit_p=X @ normal(), observed=counts)
    )
    [rows] = check(model, left=["n"], vars=[model["b"]]).problem.systems[0].likelihoods
    assert not rows.givens[1].is_constant


def test_missing_outcomes_are_integrated_out_and_drawn():
    found = check(build(lambda: pm.Bernoulli("y", logit_p=X @ normal(), observed=missing(y))))
    [rows], [imputer] = found.problem.systems[0].likelihoods, found.imputers
    assert (imputer.name, len(rows)) == ("y_unobserved", N - 3)
    states = np.zeros((2000, found.problem.size))
    states[:, :P] = [1.0, -2.0, 0.5]
    p = expit(X[missing(y).mask] @ states[0, :P])
    errors = (imputer.draw(states, np.random.default_rng(0)).mean(0) - p) / np.sqrt(
        p * (1 - p) / 2000
    )
    assert abs(errors).max() < 4


@pytest.mark.parametrize("name", ["missing counts", "missing classes", "normal likelihood"])
def test_imputers_draw_arrays_of_the_variables_kind(name):
    found = detect(build(TAKEN[name]))
    draws = found.imputers[0].draw(np.zeros((2, found.problem.size)), np.random.default_rng(0))
    start = found.initial_point[found.imputers[0].name]
    assert (draws.shape, draws.dtype) == ((2, 3), start.dtype)


@pytest.mark.parametrize(
    "write",
    [
        lambda: pm.Bernoulli("y", logit_p=X @ normal(), observed=missing(y)),
        lambda: pm.Categorical("y", logit_p=class_logits(), observed=missing(labels)),
        lambda: pm.NegativeBinomial(
            "y", mu=exp(X @ normal()), alpha=pm.Gamma("alpha", 2, 1), observed=missing(counts)
        ),
    ],
    ids=["bernoulli", "categorical", "negative binomial"],
)
def test_missing_outcomes_that_are_read_are_conditioned_on(write):
    model = build(lambda: bernoulli(normal("c", ()) * write(), "z"))
    check(model, left=detect(model).left.keys() & {"y_unobserved"})
    found = check(model, left=["y_unobserved"], needs_omega=True)
    assert not found.imputers
    assert len(found.problem.systems[0].likelihoods) == 3
    assert "y_unobserved" in names(found.problem, found.problem.systems[0].values.inputs)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda e: pm.Bernoulli("y", logit_p=e, observed=y + 1), "0 or 1.*values seen: 1, 2"),
        (lambda e: pm.Bernoulli("y", logit_p=e, observed=2 * y - 1), "values seen: -1, 1"),
        (lambda e: pm.Binomial("y", n=2, logit_p=e, observed=counts), "between 0 and n"),
        (lambda e: pm.Geometric("y", sigmoid(e), observed=y), "1 or more"),
        (lambda e: pm.NegativeBinomial("y", mu=exp(e), alpha=2, observed=-y), "0 or more"),
        (lambda e: pm.NegativeBinomial("y", mu=exp(e), alpha=-2, observed=y), "must be positive"),
        (lambda e: pm.Categorical("y", logit_p=e[:3], observed=labels + 1), "from 0 to 2"),
        (lambda e: pm.Multinomial("y", 3, pm.math.softmax(e[:3]), observed=TABLE), "total is n"),
        (lambda e: pm.Categorical("y", logit_p=e[:, None], observed=0 * y), "two or more classes"),
        (lambda e: pm.Binomial("y", n=10**13, logit_p=e, observed=y), "at most 1e.12"),
        (lambda e: pm.NegativeBinomial("y", mu=exp(e), alpha=1e13, observed=y), "at most 1e.12"),
    ],
)
def test_impossible_outcomes_are_refused(write, message):
    with pytest.raises(NotConjugateError, match=f"'y'.*{message}"):
        detect(build(lambda: write(X @ normal())))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "predictor",
    [
        lambda design, b: design @ b,
        lambda design, b: b[group % P] * design[:, 1],
        lambda design, b: X @ b + design[:, 1],
        lambda design, b: design @ (b * pm.HalfNormal("s")),
    ],
    ids=["matrix", "group slope", "offset", "scaled"],
)
def test_a_covariate_that_is_not_finite_is_refused_with_its_first_row(predictor, bad):
    design = X.copy()
    design[[7, 9], 1] = bad
    with pytest.raises(NotConjugateError, match="Row 7 of the predictor of 'y'"):
        detect(build(lambda: bernoulli(predictor(design, normal()))))


@pytest.mark.parametrize("container", [lambda name, values: values, pm.Data])
@pytest.mark.parametrize(
    "write",
    [
        lambda e, column: pm.Bernoulli("y", logit_p=e, observed=column),
        lambda e, column: pm.Categorical("y", logit_p=pt.stack([0 * x, e], 1), observed=column),
        lambda e, column: (bernoulli(e, "z"), pm.Normal("y", e, observed=column)),
    ],
    ids=["bernoulli", "categorical", "normal"],
)
def test_a_column_of_outcomes_is_not_broadcast_against_the_predictor(write, container):
    model = build(lambda: write(container("X", X) @ normal(), container("column", y[:, None])))
    with pytest.raises(NotConjugateError, match=rf"'y'.*\({N}, 1\), to \({N}, {N}\)"):
        detect(model)
