"""The interpreted value function and its gradient, against NumPy and differences."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import sparse

from pymc_polyagamma.reading.factors import ModelGraph
from tests.graph.graphs import assert_right, call, function_of

MATRIX = np.random.default_rng(0).normal(size=(5, 4))
COVARIANCE, RING = MATRIX.T @ MATRIX, np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
START = pm.Normal.dist()


def lkj(size, eta=2):
    return pm.LKJCholeskyCov("chol", n=size, eta=eta, sd_dist=pm.Exponential.dist(1, shape=size))[0]


# Each is given a real parameter m, and the positive ones s and t.
PRIORS = {
    "AR": lambda m, s, t: pm.AR("x", [m, t], sigma=s, init_dist=START, shape=5),
    "AsymmetricLaplace": lambda m, s, t: pm.AsymmetricLaplace("x", kappa=t, mu=m, b=s, shape=4),
    "Beta": lambda m, s, t: pm.Beta("x", s, t),
    "Beta by its mean": lambda m, s, t: pm.Beta("x", mu=pt.sigmoid(m), nu=t),
    "CAR": lambda m, s, t: pm.CAR("x", m * np.ones(4), RING, pt.sigmoid(t), s),
    "Cauchy": lambda m, s, t: pm.Cauchy("x", m, s),
    "ChiSquared": lambda m, s, t: pm.ChiSquared("x", s),
    "Dirichlet": lambda m, s, t: pm.Dirichlet("x", [s, t, 2, 1], shape=(2, 4)),
    "ExGaussian": lambda m, s, t: pm.ExGaussian("x", m, s, nu=t),
    "Exponential": lambda m, s, t: pm.Exponential("x", s),
    "Flat": lambda m, s, t: pm.Flat("x"),
    "Gamma": lambda m, s, t: pm.Gamma("x", s, t),
    "Gumbel": lambda m, s, t: pm.Gumbel("x", m, s),
    "HalfCauchy": lambda m, s, t: pm.HalfCauchy("x", s),
    "HalfFlat": lambda m, s, t: pm.HalfFlat("x"),
    "HalfNormal": lambda m, s, t: pm.HalfNormal("x", s),
    "HalfStudentT": lambda m, s, t: pm.HalfStudentT("x", t, s),
    "ICAR": lambda m, s, t: pm.ICAR("x", RING.astype(int), s, zero_sum_stdev=0.3),
    "InverseGamma": lambda m, s, t: pm.InverseGamma("x", s, t),
    "Kumaraswamy": lambda m, s, t: pm.Kumaraswamy("x", s, t),
    "Laplace": lambda m, s, t: pm.Laplace("x", m, s, shape=4),
    "LKJ of 2": lambda m, s, t: lkj(2),
    "LKJ of 4": lambda m, s, t: lkj(4),
    "Logistic": lambda m, s, t: pm.Logistic("x", m, s),
    "LogitNormal": lambda m, s, t: pm.LogitNormal("x", m, s, transform=transforms.logodds),
    "LogNormal": lambda m, s, t: pm.LogNormal("x", m, s),
    "Moyal": lambda m, s, t: pm.Moyal("x", m, s),
    "MvNormal": lambda m, s, t: pm.MvNormal("x", [m, t, 0, s], COVARIANCE, shape=(2, 4)),
    "MvStudentT": lambda m, s, t: pm.MvStudentT("x", t, mu=m * np.ones(4), scale=COVARIANCE),
    "Normal": lambda m, s, t: pm.Normal("x", m, tau=s, shape=(2, 3)),
    "NormalMixture": lambda m, s, t: pm.NormalMixture("x", [0.3, 0.7], [m, t], s, shape=3),
    "Pareto": lambda m, s, t: pm.Pareto("x", s, t),
    "random walk": lambda m, s, t: pm.GaussianRandomWalk("x", m, s, init_dist=START, steps=3),
    "SkewNormal": lambda m, s, t: pm.SkewNormal("x", alpha=t, mu=m, sigma=s),
    "SkewStudentT": lambda m, s, t: pm.SkewStudentT("x", 1 + s, 1 + t, mu=m, sigma=s),
    "StickBreakingWeights": lambda m, s, t: pm.StickBreakingWeights("x", s, 3),
    "StudentT": lambda m, s, t: pm.StudentT("x", t, mu=m, sigma=s),
    "Triangular": lambda m, s, t: pm.Triangular("x", m - s, m + t, m, shape=4),
    "Truncated": lambda m, s, t: pm.Truncated("x", pm.Logistic.dist(m, s), -t, 2),
    "TruncatedNormal": lambda m, s, t: pm.TruncatedNormal("x", m, s, lower=-t, upper=2),
    "Normal above a bound": lambda m, s, t: pm.TruncatedNormal("x", m, s, lower=t),
    "Normal below a bound": lambda m, s, t: pm.TruncatedNormal("x", m, s, upper=t),
    "Uniform": lambda m, s, t: pm.Uniform("x", m - s, m + t),
    "Wald": lambda m, s, t: pm.Wald("x", s, t),
    "Weibull": lambda m, s, t: pm.Weibull("x", s, t),
    "ZeroSumNormal": lambda m, s, t: pm.ZeroSumNormal("x", s, n_zerosum_axes=2, shape=(3, 4)),
    "ordered": lambda m, s, t: pm.Normal("x", m + np.arange(4), s, transform=transforms.ordered),
    "log_exp_m1": lambda m, s, t: pm.Gamma("x", s, t, default_transform=transforms.log_exp_m1),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_with_its_transform(name):
    with pm.Model() as model:
        variable = PRIORS[name](pm.Normal("m"), pm.HalfNormal("s"), pm.HalfNormal("t"))
    outputs = [*model.logp(sum=False), *model.replace_rvs_by_values([variable])]
    point = {x: 0 * start for x, start in ModelGraph(model).dependence.point.items()}
    values = function_of(outputs, point)
    assert values.is_interpreted
    assert_right(values, np.zeros(sum(x.size for x in point.values())))


def lower_triangle(x):
    return pt.tril(x[:, :3]) + 2 * np.eye(3)


def solve(matrix, side, **options):
    return pt.linalg.solve_triangular(matrix, side, **options)


# Each is given a 3 × 4 matrix whose elements lie between 0.1 and 0.9.
OPERATIONS = {
    "cumsum": lambda x: [x.cumsum(), x.cumsum(0), x.cumsum(-1), x.ravel()[:7].cumsum()],
    "cumprod": lambda x: [x.cumprod(), x.cumprod(0), (x * [1, 0, 1, -1]).cumprod(1)],
    "sums": lambda x: [
        x.sum(),
        x.sum(0),
        x.mean(1),
        x[:1].sum(0),
        x.reshape((2, 3, 2)).sum((0, 2)),
    ],
    "products": lambda x: [x.prod(), x.prod(0), x.prod(1), (x * [1, 0, 1, 1]).prod(1)],
    "extremes": lambda x: [x.max(), x.max(0), x.min(1), pt.maximum(x, x[0]), pt.minimum(x, 0.5)],
    "empty axes": lambda x: [x[:0].sum(0) + x, x[:0].prod(0) + x, pt.all(x[:0] > 0, 0) + x],
    "logsumexp": lambda x: [pt.logsumexp(x, 0), pt.logsumexp(x), pt.logaddexp(x, x[0])],
    "impossible terms": lambda x: [pt.logsumexp(x + np.where(np.tri(3, 4), 0, -np.inf), 1)],
    "softmax": lambda x: [pt.special.softmax(x, 0), pt.special.log_softmax(900 * x, -1)],
    "a constant matrix": lambda x: [MATRIX @ x[0], x[1] @ MATRIX.T, x @ MATRIX.T, MATRIX @ x.T],
    "a constant vector": lambda x: [x @ MATRIX[0], MATRIX[:3, 0] @ x, x[0] @ MATRIX[0]],
    "two factors": lambda x: [x @ x.T, x @ x[0], x[:, 0] @ x, x[0] @ x[1], pt.outer(x[0], x[1])],
    "batches": lambda x: [x.reshape((3, 2, 2)) @ x[:2, :3], pt.tensordot(x, x, 2)],
    "sparse": lambda x: [
        pytensor.sparse.structured_dot(sparse.csr_matrix(np.triu(MATRIX)), x[:1].T)
    ],
    "solves": lambda x: [
        solve(lower_triangle(x), x, lower=True),
        solve(lower_triangle(x).T, x[:, 0], lower=False),
        solve(lower_triangle(x), x.T, lower=True, b_ndim=1),
        solve(lower_triangle(x), x, lower=True, trans=1),
    ],
    "indexing": lambda x: [x[[2, 0, 2]], x[::-1, 1:], x[[0, 1], [3, 3]], x[MATRIX[:3] > 0]],
    "increments": lambda x: [
        pt.inc_subtensor(x[[0, 0, 2]], x),
        pt.inc_subtensor(x[1:, 0], x[0, 0]),
        pt.set_subtensor(x[[1, 0]], x[2]),
    ],
    "joins": lambda x: [pt.concatenate([x, MATRIX, x[:1]]), pt.stack([x[0], x[2]], 1), pt.diff(x)],
    "repeats": lambda x: [pt.tile(x[0], 2), pt.repeat(x, 2, 0), pt.diag(x[0]), pt.roll(x, 1, 1)],
    "powers": lambda x: [x**2, x**-1.5, x**0, (-x) ** 11, x ** x[0], 2**x, (-x) ** np.arange(4)],
    "logarithms": lambda x: [
        pt.log2(x),
        pt.log10(x),
        pt.log1p(x),
        pt.log1mexp(-x),
        pm.math.logit(x),
    ],
    "exponentials": lambda x: [pt.exp2(x), pt.expm1(x), pt.softplus(x), pt.sigmoid(x), 1 / x],
    "waves": lambda x: [pt.sin(9 * x), pt.cos(9 * x), pt.sinh(x), pt.cosh(x), pt.tanh(x - 0.5)],
    "error functions": lambda x: [f(8 * x - 4) for f in (pt.erf, pt.erfc, pt.erfcx)],
    "gamma functions": lambda x: [pt.gammaln(9 * x), pt.gammainc(3, x), pt.gammaincc(1, x)],
    "beta functions": lambda x: [pt.betainc(x[0], 3, x), pt.betainc(2, x[0], x)],
    "steps": lambda x: [x * f(9 * x - 4) for f in (pt.floor, pt.ceil, pt.sign, abs)],
    "casts": lambda x: [x * (9 * x - 4).astype("int64"), x * (x > 0.5).sum(0), x * (9 * x // 2)],
    "logic": lambda x: [x * ((x > 0.3) & ~(x >= 0.6) | (x <= 0.2)), x * pt.any(x < 0.3, 0)],
    "a branch that is not taken": lambda x: [pt.switch(x > 0.5, pt.sqrt(x - 0.5), x)],
    "factors": lambda x: [
        pt.linalg.cholesky(x.T @ x + np.eye(4)),
        pt.linalg.cholesky(x[:, None] * x[:, :, None] + np.eye(4)),
    ],
    "clip": lambda x: [pt.clip(x, 0.3, 0.6), pt.clip(0.5, x / 2, x)],
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation(name):
    x = pt.tensor("x", shape=(3, 4))
    values = function_of(OPERATIONS[name](x), {x: np.linspace(0.2, 0.8, 12).reshape(3, 4)})
    assert values.is_interpreted
    assert_right(values, np.full(12, 0.5))


def test_whole_numbers_divide_exactly():
    n, divisors = pt.lscalar("n"), np.arange(1, 200)
    outputs = [n * divisors // divisors, pt.floor(n * divisors / divisors)]
    np.testing.assert_array_equal(call(function_of(outputs, {n: 0}, False).bind(), 1), 1)


def test_an_invalid_input_is_reported():
    x = pt.dscalar("x")
    function = function_of([pm.logp(pm.Normal.dist(0, x), 1.0)], {x: 1.0}).bind()
    function.inputs[:] = -1
    assert not function.run()
    assert call(function, 1.0) == pytest.approx(-0.5 - np.log(2 * np.pi) / 2)
