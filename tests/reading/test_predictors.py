import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytensor.gradient import disconnected_grad, grad_scale, zero_grad
from scipy.sparse import csr_matrix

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
    check_support,
    group,
    normal,
    x,
    y,
)

SPARSE = csr_matrix(X * (X > 0))
SQUARE = np.tril(X[:P]) + 2 * np.eye(P)

AFFINE = {
    "matmul": lambda b: X @ b,
    "dot": lambda b: pm.math.dot(X, b),
    "transposed": lambda b: b @ X.T,
    "einsum": lambda b: pt.einsum("ij,j->i", X, b),
    "tensordot": lambda b: pt.tensordot(X, b, 1),
    "batched": lambda b: (X.reshape(2, N // 2, P) @ b[None, :, None]).ravel(),
    "sum of products": lambda b: (X * b).sum(-1),
    "sum along the first axis": lambda b: (b[:, None] * X.T).sum(0) + b.mean(),
    "terms and offset": lambda b: 3 - b[0] + b[1] * x / 4 - (x - b[2]) * x + x,
    "affine before the product": lambda b: X @ (2 * b[::-1] + b - 1),
    "scaled after the product": lambda b: -(X @ b) * x,
    "index": lambda b: b[group % P] * x,
    "mask": lambda b: pt.tile(X @ b, 2)[np.arange(2 * N) % 2 == 0],
    "rows of a product": lambda b: (X[:GROUPS] @ b)[group],
    "join": lambda b: pt.concatenate([X[:5] @ b, np.ones(4), b]),
    "stack": lambda b: X @ pt.stack([b[1], 2.0, b[0] + b[1]]),
    "reshape": lambda b: pt.outer(b, pt.as_tensor(x[:4])).T.reshape((N,)),
    "repeat and roll": lambda b: pt.roll(pt.repeat(b, 4), 1),
    "split": lambda b: pt.split(pt.tile(b, 5), [3, N], n_splits=2)[1],
    "set": lambda b: pt.set_subtensor(pt.as_tensor(x)[[1, 4, 5]], b),
    "repeated increments": lambda b: pt.inc_subtensor((X @ b)[np.array([1, 1, 5])], b),
    "sliced increment": lambda b: pt.inc_subtensor(pt.zeros(N)[2:8], b[1]),
    "cumulative sum": lambda b: pt.cumsum(X * b, axis=0)[:, 1] / 3 + pt.diff(b).sum(),
    "diagonal": lambda b: pt.diagonal(X @ pt.diag(b) @ X.T),
    "constant switch": lambda b: pt.switch(x > 0, b[0], X @ b),
    "solve": lambda b: X @ pt.linalg.solve(SQUARE, b),
    "triangular solve": lambda b: X @ pt.linalg.solve_triangular(SQUARE + 1, b, lower=True),
    "first power": lambda b: (X @ b) ** 1,
    "sparse dot": lambda b: pytensor.sparse.dot(pytensor.sparse.as_sparse(SPARSE), b),
    "structured dot": lambda b: pytensor.sparse.structured_dot(SPARSE, b[:, None])[:, 0],
    "data": lambda b: pm.Data("X", X) @ b + b[pm.Data("g", group % P)],
    "shape alone": lambda b: X @ (b + pt.exp(pt.zeros_like(b))) / b.shape[0],
    "false gradients": lambda b: X @ (zero_grad(b) + disconnected_grad(b) + grad_scale(b, 2)),
    "small integers": lambda b: b[0] * 20 * 20 / 400 + np.int8(100) * (b[1] * np.int8(100)) / 1e4,
    "one logit for all": lambda b: b.sum(),
}

NOT_AFFINE = {
    "clip": lambda b: pt.clip(X @ b, -50, 50),
    "maximum": lambda b: X @ pt.maximum(b, -100),
    "floor": lambda b: X @ (pt.floor(b) + b),
    "exp": lambda b: X @ pt.exp(b),
    "abs": lambda b: X @ abs(b),
    "cast": lambda b: X @ b.astype("int64"),
    "multiplies itself": lambda b: b[0] * b[1] * x,
    "division": lambda b: x / b[0],
    "switch": lambda b: pt.switch(b[0] > 99, 0, X @ b),
    "indexing": lambda b: b[pt.argmax(b)] * x,
    "cumsum or cumprod": lambda b: X @ pt.cumprod(b),
    "sort": lambda b: X @ pt.sort(b),
    "solve": lambda b: X @ pt.linalg.solve(SQUARE + b, np.ones(P)),
    "pow": lambda b: (X @ b / 9) ** 2,
}


@pytest.mark.parametrize("spelling", AFFINE)
def test_affine_predictors_have_pymcs_density(spelling):
    check(build(lambda: bernoulli(AFFINE[spelling](normal()))))


@pytest.mark.parametrize("obstacle", NOT_AFFINE)
def test_other_predictors_move_by_gradients_or_are_refused_by_name(obstacle):
    model = build(lambda: bernoulli(NOT_AFFINE[obstacle](normal() + 2)))
    with pytest.raises(NotConjugateError, match=f"'b' .*{obstacle}.*boost"):
        detect(model, needs_omega=True)
    assert not check(model).problem.systems[0].size


def test_a_sparse_matrix_stays_sparse():
    model = build(lambda: bernoulli(pytensor.sparse.as_sparse(SPARSE) @ normal()))
    logit = detect(model).problem.systems[0].likelihoods[0].predictors[0]
    assert logit.sparse is not None
    np.testing.assert_array_equal(logit.to_sparse(P).toarray(), SPARSE.toarray())


def test_a_shape_that_a_coefficient_sets_is_not_a_constant():
    def write():
        b = normal()
        bernoulli(X @ b * b[b > -1].shape[0])

    with pytest.raises(NotConjugateError, match="'b'"):
        detect(build(write), needs_omega=True)
    check_support(build(write), [{}, {"b": [0.1, -1.5, 0.2]}])


def test_a_sum_over_a_varying_selection_is_not_frozen():
    def write():
        s = pm.Laplace("s", [0.01, -0.01, 0.02, -0.02, 0.01], 1)
        bernoulli(X @ normal() * s[s > 0].sum() + s[s < 0].sum())

    check(build(write))


@pytest.mark.parametrize("spelling", ["matmul", "dot", "transposed", "einsum", "sum of products"])
def test_a_plain_regression_holds_the_users_matrix(spelling):
    system = detect(build(lambda: bernoulli(AFFINE[spelling](normal())))).problem.systems[0]
    [(columns, matrix)] = system.likelihoods[0].predictors[0].dense
    assert np.shares_memory(matrix, X)
    assert system.values is None
    assert columns.tolist() == system.effects.coefficient.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a > 0,
        lambda a: (40 * a).astype("int8"),
        lambda a: a.astype("float32"),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: np.broadcast_to(a, a.shape),
        pd.DataFrame,
    ],
    ids=["bool", "int8", "float32", "Fortran", "strided", "read-only", "DataFrame"],
)
def test_any_array_gives_the_same_rows(convert):
    design = convert(X)
    found = detect(build(lambda: bernoulli(pm.math.dot(design, 3 * normal()) * 100)))
    system, beta = found.problem.systems[0], np.array([0.3, -1.0, 2.0])
    logits = system.likelihoods[0].predictors[0](system.effects(beta, np.ones(1)))
    np.testing.assert_allclose(logits, 300 * np.asarray(design, float) @ beta)


