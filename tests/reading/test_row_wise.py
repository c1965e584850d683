"""Likelihoods that are read as formulas: their densities, their supports and their refusals."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import log_ndtr

from pymc_polyagamma.core.formulas.expressions import postorder
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading import detect, explain
from tests.reading.oracle import (
    GROUPS,
    N,
    P,
    X,
    bernoulli,
    build,
    check,
    check_support,
    counts,
    group,
    labels,
    missing,
    normal,
    x,
    y,
)

sigmoid, exp = pm.math.sigmoid, pm.math.exp
ORDERED = pm.distributions.transforms.ordered
TABLE = np.eye(3, dtype=int)[labels] * counts[:, None] + 1
WEIGHTS = np.where(group == 0, 0.0, np.exp(x))
OFFERED = (np.arange(3) == labels[:, None]) | (X > -0.3)


def cuts(size=2):
    return pm.Normal(
        "cuts", 0, 2, shape=size, transform=ORDERED, initval=pm.floatX(np.arange(size) - 0.5)
    )


def gaps():
    return pt.cumsum(pt.concatenate([normal("first", 1), pm.HalfNormal("gaps", shape=2)]))


def psi():
    return pm.Beta("psi", 2, 3)


def alpha():
    return pm.Gamma("alpha", 2, 1)


def other():
    return normal("c", ()) * x


def rows(e):
    return pm.logp(pm.Bernoulli.dist(logit_p=e), y)


def utilities(e):
    return e[:, None] * X + pm.ZeroSumNormal("brand", shape=3)


def poisson(mean, observed=counts):
    return pm.Poisson("y", mean, observed=observed)


def hazards(e):
    exposure = np.where(OFFERED, np.exp(X), 0.0)
    rate = pt.outer(exp(e), pm.Gamma("baseline", 2, 2, shape=3))
    poisson(exposure * rate, np.eye(3, dtype=int)[labels] * y[:, None])


TAKEN = {
    "ordered": lambda e: pm.OrderedLogistic("y", e, cuts(), observed=labels),
    "ordered by gaps": lambda e: pm.OrderedLogistic("y", e, gaps(), observed=group),
    "ordered, with fixed cuts": lambda e: pm.OrderedLogistic("y", e, [-1, 1.0], observed=labels),
    "ordered, with cuts by group": lambda e: pm.OrderedLogistic(
        "y",
        e,
        pm.Normal("cuts", [-1, 1], shape=(GROUPS, 2), transform=ORDERED)[group],
        observed=labels,
    ),
    "ordered, with some missing": lambda e: pm.OrderedLogistic(
        "y", e, cuts(), observed=missing(labels)
    ),
    "ordered counts": lambda e: pm.OrderedMultinomial("y", e, cuts(), TABLE.sum(1), observed=TABLE),
    "ordered probit": lambda e: pm.OrderedProbit("y", e, cuts(3), observed=group),
    "ordered probit, two classes": lambda e: pm.OrderedProbit("y", e, cuts(1), observed=y),
    "ordered probit, with a sigma": lambda e: pm.OrderedProbit(
        "y", e, cuts(), sigma=pm.Gamma("s", 9, 9, shape=GROUPS)[group], observed=labels
    ),
    "ordered probit, with some missing": lambda e: pm.OrderedProbit(
        "y", e, cuts(), observed=missing(labels)
    ),
    "choice": lambda e: pm.Categorical("y", logit_p=utilities(e), observed=labels),
    "choice, by a switch": lambda e: pm.Categorical(
        "y", logit_p=pt.where(OFFERED, utilities(e), -np.inf), observed=labels
    ),
    "choice, by an offset": lambda e: pm.Categorical(
        "y", logit_p=utilities(e) + np.where(OFFERED, 0, -np.inf), observed=labels
    ),
    "choice, by a mask": lambda e: pm.Categorical(
        "y", (w := OFFERED * exp(utilities(e))) / w.sum(1, keepdims=True), observed=labels
    ),
    "two classes": lambda e: pm.Categorical(
        "y", pt.stack([1 - sigmoid(e), sigmoid(e)], axis=1), observed=y
    ),
    "weights": lambda e: pm.Potential("y", WEIGHTS * rows(e)),
    "weights, summed": lambda e: pm.Potential("y", (rows(e) * WEIGHTS).sum() / 2),
    "weights, by a product": lambda e: pm.Potential("y", pt.dot(WEIGHTS, rows(e))),
    "weights on classes": lambda e: pm.Potential(
        "y", WEIGHTS * pm.logp(pm.Categorical.dist(logit_p=utilities(e)), labels)
    ),
    "some rows": lambda e: pm.Potential("y", rows(e)[group > 0]),
    "masked rows": lambda e: pm.Potential("y", pt.where(group > 0, rows(e), 0)),
    "by hand": lambda e: pm.Potential("y", y * e - pt.softplus(e)),
    "counts by hand": lambda e: pm.Potential("y", counts * e - exp(e)),
    "classes by hand": lambda e: pm.Potential(
        "y", (TABLE * pt.log(pm.math.softmax(utilities(e), axis=1))).sum()
    ),
    "by signs": lambda e: pm.Potential("y", pt.log(sigmoid((2 * y - 1) * e)).sum()),
    "Cox, by a matrix": lambda e: pm.Potential("y", y * (e - pt.log(np.tri(N) @ exp(e)))),
    "inflated binomial": lambda e: pm.ZeroInflatedBinomial(
        "y", psi(), 6, sigmoid(e), observed=counts
    ),
    "inflated Poisson": lambda e: pm.ZeroInflatedPoisson(
        "y", sigmoid(other()), exp(e), observed=counts
    ),
    "inflated negative binomial": lambda e: pm.ZeroInflatedNegativeBinomial(
        "y", psi(), exp(e), alpha(), observed=counts
    ),
    "hurdle Poisson": lambda e: pm.HurdlePoisson("y", psi(), exp(e), observed=counts),
    "hurdle negative binomial": lambda e: pm.HurdleNegativeBinomial(
        "y", sigmoid(other()), exp(e), alpha(), observed=counts
    ),
    "hurdle gamma": lambda e: pm.HurdleGamma(
        "y", sigmoid(e), alpha(), exp(other()), observed=counts * 0.7
    ),
    "hurdle log-normal": lambda e: pm.HurdleLogNormal(
        "y", sigmoid(e), other(), alpha(), observed=counts * 0.7
    ),
    "beta-binomial": lambda e: pm.BetaBinomial(
        "y", n=6, alpha=sigmoid(e) * (a := alpha()), beta=(1 - sigmoid(e)) * a, observed=counts
    ),
    "dispersion regression": lambda e: pm.NegativeBinomial(
        "y", mu=exp(e), alpha=exp(other()), observed=counts
    ),
    "softplus mean": lambda e: pm.NegativeBinomial(
        "y", mu=pt.softplus(e), alpha=2, observed=counts
    ),
    "guessing": lambda e: pm.Bernoulli("y", (g := psi()) + (1 - g) * sigmoid(e), observed=y),
    "censored binomial": lambda e: pm.Censored(
        "y", pm.Binomial.dist(6, logit_p=e), None, 4, observed=np.minimum(counts, 4)
    ),
    "censored Poisson": lambda e: pm.Censored(
        "y", pm.Poisson.dist(exp(e)), 1, 4, observed=np.clip(counts, 1, 4)
    ),
    "truncated Poisson": lambda e: pm.Truncated(
        "y", pm.Poisson.dist(exp(e)), lower=1, observed=counts + 1
    ),
    "truncated negative binomial": lambda e: pm.Truncated(
        "y", pm.NegativeBinomial.dist(exp(e), alpha()), 1, 9, observed=counts + 1
    ),
    "custom logp": lambda e: pm.CustomDist(
        "y", e, logp=lambda v, e: v * e - pt.softplus(e), observed=y
    ),
    "custom dist": lambda e: pm.CustomDist(
        "y", e, dist=lambda e, size: pm.Poisson.dist(exp(e), size=size) + 1, observed=counts + 1
    ),
    "mixture": lambda e: pm.Mixture(
        "y",
        pm.Dirichlet("w", [2, 3]),
        [pm.Poisson.dist(exp(e)), pm.Poisson.dist(alpha())],
        observed=counts,
    ),
    "Poisson": lambda e: poisson(exp(e)),
    "Poisson, with some missing": lambda e: poisson(exp(e), missing(counts)),
    "zero exposures": lambda e: poisson(WEIGHTS * exp(e), counts * (group > 0)),
    "zero exposures, overdispersed": lambda e: pm.NegativeBinomial(
        "y", mu=WEIGHTS * exp(e), alpha=alpha(), observed=counts * (group > 0)
    ),
    "gamma rates": lambda e: poisson(pm.Gamma("r", alpha(), 1, shape=GROUPS)[group] * exp(e)),
    "log-normal rates": lambda e: poisson(pm.LogNormal("r", 0, alpha(), shape=N) * exp(e)),
    "piecewise hazards": hazards,
    "additive rates": lambda e: poisson(exp(e) + alpha()),
    "counts on a walk": lambda e: poisson(
        exp(e + pm.GaussianRandomWalk("w", 0, alpha(), init_dist=pm.Normal.dist(), shape=N))
    ),
    "counts on a sum": lambda e: poisson(exp(e + pt.cumsum(pm.Normal("z", shape=N)) * psi())),
    "inflated counts on a sum": lambda e: pm.ZeroInflatedPoisson(
        "y", 0.7, exp(e + pt.cumsum(pm.Normal("z", shape=N)) * psi()), observed=counts
    ),
    "rounded predictor": lambda e: pm.Bernoulli(
        "y", sigmoid(e + (3 * other()).astype(int)) * 0.9, observed=y
    ),
}


@pytest.mark.parametrize("name", TAKEN)
def test_formulas_have_pymcs_density(name):
    if name == "zero exposures, overdispersed" and pm.__version__.startswith("5."):
        pytest.skip("PyMC 5 has no density at a mean of zero, so only quadrature checks ours")
    check(build(lambda: TAKEN[name](X @ normal() / 3)))


@pytest.mark.parametrize("name", ["ordered", "weights", "inflated Poisson", "Poisson"])
def test_the_published_sampler_refuses_them(name):
    with pytest.raises(NotConjugateError, match=r"'b' .*'y', which has no Pólya-Gamma form.*boost"):
        detect(build(lambda: TAKEN[name](X @ normal())), needs_omega=True)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("ordered", "OrderedLogistic"),
        ("ordered, with some missing", "OrderedLogistic"),
        ("ordered counts", "OrderedMultinomial"),
        ("ordered probit", "OrderedProbit"),
        ("choice", "Categorical"),
        ("inflated Poisson", "ZeroInflatedPoisson"),
        ("inflated negative binomial", "ZeroInflatedNegativeBinomial"),
        ("hurdle Poisson", "HurdlePoisson"),
        ("hurdle gamma", "HurdleGamma"),
        ("mixture", "Mixture"),
        ("truncated Poisson", "TruncatedPoisson"),
        ("custom logp", "CustomDist"),
        ("weights", "Potential"),
    ],
)
def test_likelihoods_go_by_the_users_names(name, written):
    [text] = explain(build(lambda: TAKEN[name](X @ normal() / 3))).likelihoods.values()
    assert text.startswith(f"{written}, ")


def _log_cloglog(e):
    return np.log(-np.expm1(-np.exp(e)))


PROBIT, CLOGLOG = (log_ndtr, lambda e: log_ndtr(-e)), (_log_cloglog, lambda e: -np.exp(e))
LINKS = {
    "invprobit": (pm.math.invprobit, PROBIT),
    "erf": (lambda e: 0.5 * (1 + pt.erf(e / np.sqrt(2))), PROBIT),
    "erf, multiplied out": (lambda e: 0.5 + 0.5 * pt.erf(e * 0.5**0.5), PROBIT),
    "erfc": (lambda e: pt.erfc(-e / np.sqrt(2)) / 2, PROBIT),
    "erfc's complement": (lambda e: 1 - 0.5 * pt.erfc(e / np.sqrt(2)), PROBIT),
    "logcdf": (lambda e: exp(pm.logcdf(pm.Normal.dist(0, 1), e)), PROBIT),
    "cloglog": (lambda e: 1 - exp(-exp(e)), CLOGLOG),
    "expm1": (lambda e: -pt.expm1(-exp(e)), CLOGLOG),
}


def row_densities(found, coefficients):
    [system] = found.problem.systems
    state = np.append(coefficients, np.zeros(found.problem.size - len(coefficients)))
    effects = system.effects(coefficients, system.values_at(state))
    return np.concatenate([x.family.log_density(*x.inputs_at(effects)) for x in system.likelihoods])


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("trials", [None, 1])
def test_links_keep_their_digits_in_the_tails(name, trials):
    link, (success, failure) = LINKS[name]
    offset, seen = np.repeat([-40, -9, -6, 0.5, 6, 9, 40], 2), np.tile([0, 1], 7)
    with pm.Model() as model:
        p = link(normal(shape=()) + offset)
        if trials:
            pm.Binomial("y", trials, p, observed=seen)
        else:
            pm.Bernoulli("y", p, observed=seen)
    expected = np.where(seen, success(offset + 0.1), failure(offset + 0.1))
    ours = row_densities(detect(model), np.array([0.1]))
    np.testing.assert_allclose(np.sort(ours), np.sort(expected), rtol=1e-9, atol=1e-14)


def test_an_ordered_probit_needs_two_tails_a_row_and_keeps_their_digits():
    offset, edges = np.repeat([-40, 0.5, 40], 6), np.arange(5.0)
    seen = np.tile(np.arange(6), 3)
    found = detect(
        build(lambda: pm.OrderedProbit("y", normal(shape=()) + offset, edges, observed=seen))
    )
    low, high = (np.r_[-np.inf, edges, np.inf][seen + k] - offset for k in (0, 1))
    low, high = np.where(low > 0, [-high, -low], [low, high])
    expected = log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
    ours = row_densities(found, np.zeros(1))
    np.testing.assert_allclose(np.sort(ours), np.sort(expected), rtol=1e-9, atol=1e-14)
    for each in found.problem.systems[0].likelihoods:
        parts = postorder([each.family.density], lambda x: x.operands)
        assert sum(x.op.endswith("normal_cdf") for x in parts) <= 2


def scalar(name):
    return pm.Normal(name, 0.5, 3)


def unused_branch():
    a, e = scalar("a"), scalar("b") * x
    pm.Bernoulli("y", pt.switch(e + a > -9, sigmoid(e + pt.log(a + 12)), 0.3), observed=y)


def unused_class():
    low, high = scalar("a") - 1, scalar("b") + 1
    pm.OrderedLogistic("y", x, pt.stack([-2.0, low, high]), observed=y)


def shares():
    a, b = (pm.StudentT(name, nu=3, mu=1) for name in "ab")
    pm.Bernoulli("y", a / (a + b), observed=y)


def weights_of_classes():
    w = pt.stack([scalar("a"), scalar("b"), scalar("a2") ** 3])
    pm.Categorical("y", w / w.sum(keepdims=True), observed=labels)


SUPPORTS = {
    "a linear probability": (
        lambda: pm.Bernoulli("y", scalar("a") + (scalar("b") - 0.5) * x, observed=y),
        [{"a": 1.1}, {"b": 0.55}, {"b": 2}, {"a": -0.1}],
    ),
    "a linear mean of zeros": (
        lambda: poisson(scalar("a") + scalar("b") * (1 - y), counts * y),
        [{"b": -0.4}, {"b": -0.6}],
    ),
    "a branch that is not taken": (unused_branch, [{"a": -20}, {"a": -11}, {"a": 3}]),
    "a class that is never seen": (unused_class, [{"b": -3}, {"a": -2}, {"b": 0}]),
    "probit cuts out of order": (
        lambda: pm.OrderedProbit(
            "y", x, pt.stack([-2.0, scalar("a") - 1, scalar("b") + 1]), observed=y
        ),
        [{"b": -3}, {"a": -2}, {"b": 0}],
    ),
    "a share of two negatives": (shares, [{"a": -1, "b": -2}, {"a": -1, "b": 2}]),
    "classes of negative weights": (weights_of_classes, [{"a": -1, "b": -2, "a2": -1}, {"a": -1}]),
    "a rate of two negatives": (
        lambda: pm.NegativeBinomial(
            "y", mu=exp(scalar("c") * x) * scalar("a") / scalar("b"), alpha=2, observed=counts
        ),
        [{"a": -1, "b": -2}, {"a": -1}],
    ),
    "an inflation above one": (
        lambda: pm.ZeroInflatedPoisson("y", scalar("a"), exp(scalar("b") * x), observed=counts + 1),
        [{"a": 1.2}, {"a": 0.9}],
    ),
    "a bound that is a variable": (
        lambda: pm.Bernoulli(
            "y", pm.Uniform("u", 0, scalar("a")) * sigmoid(scalar("b") * x), observed=y
        ),
        [{"a": 0.9}, {"a": 30}, {"a": -1}],
    ),
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_the_support_is_pymcs(name):
    write, points = SUPPORTS[name]
    check_support(build(write), [{}, *points])


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda e: pm.OrderedLogistic("y", e, cuts(), observed=labels + 1), "Row 2 of the Ordered"),
        (lambda e: pm.OrderedProbit("y", e, cuts(), observed=labels - 1), "Row 0 of the Ordered"),
        (lambda e: pm.OrderedLogistic("y", e, [1.0, -1], observed=0 * y), "OrderedLogistic"),
        (lambda e: pm.ZeroInflatedPoisson("y", 0.5, exp(e), observed=-y), "ZeroInflatedPoisson"),
        (lambda e: pm.ZeroInflatedPoisson("y", 1.5, exp(e), observed=y + 1), "ZeroInflatedPoisson"),
        (lambda e: pm.Truncated("y", pm.Poisson.dist(exp(e)), 1, observed=y), "TruncatedPoisson"),
        (lambda e: pm.Bernoulli("y", pm.math.invprobit(e), observed=y + 1), "Bernoulli"),
        (lambda e: pm.Potential("y", (group - 1) * rows(e)), "Row 0 .* weight -1"),
        (lambda e: pm.Potential("y", np.where(y, np.nan, 1) * rows(e)), "weight nan"),
        (lambda e: poisson(WEIGHTS * exp(e), counts + 1), "Row 0 of the Poisson"),
        (lambda e: poisson(exp(e), -y), "Poisson"),
        (
            lambda e: pm.NegativeBinomial("y", mu=WEIGHTS * exp(e), alpha=2, observed=counts + 1),
            "Row 0 .* cannot happen",
        ),
        (
            lambda e: pm.Categorical(
                "y", logit_p=pt.where(OFFERED, utilities(e), -np.inf), observed=0 * y
            ),
            "cannot happen",
        ),
    ],
)
def test_impossible_data_are_an_error(write, message):
    with pytest.raises(NotConjugateError, match=message):
        detect(build(lambda: write(X @ normal())))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda e, y: y * (e - pt.log(pt.cumsum(exp(e)))), "cumsum"),
        (lambda e, y: y * (e - pt.logsumexp(e)), "72 terms"),
        (lambda e, y: y * pt.sort(e) - pt.softplus(pt.sort(e)), "sort"),
    ],
    ids=["Cox", "one softmax", "sorted"],
)
def test_what_is_not_row_wise_is_refused_with_the_cause(term, cause):
    model = build(lambda: pm.Potential("y", term(np.tile(X, (6, 1)) @ normal(), np.tile(y, 6))))
    with pytest.raises(NotConjugateError, match=f"'b' .*'y'.* row-wise .*({cause}).*NUTS"):
        detect(model)


@pytest.mark.parametrize(
    "write",
    [
        lambda b: pm.Normal("y", X @ b, alpha(), observed=counts),
        lambda b: pm.StudentT("y", 4, mu=X @ b, sigma=alpha(), observed=counts),
        lambda b: pm.Potential("y", pm.logp(pm.StudentT.dist(4, mu=X @ b), counts)),
        lambda b: (pm.Normal("y", X @ b, observed=x), pm.Potential("p", -pt.log1p(b**2))),
        lambda b: (pm.Normal("y", X @ b, observed=x), pm.Potential("p", pt.log(sigmoid(9 * b)))),
        lambda b: (
            pm.Normal("y", X[:6] @ b, observed=x[:6]),
            pm.Potential("censored", pm.logcdf(pm.Normal.dist(X[6:] @ b), 0)),
        ),
        lambda b: pm.CustomDist("y", X @ b, logp=lambda v, e: -((v - e) ** 2), observed=counts),
    ],
)
def test_a_model_without_a_discrete_outcome_is_told_apart(write):
    check(model := build(lambda: write(normal())), tolerance=1e-6)
    with pytest.raises(NotConjugateError, match="no discrete outcome"):
        detect(model, needs_discrete=True)


def test_a_potential_may_divide_a_prior_out():
    def write():
        bernoulli(X @ (b := normal()))
        pm.Potential("less", -pm.logp(pm.StudentT.dist(4, sigma=9), b))

    check(build(write))


@pytest.mark.parametrize(
    ("write", "is_proper"),
    [
        (lambda e: poisson(exp(e)), True),
        (lambda e: poisson(exp(e), 0 * y), False),
        (lambda e: pm.Bernoulli("y", pm.math.invprobit(e), observed=y), True),
        (lambda e: pm.Bernoulli("y", pm.math.invprobit(e * x), observed=x > 0), False),
        (lambda e: pm.Bernoulli("y", pt.clip(sigmoid(e), 1e-6, 1 - 1e-6), observed=y), False),
        (lambda e: pm.Bernoulli("y", pt.clip(sigmoid(e), 1e-12, 1 - 1e-12), observed=y), False),
        (lambda e: pm.Bernoulli("y", 0.2 + 0.8 * sigmoid(e), observed=y), False),
        (lambda e: pm.ZeroInflatedPoisson("y", sigmoid(e), 2.0, observed=counts), False),
        (lambda e: pm.ZeroInflatedPoisson("y", 0.5, exp(e), observed=counts), True),
        (lambda e: pm.OrderedLogistic("y", e, cuts(), observed=labels), True),
        (lambda e: pm.OrderedLogistic("y", e, cuts(), observed=0 * y), False),
    ],
)
def test_flat_priors_need_a_likelihood_that_falls(write, is_proper):
    summary = explain(build(lambda: write(pm.Flat("a")))).summary
    assert ("whole model" if is_proper else "improper") in summary


def test_new_outcomes_in_a_container_are_noticed_and_read():
    with pm.Model() as model:
        eta, seen = pm.Data("X", X) @ normal(), pm.Data("seen", labels)
        pm.OrderedLogistic("y", eta, cuts(), observed=seen, shape=eta.shape)
        weights = pm.Data("weights", WEIGHTS)
        pm.Potential("z", weights * pm.logp(pm.Poisson.dist(exp(eta)), seen))
        found = detect(model)
        pm.set_data({"weights": WEIGHTS + 1})
        assert found.data.changed()
        pm.set_data({"X": X[:5], "seen": labels[4:9], "weights": WEIGHTS[:5]})
    assert [x.split(", ")[1] for x in check(model).likelihoods.values()] == ["5 rows."] * 2


@pytest.mark.parametrize("name", ["ordered", "ordered probit", "inflated Poisson", "guessing"])
def test_single_precision(name):
    with pytensor.config.change_flags(floatX="float32"):
        check(build(lambda: TAKEN[name](X.astype("float32") @ normal() / 3)), tolerance=1e-4)


def test_named_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(N), "column": range(P)}) as model:
        eta = pmd.Data("X", X, dims=("row", "column")).dot(pmd.Normal("b", dims="column"))
        rate = pmd.math.exp(eta) * pmd.HalfNormal("rate")
        pm.ZeroInflatedPoisson("y", pmd.Beta("psi", 2, 2).values, rate.values, observed=counts)
        if hasattr(pmd, "Poisson"):
            pmd.Poisson("z", rate + 1, observed=pmd.as_xtensor(counts, dims="row"), dims="row")
    check(model)


@pytest.mark.parametrize("name", ["inflated Poisson", "hurdle Poisson", "guessing", "ordered"])
def test_many_rows_are_split_by_their_kind_of_outcome(name, monkeypatch):
    monkeypatch.setattr("pymc_polyagamma.reading.likelihoods.row_wise._WORTH_SPLITTING", 2)
    found = check(build(lambda: TAKEN[name](X @ normal() / 3)))
    assert len(found.problem.systems[0].likelihoods) > 1


def test_missing_counts_are_drawn_from_their_distribution():
    found = detect(build(lambda: poisson(exp(X @ normal()), missing(counts))))
    states = np.zeros((2000, found.problem.size))
    states[:, :P] = [1.0, -0.5, 0.5]
    law = stats.poisson(np.exp(X[missing(counts).mask] @ states[0, :P]))
    means = found.imputers[0].draw(states, np.random.default_rng(0)).mean(0)
    assert (abs(means - law.mean()) < 4 * law.std() / 2000**0.5).all()
