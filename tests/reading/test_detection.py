import pickle
import tracemalloc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.reading import detect, explain
from pymc_polyagamma.reading.affine import operations
from tests.reading.oracle import (
    N,
    P,
    X,
    bernoulli,
    build,
    check,
    counts,
    group,
    normal,
    unknown_count,
    x,
    y,
)


def with_containers():
    with pm.Model(coords={"row": range(N), "column": list("abc")}) as model:
        b = pm.Normal("b", 0, pm.HalfNormal("sigma"), dims="column")
        eta = pm.Data("X", X, dims=("row", "column")) @ b
        pm.Bernoulli("y", logit_p=eta, observed=pm.Data("outcome", y, dims="row"), dims="row")
    return model


def test_new_data_is_noticed_and_read():
    model = with_containers()
    found = detect(model)
    pm.set_data({"X": X.copy()}, model)
    assert found.data
    assert not found.data.changed()
    copy, watcher = cloudpickle.loads(cloudpickle.dumps((model, found.data)))
    assert not watcher.changed()
    pm.set_data({"X": X[:5], "outcome": y[:5]}, copy, coords={"row": range(5)})
    assert watcher.changed()
    assert check(copy).likelihoods == {"y": "Bernoulli, 5 rows."}
    assert not detect(build(lambda: bernoulli(X @ normal()))).data


@pytest.mark.parametrize("predictor", [lambda a, b: a @ b, lambda a, b: a @ b + x])
def test_containers_of_different_lengths_are_refused(predictor):
    model = build(lambda: bernoulli(predictor(pm.Data("X", X), normal())))
    pm.set_data({"X": X[:5]}, model)
    with pytest.raises(NotConjugateError, match=r"'y'.*set_data"):
        detect(model)


def test_an_index_out_of_range_is_refused():
    model = build(lambda: bernoulli(normal()[pm.Data("group", group)]))
    with pytest.raises(NotConjugateError, match=r"'y'.*out of bounds"):
        detect(model)


def test_the_record_holds_no_part_of_the_model():
    model = with_containers()
    problem = detect(model).problem
    assert b"pymc.model" not in pickle.dumps(problem)
    values = problem.systems[0].values_at(np.ones(problem.size))
    pm.set_data({"X": 2 * X}, model)
    np.testing.assert_array_equal(problem.systems[0].likelihoods[0].predictors[0].dense[0][1], X)
    np.testing.assert_array_equal(problem.systems[0].values_at(np.ones(problem.size)), values)


def test_a_copy_of_a_model_has_its_own_variables():
    model = with_containers()
    frozen = freeze_dims_and_data(model)
    assert set(check(frozen).updated) == set(frozen.value_vars)
    with pytest.raises(NotConjugateError, match="not a free variable of this model"):
        detect(frozen, [model["b"]])


def test_the_initial_point_is_pymcs():
    with pm.Model() as model:
        sigma = pm.Gamma("sigma", 3, 1, initval=0.7)
        pm.Uniform("bounded", 0, sigma)
        pm.Dirichlet("shares", np.arange(1.0, 4))
        pm.Poisson("count", 4 * sigma)
        bernoulli(X @ pm.Normal("b", sigma, sigma, shape=P))
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        expected = model.initial_point()
    point = detect(model).initial_point
    assert list(point) == list(expected)
    for name, start in expected.items():
        np.testing.assert_allclose(point[name], start, strict=True)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        b = pm.Normal("b", 0.1, pm.HalfNormal("sigma"), shape=P)
        bernoulli(X.astype("float32") @ b + pt.stack([b[0], b[1]])[y])
        alpha = pm.Gamma("alpha", 2, 1)
        pm.NegativeBinomial("z", mu=pt.exp(X.astype("float32") @ b), alpha=alpha, observed=counts)
        check(model, tolerance=1e-4)


