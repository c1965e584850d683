import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.sparse import csr_matrix

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect
from tests.reading.oracle import X, bernoulli, build, check, group, x

K = 4
MEAN = np.array([0.5, -1.0, 0.2, 0.0])
COVARIANCE = X[:K] @ X[:K].T + np.eye(K)
ROOT = np.linalg.cholesky(COVARIANCE)
RING = np.roll(np.eye(K, dtype=int), 1, 0) + np.roll(np.eye(K, dtype=int), -1, 0)
INPUTS = x[:K, None]


def scale(name="s", shape=()):
    return pm.HalfNormal(name, 2, shape=shape)


def lkj(size=K):
    return pm.LKJCholeskyCov("L", n=size, eta=2, sd_dist=pm.Exponential.dist(1, shape=size))[0]


def kernel():
    return scale() ** 2 * pm.gp.cov.Matern32(1, ls=pm.math.exp(pm.Normal("log_length", -1, 1)))


def start(shape=None):
    return pm.Normal.dist(1, 2, shape=shape)


GAUSSIAN = {
    "vector parameters": lambda: pm.Normal("u", MEAN, np.arange(1, 5)),
    "tau": lambda: pm.Normal("u", 3, tau=4, shape=K),
    "unknown tau": lambda: pm.Normal("u", 3, tau=pm.Gamma("tau", 2, 2), shape=K),
    "flat": lambda: pm.Flat("u", shape=K),
    "mean above": lambda: pm.Normal("u", pm.Normal("m", 1, 2) * MEAN + 1, scale(), shape=K),
    "robust mean above": lambda: pm.Normal("u", pm.StudentT("m", 4), 2, shape=K),
    "bounded scale": lambda: pm.Normal("u", 0, pm.Uniform("s", 0.1, 2 + scale("top")), shape=K),
    "cov": lambda: pm.MvNormal("u", MEAN, cov=COVARIANCE),
    "precision": lambda: pm.MvNormal("u", MEAN, tau=COVARIANCE),
    "chol": lambda: pm.MvNormal("u", MEAN, chol=ROOT),
    "upper chol": lambda: pm.MvNormal("u", MEAN, chol=ROOT.T, lower=False),
    "batch": lambda: pm.MvNormal("u", MEAN, cov=np.stack([COVARIANCE, 2 * np.eye(K)])).sum(0),
    "scaled cov": lambda: pm.MvNormal("u", MEAN, cov=scale() ** 2 * COVARIANCE),
    "scaled precision": lambda: pm.MvNormal("u", MEAN, tau=scale() * COVARIANCE),
    "scaled chol": lambda: pm.MvNormal("u", MEAN, chol=scale() * ROOT),
    "diagonal cov": lambda: pm.MvNormal("u", MEAN, cov=pt.diag(scale(shape=K))),
    "unknown precision": lambda: pm.MvNormal("u", MEAN, tau=COVARIANCE + scale() * np.eye(K)),
    "centred LKJ": lambda: pm.MvNormal("u", pm.Normal("m", shape=2), chol=lkj(2), shape=(K, 2)).sum(
        1
    ),
    "non-centred LKJ": lambda: (pm.Normal("z", shape=(K, 2)) @ lkj(2).T)[:, 1],
    "zero sum": lambda: pm.ZeroSumNormal("u", scale(), shape=K),
    "long zero sum": lambda: pm.ZeroSumNormal("u", 2, shape=30)[-K:] * scale(),
    "zero sum on two axes": lambda: pm.ZeroSumNormal("u", scale(), n_zerosum_axes=2, shape=(3, K))[
        2
    ],
    "random walk": lambda: pm.GaussianRandomWalk(
        "u", pm.Normal("drift"), scale(), init_dist=start(), shape=K
    ),
    "random walks": lambda: pm.GaussianRandomWalk(
        "u", [0.2, 1], scale(shape=2), init_dist=start(), shape=(2, K)
    ).sum(0),
    "multivariate walk": lambda: pm.MvGaussianRandomWalk(
        "u", MEAN, cov=COVARIANCE, init_dist=pm.MvNormal.dist(MEAN, np.eye(K)), shape=(3, K)
    )[2],
    "AR": lambda: pm.AR("u", pm.Normal("rho", shape=1), scale(), init_dist=start(), shape=K),
    "AR with a constant": lambda: pm.AR(
        "u", [0.3, 0.5, -0.2], 1.5, constant=True, init_dist=start(2), shape=(2, K)
    )[1],
    "ICAR": lambda: pm.ICAR("u", RING, scale(), zero_sum_stdev=0.1),
    "CAR": lambda: pm.CAR("u", MEAN, RING, pm.Uniform("alpha", -1, 1), pm.Gamma("tau", 2, 2)),
    "CAR on a weighted map": lambda: pm.CAR(
        "u", MEAN, RING * abs(COVARIANCE), pm.Uniform("alpha"), 2.0
    ),
    "ICAR through a curve": lambda: pt.tanh(pm.ICAR("u", RING, scale(), zero_sum_stdev=0.1)),
    "sparse CAR": lambda: pm.CAR("u", MEAN, csr_matrix(1.0 * RING), 0.8, scale()),
    "GP": lambda: pm.gp.Latent(cov_func=kernel()).prior("f", INPUTS),
    "centred GP": lambda: pm.gp.Latent(cov_func=kernel()).prior("f", INPUTS, reparameterize=False),
    "fixed GP": lambda: pm.gp.Latent(
        mean_func=pm.gp.mean.Constant(pm.Normal("m")), cov_func=pm.gp.cov.ExpQuad(1, 0.1)
    ).prior("f", INPUTS),
    "Kronecker GP": lambda: pm.gp.LatentKron(cov_funcs=[kernel(), pm.gp.cov.ExpQuad(1, 0.1)]).prior(
        "f", [INPUTS[:2], INPUTS[2:]]
    ),
    "periodic HSGP": lambda: pm.gp.HSGPPeriodic(
        3, scale(), cov_func=pm.gp.cov.Periodic(1, period=1, ls=pm.Gamma("length", 4, 4))
    ).prior("f", INPUTS),
    "HSGP": lambda: pm.gp.HSGP([6], c=2, cov_func=kernel()).prior("f", INPUTS),
    "centred HSGP": lambda: pm.gp.HSGP(
        [6], c=2, cov_func=kernel(), parametrization="centered"
    ).prior("f", INPUTS),
}

