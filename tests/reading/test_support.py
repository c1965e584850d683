"""Our density is PyMC's far from the start too: through zeros, infinities, branches and holes."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_polyagamma.core.plain_density import log_density
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running.starts import state_at
from tests.reading.oracle import build, check, check_support

exp, sigmoid, switch = pt.exp, pt.sigmoid, pt.switch
U = np.linspace(-1, 1.5, 6)
BITS, COUNTS, ZEROS = np.array([0, 1, 0, 1, 1, 0]), np.array([0, 2, 0, 1, 3, 0]), np.zeros(6, int)
LAST = np.arange(6) == 5
FAR = np.where(LAST, 1, U / 20)
GRID = [{"t": t, "b": b} for t, b in itertools.product([0.6, -2.1, -0.3, 1.3, 9], [0.1, -0.8, 2.2])]


def two_normals(write, **options):
    with pm.Model(**options) as model:
        write(pm.Normal("t", 0.6), pm.Normal("b", 0.1))
    return model


def columns(*parts):
    return pt.stack([x + 0 * U for x in parts], axis=1)


def bits(p=None, **options):
    pm.Bernoulli("y", p, observed=BITS, **options)


def mixture(mean):
    pm.Mixture("y", [0.4, 0.6], [pm.Poisson.dist(mean), pm.Poisson.dist(2.0)], observed=COUNTS)


def weighted(p):
    pm.Potential("y", 2.0 * ~LAST * pm.logp(pm.Bernoulli.dist(p), BITS))


def share(weights):
    return weights / weights.sum(1, keepdims=True)


AWKWARD = {
    "a logit of plus infinity": lambda t, b: pm.Geometric(
        "y", sigmoid(b * U + switch(t > 0, 0, np.inf)), observed=ZEROS + 1
    ),
    "infinity in a product of matrices": lambda t, b: pm.Categorical(
        "y",
        logit_p=columns(0, b * U, np.ones((6, 2)) @ pt.stack([switch(t > 0, -1, -np.inf), 0])),
        observed=BITS,
    ),
    "a class of weight zero": lambda t, b: pm.Categorical(
        "y", share(columns(1, exp(b * U), pt.maximum(t, 0) * exp(b))), observed=BITS
    ),
    "a logit of minus infinity, scaled": lambda t, b: pm.Categorical(
        "y", logit_p=columns(0, b * U, np.where(BITS, -np.inf, 0)) * exp(t / 9), observed=BITS
    ),
    "counts of a class that is off": lambda t, b: pm.Multinomial(
        "y",
        2,
        pm.math.softmax(columns(0, b * U, pt.log(pt.maximum(t, 0))), axis=1),
        observed=np.c_[BITS, 2 - BITS, ZEROS],
    ),
    "odds of zero": lambda t, b: pm.Bernoulli(
        "y", (odds := pt.maximum(t, 0) * exp(b * U)) / (1 + odds), observed=ZEROS
    ),
    "an overdispersed mean of zero": lambda t, b: pm.NegativeBinomial(
        "y", mu=pt.maximum(t, 0) * exp(b * U), alpha=2, observed=ZEROS
    ),
    "a lazy branch": lambda t, b: bits(logit_p=pytensor.ifelse(t > 0, pt.log(t), t) + b * U),
    "NaN in an element that is not chosen": lambda t, b: bits(
        logit_p=pt.stack([b, pt.sqrt(t) * b])[(t > 0).astype(int)] * U
    ),
    "a fixed chance of one": lambda t, b: bits(pt.where(BITS, 1.0, sigmoid(t + b * U))),
    "two negative factors": lambda t, b: pm.Poisson(
        "y", -exp(t / 9) * exp(b * U) * -2.0, observed=COUNTS
    ),
    "NaN beyond a far edge": lambda t, b: bits(
        switch(exp(t) < 5000, sigmoid(pt.log(5000 - exp(t)) / 9 + b * U), 0.3)
    ),
    "NaN in data that no branch takes": lambda t, b: bits(
        logit_p=switch(exp(t - 2) < U, pt.log(U) * b, -1)
    ),
    "a component out of range in some rows": lambda t, b: mixture(t + b * U),
    "a fixed component out of range": lambda t, b: pm.Mixture(
        "y",
        [0.4, 0.6],
        [pm.Poisson.dist(-1.0), pm.Poisson.dist(exp(t / 9 + b * U))],
        observed=COUNTS,
    ),
    "extra zeros alone": lambda t, b: pm.ZeroInflatedPoisson("y", 0.5, t + b * U, observed=ZEROS),
    "a check in a branch that is not taken": lambda t, b: (
        bits(logit_p=b * U),
        pm.Potential("z", switch(t > 0, pm.logp(pm.Poisson.dist(t * exp(b * U)), COUNTS), -9.0)),
    ),
    "a check of a row of weight zero": lambda t, b: weighted(0.5 + t / 99 + b * FAR),
    "an impossible row of weight zero": lambda t, b: weighted(pt.clip(t / 9 + b * FAR, 0, 1)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_the_support_is_pymcs(name):
    check_support(two_normals(AWKWARD[name]), GRID)


UNCHECKED = {
    "a chance above one": lambda t, b: pm.Bernoulli("y", t + b * U / 9, observed=ZEROS + 1),
    "a negative mean of many zeros": lambda t, b: pm.Poisson(
        "y", t + b * np.repeat([0.0, 1], 150), observed=np.repeat([2, 0], 150)
    ),
    "an inflation above one": lambda t, b: pm.ZeroInflatedPoisson(
        "y", t, exp(b * U), observed=COUNTS + 1
    ),
    "a latent state whose other is NaN": lambda t, b: pm.Bernoulli(
        "y", pm.Bernoulli("z", t, shape=2) * sigmoid(b), observed=[0, 1]
    ),
    "a negative scale of a map": lambda t, b: pm.Bernoulli(
        "y", logit_p=b + pm.ICAR("u", 1 - np.eye(6, dtype=int), sigma=t), observed=BITS
    ),
}


@pytest.mark.parametrize("name", UNCHECKED)
def test_so_it_is_if_bounds_are_not_checked(name):
    check_support(two_normals(UNCHECKED[name], check_bounds=False), GRID)


def test_the_published_sampler_refuses_a_logit_that_may_be_infinite():
    with pytest.raises(NotConjugateError, match=r"'b' .*Geometric.*boost"):
        detect(two_normals(AWKWARD["a logit of plus infinity"]), needs_omega=True)


def lkj(name):
    return pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))


@pytest.mark.parametrize(
    "factor",
    [
        lambda: pm.math.logit(pm.Beta("p", 2, 2)),
        lambda: 1 / pt.sqrt(1 - pm.Uniform("rho", -1, 1) ** 2),
        lambda: pt.log(pm.Dirichlet("w", [2, 2])[0] / pm.Uniform("r", 0, pm.HalfNormal("top"))),
        lambda: pt.log(pm.HalfNormal("s", default_transform=None)),
        lambda: lkj("L")[1][0, 1],
        lambda: pm.LKJCorr("R", n=3, eta=2).sum(),
    ],
)
def test_a_function_of_bounded_variables_keeps_the_family(factor):
    [system] = detect(build(lambda: bits(logit_p=factor() * pm.Normal("b") * U))).problem.systems
    assert system.likelihoods[0].family.is_augmented
    assert system.size == 1


def holed(data):
    return np.ma.masked_array(data, LAST)


# Each model, and where its missing row has a distribution.
HOLES = {
    "classes": (
        lambda t, b: pm.Categorical(
            "y", columns(0.5 + b * FAR, 0.5 - b * FAR), observed=holed(BITS)
        ),
        lambda t, b: abs(b) < 0.5,
    ),
    "a dispersion": (
        lambda t, b: pm.NegativeBinomial(
            "y", mu=exp(t), alpha=0.5 + b * FAR, observed=holed(COUNTS)
        ),
        lambda t, b: b > -0.5,
    ),
    "a wait for ever": (
        lambda t, b: pm.Geometric("y", pt.clip(0.5 + b * FAR, 0, 1), observed=holed(COUNTS + 1)),
        lambda t, b: b > -0.5,
    ),
    "a logit of NaN": (
        lambda t, b: pm.Bernoulli("y", logit_p=b + pt.sqrt(t + 9 * ~LAST), observed=holed(BITS)),
        lambda t, b: t > 0,
    ),
    "a Normal's scale": (
        lambda t, b: (bits(logit_p=t + b), pm.Normal("w", 0, t + 9 * ~LAST, observed=holed(U))),
        lambda t, b: t > 0,
    ),
    "a simulated count": (
        lambda t, b: (bits(logit_p=t + b), pm.Poisson("new", t)),
        lambda t, b: t > 0,
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", HOLES)
def test_an_outcome_that_is_integrated_out_still_limits_its_parameters(name):
    write, is_allowed = HOLES[name]
    found = detect(two_normals(write))
    [system] = found.problem.systems
    assert {x.name for x in found.imputers} - {"t", "b"}
    for point in GRID:
        state = state_at(found.problem, found.initial_point | point)
        assert np.isfinite(log_density(system, state)) == is_allowed(**point), point


@pytest.mark.parametrize("kind", [pm.OrderedLogistic, pm.OrderedProbit])
def test_a_missing_ordered_outcome_leaves_the_coefficients_gaussian(kind):
    def write():
        cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
        kind("y", pm.Normal("b") * U, cuts, observed=holed(BITS))

    found = check(build(write))
    assert found.roles["b"].startswith("Gaussian")
    assert list(found.likelihoods) == ["y_observed"]


def test_a_users_own_density_is_not_taken_to_add_up_to_one():
    def write(t, b):
        bits(logit_p=t + b)
        pm.CustomDist("new", t, logp=lambda k, t: k * t - k * k, dtype="int64")

    check(two_normals(write), left=["new"])


def test_a_simulated_outcome_with_a_fixed_parameter_out_of_range_is_refused():
    model = two_normals(lambda t, b: (bits(logit_p=t + b), pm.Binomial("new", -1, sigmoid(t))))
    with pytest.raises(NotConjugateError, match="fixed parameter of the Binomial variable 'new'"):
        detect(model)


def missing_draws(write, b, count):
    found = detect(build(lambda: write(pm.Normal("b") * U)))
    states = np.tile(state_at(found.problem, found.initial_point | {"b": b}), (count, 1))
    return found.imputers[0].draw(states, np.random.default_rng(0)).ravel()


SEEN = holed(COUNTS + 1)
# Each model of a predictor e, and the law of its outcome where e is 0.6.
DRAWN = {
    "Poisson": (lambda e: pm.Poisson("y", exp(e), observed=SEEN), stats.poisson(np.exp(0.6))),
    "NegativeBinomial": (
        lambda e: pm.NegativeBinomial("y", mu=exp(e), alpha=2.5, observed=SEEN),
        stats.nbinom(2.5, 2.5 / (2.5 + np.exp(0.6))),
    ),
    "Geometric": (
        lambda e: pm.Geometric("y", sigmoid(-e), observed=SEEN),
        stats.geom(stats.logistic.cdf(-0.6)),
    ),
    "BetaBinomial": (
        lambda e: pm.BetaBinomial("y", n=5, alpha=exp(e), beta=2, observed=SEEN),
        stats.betabinom(5, np.exp(0.6), 2),
    ),
}


@pytest.mark.parametrize("name", DRAWN)
def test_missing_counts_have_their_law_and_survive_extreme_parameters(name):
    write, law = DRAWN[name]
    draws, chances = missing_draws(write, 0.4, 2000), law.cdf(levels := np.arange(1, 4))
    errors = np.sqrt(chances * (1 - chances) / len(draws))
    assert (abs((draws[:, None] <= levels).mean(0) - chances) < 4 * errors).all()
    least, most = law.support()
    assert missing_draws(write, -600.0, 3).max() == least
    assert missing_draws(write, 60.0, 3).min() >= min(most, 10**18)


def repeated(step, x):
    for _ in range(28):
        x = step(x)
    return x


SHARED_NODES = {
    "squares": lambda t, e: pm.Poisson(
        "y", repeated(lambda m: m * m, exp(e / 2**28)), observed=BITS
    ),
    "doubles": lambda t, e: bits(logit_p=repeated(lambda m: m + m, e) / 2**28),
    "joins": lambda t, e: bits(repeated(lambda m: pt.concatenate([m[:3], m[3:]]), sigmoid(e))),
    "growth": lambda t, e: bits(logit_p=repeated(lambda m: m + m * (t / 99), e)),
}


@pytest.mark.parametrize("name", SHARED_NODES)
def test_a_graph_with_millions_of_paths_is_read(name):
    found = detect(
        two_normals(lambda t, b: SHARED_NODES[name](t, np.c_[U, U**2] @ pt.stack([b, b]) / 9))
    )
    assert "b" in found.roles


@pytest.mark.parametrize(
    "spread",
    [
        lambda z: z.repeat(3).reshape((2, 3)),
        lambda z: pt.tile(z, (3, 1)).T,
        lambda z: pt.broadcast_to(z[:, None], (2, 3)),
        lambda z: pt.outer(z, pt.ones(3)),
        lambda z: (np.eye(2).repeat(3, axis=0) @ z).reshape((2, 3)),
    ],
    ids=["repeat", "tile", "broadcast", "outer", "dummies"],
)
def test_a_latent_bit_is_summed_out_however_it_is_spread(spread):
    def write(t, b):
        p = spread(pm.Bernoulli("z", logit_p=t, shape=2)) * sigmoid(b * U.reshape(2, 3))
        pm.Bernoulli("y", p, observed=[[0, 0, 0], [1, 0, 1]])

    assert check(two_normals(write)).roles["z"].startswith("Latent state")


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_published_sampler_takes_a_gaussian_process_though_its_graph_holds_infinity(is_fixed):
    x = np.linspace(-3, 3, 8)
    with pm.Model() as model:
        covariance = pm.gp.cov.ExpQuad(1, ls=2 if is_fixed else pm.Gamma("length", 2, 1))
        f = pm.gp.Latent(cov_func=covariance).prior("f", X=x[:, None])
        pm.Bernoulli("y", logit_p=f, observed=x > 0)
    assert not detect(model, needs_omega=True).left