def test_a_plain_regression_compiles_nothing_and_copies_no_design(monkeypatch):
    design = np.random.default_rng(0).normal(size=(20_000, 100))
    with pm.Model() as model:
        eta = normal("a", ()) + design @ normal(shape=100)
        pm.Bernoulli("y", p=1 / (1 + pt.exp(-eta)), observed=design[:, 0] > 0)
    monkeypatch.setattr(pytensor.link.basic.Linker, "__init__", None)
    tracemalloc.start()
    detect(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < design.nbytes / 2


def test_a_fault_in_the_table_is_caught_by_pymcs_density(monkeypatch):
    rules = operations._ELEMENTWISE
    monkeypatch.setitem(rules, pytensor.scalar.Tanh, rules[pytensor.scalar.Add])
    with pytest.raises(NotConjugateError, match="not PyMC's"):
        detect(build(lambda: bernoulli(pt.tanh(1e6 * X @ normal()))))


@pytest.mark.parametrize(
    "predictor",
    [
        lambda: X * [1, 1e8, 1e-8] @ normal(),
        lambda: X @ normal() + 40 * x,
        lambda: X @ normal() + 1e4,
        lambda: X @ pm.Normal("b", 1e6, 1e-6, shape=P),
        lambda: X @ normal() * pm.HalfNormal("s", 1e9) + 1e3 * pm.Laplace("a", 1, 1),
        lambda: pm.MvNormal("b", x, tau=pm.Gamma("tau", 3, 1) * (X @ X.T + 1e-9 * np.eye(N))),
    ],
    ids=["unscaled", "some saturated", "all saturated", "tight prior", "huge scale", "singular"],
)
def test_extreme_numbers_raise_no_false_alarm(predictor):
    assert "b" in detect(build(lambda: bernoulli(predictor()))).roles


def test_a_refusal_names_the_coefficients_first():
    def write():
        pm.Poisson("y", pt.exp(pm.Normal("u", 0, pm.HalfNormal("s"), shape=4)[group]), observed=y)

    with pytest.raises(NotConjugateError, match=r"(?s)'u' feeds the Poisson.*'s' "):
        detect(build(write), needs_omega=True)


def test_explain_says_who_updates_what_and_escapes_names():
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        bernoulli(X @ pm.Normal("<b>", 0, sigma, shape=P) + unknown_count("a", 1))
        explanation = explain()
    assert (list(explanation.updated), list(explanation.left)) == (["sigma", "<b>"], ["a"])
    assert "2 of the 3" in str(explanation)
    assert "a: It is discrete" in str(explanation)
    assert "<code>&lt;b&gt;</code>" in explanation._repr_html_()


@pytest.mark.parametrize(
    ("write", "text"),
    [
        (lambda: pm.Laplace("y", pt.sort(X @ normal()), 1, observed=x), "passes through `sort`"),
        (lambda: pm.Bernoulli("y", logit_p=X @ normal(), observed=y + 1), "0 or 1"),
        (lambda: bernoulli(pm.Flat("b") * (y - 0.5)), "improper"),
        (lambda: None, "no variable"),
    ],
)
def test_explain_does_not_raise_for_a_refusal(write, text):
    explanation = explain(build(write))
    assert not explanation.updated
    assert text in " ".join(str(explanation).split())


def test_evaluate_agrees_with_pytensor():
    stack, vector = pt.tensor3("stack"), pt.vector("vector")
    root = pt.linalg.cholesky(stack @ stack.mT + np.eye(P))
    outputs = [
        pt.linalg.solve_triangular(root, vector, lower=True, b_ndim=1),
        pt.logsumexp(stack, axis=0) + pt.erf(vector) + pt.log1mexp(-(vector**2)),
        pt.einsum("abc,c->ba", stack, pt.softplus(vector)),
        pt.argmax(stack, axis=1) // 2,
        pytensor.scan(lambda a, b: a + b / 2, vector, pt.zeros(()), return_updates=False),
    ]
    givens = {stack: X.reshape(4, P, P), vector: x[:P]}
    with pytensor.config.change_flags(cxx=""):
        expected = pytensor.function(list(givens), outputs, mode="FAST_COMPILE")(*givens.values())
        for result, reference in zip(evaluate(outputs, givens), expected, strict=True):
            np.testing.assert_allclose(result, reference, strict=True)