@pytest.mark.parametrize("classes", [2, 20])
def test_a_matrix_of_coefficients_with_a_matrix_outcome(classes):
    outcome = np.resize(y[:7], (N, classes))
    check(
        build(lambda: pm.Bernoulli("y", logit_p=X @ normal(shape=(P, classes)), observed=outcome))
    )


def test_an_observed_variable_as_a_covariate_stands_for_its_data():
    def write():
        covariate = pm.Normal("x", 0, 1, observed=x)
        bernoulli(normal(shape=()) * covariate)

    [(_, matrix)] = check(build(write)).problem.systems[0].likelihoods[0].predictors[0].dense
    np.testing.assert_array_equal(matrix[:, 0], x)


def test_hundreds_of_scalar_terms():
    design = np.random.default_rng(0).normal(size=(N, 500))
    model = build(lambda: bernoulli(sum(normal(f"b{j}", ()) * c for j, c in enumerate(design.T))))
    logit = detect(model).problem.systems[0].likelihoods[0].predictors[0]
    np.testing.assert_array_equal(logit.to_sparse(500).toarray(), design)


def test_many_groups_stay_sparse_with_few_values():
    rng = np.random.default_rng(0)
    index, column = np.arange(60_000) % 30_000, rng.normal(size=60_000)
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", shape=2)
        eta = pm.Normal("u", 0, sigma[0], shape=30_000)[index]
        eta += column * sigma[1] * pm.Normal("z", shape=30_000)[index]
        pm.Bernoulli("y", logit_p=eta, observed=column > 0)
    system = detect(model).problem.systems[0]
    logit = system.likelihoods[0].predictors[0]
    assert (logit.dense, logit.sparse.nnz) == ((), 120_000)
    assert (system.effects.size, system.values.size) == (90_000, 4)