OTHER = {
    "Laplace prior": lambda: pm.Laplace("u", 0, 1, shape=K),
    "TruncatedNormal prior": lambda: pm.TruncatedNormal("u", lower=0, shape=K),
    "transform 'ordered'": lambda: pm.Normal(
        "u", np.arange(K), transform=pm.distributions.transforms.ordered
    ),
    "transform 'log'": lambda: pm.Normal(
        "u", 1, shape=K, transform=pm.distributions.transforms.log
    ),
    "steps": lambda: pm.RandomWalk(
        "u", innovation_dist=pm.Laplace.dist(0, 1), init_dist=start(), shape=K
    ),
    "initial distribution": lambda: pm.AR("u", [0.5], init_dist=pm.Cauchy.dist(0, 1), shape=K),
}
REFUSED = {
    "lacks the transform": lambda: pm.ZeroSumNormal("u", shape=K, default_transform=None),
    "not lower triangular": lambda: pm.MvNormal("u", MEAN, chol=scale() * COVARIANCE),
    "not positive definite": lambda: pm.MvNormal("u", MEAN, cov=np.ones((K, K))),
    "must be positive": lambda: pm.Normal("u", 0, MEAN),
    "out of range": lambda: pm.CAR("u", MEAN, RING, alpha=1, tau=scale()),
    "NaN at element 1": lambda: pm.Normal("u", 0, pt.exp(scale() * np.array([0, np.nan, 1, 2]))),
    "NaN or an infinity": lambda: pm.Normal("u", MEAN + np.nan, 1),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_priors_have_pymcs_density(name):
    check(build(lambda: bernoulli(GAUSSIAN[name]()[group] * x)))


@pytest.mark.parametrize("obstacle", OTHER)
def test_other_priors_are_taken_but_not_by_the_published_sampler(obstacle):
    model = build(lambda: bernoulli(OTHER[obstacle]()[group]))
    with pytest.raises(NotConjugateError, match=f"'u'.*{obstacle}"):
        detect(model, needs_omega=True)
    check(model)


@pytest.mark.parametrize("obstacle", REFUSED)
def test_invalid_priors_are_refused_by_name(obstacle):
    with pytest.raises(NotConjugateError, match=f"'u'.*{obstacle}"):
        detect(build(lambda: bernoulli(REFUSED[obstacle]()[group])))


@pytest.mark.parametrize("name", ["vector parameters", "diagonal cov", "zero sum"])
def test_diagonal_priors_stay_diagonal(name):
    system = detect(build(lambda: bernoulli(GAUSSIAN[name]()[group]))).problem.systems[0]
    [rows] = system.gaussian
    assert rows.residual.to_sparse(system.effects.size).nnz == system.size


@pytest.mark.parametrize("name", ["ICAR", "CAR"])
def test_a_map_is_read_in_less_memory_than_its_dense_matrix_has_entries(name):
    side = np.eye(40, k=1, dtype=int) + np.eye(40, k=-1, dtype=int)
    lattice = np.kron(side, np.eye(40, dtype=int)) + np.kron(np.eye(40, dtype=int), side)
    with pm.Model() as model:
        if name == "ICAR":
            field = pm.ICAR("u", lattice, scale())
        else:
            field = pm.CAR("u", np.zeros(1600), lattice, pm.Uniform("alpha"), scale())
        pm.Poisson("y", pt.exp(field), observed=np.arange(1600) % 3)
    tracemalloc.start()
    detect(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lattice.size


def test_a_gaussian_process_uses_only_the_lower_triangle():
    system = detect(build(lambda: bernoulli(GAUSSIAN["GP"]()[group]))).problem.systems[0]
    assert np.count_nonzero(system.effects.value) == K * (K + 1) // 2


def test_a_variable_that_bounds_another_is_not_a_coefficient():
    """The bounded variable is linear in its bound, but its Jacobian is not Gaussian."""

    def write():
        top = pm.Normal("top", 3, 0.1)
        interval = pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (0, inputs[2]))
        pm.Normal("bounded", top, 1, transform=interval, initval=1)
        bernoulli(top * x + pm.Normal("a"))

    check(build(write), left=["top", "bounded"], needs_omega=True)
    assert check(build(write)).problem.systems[0].size == 1