def test_named_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(N), "column": range(P), "group": range(GROUPS)}) as model:
        sigma = pmd.HalfNormal("sigma", 1)
        b = pmd.Normal(
            "b",
            pmd.as_xtensor(X[:GROUPS], dims=("group", "column")),
            sigma,
            dims=("column", "group"),
        )
        z = pmd.ZeroSumNormal("z", sigma=sigma, core_dims="group")
        index = pmd.Data("index", group, dims="row")
        eta = pmd.Data("X", X, dims=("row", "column")).dot(b.isel(group=index), dim="column")
        eta += z.isel(group=index) * sigma
        if hasattr(pmd, "Bernoulli"):
            pmd.Bernoulli("y", logit_p=eta, observed=pmd.as_xtensor(y, dims="row"), dims="row")
        else:
            bernoulli(eta.values)
    check(model)


def test_named_dims_in_another_order_than_the_outcomes():
    import pymc.dims as pmd

    if not hasattr(pmd, "Binomial"):
        pytest.skip("pymc.dims has a Binomial from PyMC 6 on")
    with pm.Model(coords={"column": range(P), "task": range(P)}) as model:
        b = pmd.Normal("b", dims=("column", "task"))
        eta = pmd.as_xtensor(X[:P], dims=("row", "column")).dot(b, dim="column")
        outcomes = pmd.as_xtensor(np.arange(9).reshape(P, P), dims=("task", "row"))
        model.add_coord("row", range(P))
        pmd.Binomial("y", n=9, logit_p=eta, observed=outcomes, dims=("task", "row"))
    check(model)


# Random predictors: trees over vectors of N elements, in which `b` and `u` are Normal and `s` not.
LEAVES = {
    "b": lambda v: X @ v["b"],
    "b0": lambda v: v["b"][0] * x,
    "u": lambda v: v["u"][group],
    "s": lambda v: v["s"] * np.ones(N),
    "x": lambda v: pt.as_tensor(x),
}
UNARY = {
    "negate": lambda a: -a,
    "scale": lambda a: a * x / 2,
    "reverse": lambda a: a[::-1],
    "gather": lambda a: a[group],
    "centre": lambda a: a - a.mean(),
    "mix": lambda a: pt.dot(X, pt.dot(a, X)) / N,
    "fold": lambda a: a.reshape((3, 4)).T.ravel(),
    "scatter": lambda a: pt.inc_subtensor(a[group], a) / 3,
    "tanh": pt.tanh,
    "clip": lambda a: pt.clip(a, -99, 99),
}
BINARY = {
    "add": pt.add,
    "subtract": pt.sub,
    "splice": lambda a, b: pt.concatenate([a[:5], b[5:]]),
    "choose": lambda a, b: pt.switch(x > 0, a, b),
    "multiply": lambda a, b: a * b / 4,
}
TREES = st.recursive(
    st.sampled_from(list(LEAVES)).map(lambda leaf: (leaf,)),
    lambda trees: (
        st.tuples(st.sampled_from(list(BINARY)), trees, trees)
        | st.tuples(st.sampled_from(list(UNARY)), trees)
    ),
    max_leaves=7,
)


def grow(tree, variables):
    """Return the tensor, the Normal variables in it, and those that it is not affine in."""
    name, *branches = tree
    if not branches:
        return LEAVES[name](variables), {name[0]} & {"b", "u"}, set()
    tensors, inside, curved = zip(*(grow(branch, variables) for branch in branches), strict=True)
    curved = set().union(*curved)
    if name in ("tanh", "clip"):
        curved |= inside[0]
    if name == "multiply":
        curved |= inside[0] & inside[1]
    return (UNARY | BINARY)[name](*tensors), set().union(*inside), curved


@settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.tuples(st.sampled_from(list(BINARY)), TREES, TREES))
def test_random_predictors(tree):
    with pm.Model() as model:
        variables = {"b": normal(), "u": normal("u", GROUPS), "s": pm.HalfNormal("s")}
        eta, inside, curved = grow(tree, variables)
        bernoulli(eta)
    if not inside and "'s'" not in str(tree):
        with pytest.raises(NotConjugateError):
            detect(model)
        return
    problem = check(model, left=detect(model).left).problem
    starts = {v.name: v.start for v in problem.variables}
    stop = problem.systems[-1].coefficients.stop
    assert {name for name, start in starts.items() if start < stop} == inside - curved
