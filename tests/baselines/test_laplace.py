import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp, softmax

from pymc_polyagamma import NotConjugateError, laplace
from tests.baselines import reference
from tests.baselines.reference import X, Y, assert_mean
from tests.reading.oracle import build, pymc_density, unknown_count


def hessian(function, at, step=1e-3):
    def second(a, b):
        corners = [function(at + s * a + t * b) * s * t for s in (1, -1) for t in (1, -1)]
        return sum(corners) / (4 * step**2)

    steps = step * np.eye(len(at))
    return np.array([[second(a, b) for a in steps] for b in steps])


def assert_fits(fit, log_density, tolerance=1e-4):
    start = np.zeros(len(fit.mode))
    mode = optimize.minimize(lambda x: -log_density(x), start, jac="3-point", tol=1e-9).x
    np.testing.assert_allclose(fit.mode, mode, atol=tolerance)
    covariance = np.linalg.inv(-hessian(log_density, mode))
    np.testing.assert_allclose(fit.covariance, covariance, atol=tolerance)


def test_the_mode_the_covariance_and_labelled_draws():
    fit = laplace(reference.regression(), 2000, random_seed=0)
    assert_fits(fit, reference.log_posterior)
    assert list(fit.covariance.columns) == ["beta[0]", "beta[1]"]
    beta = fit.idata.posterior["beta"]
    assert list(beta["term"].values) == ["intercept", "slope"]
    centred = beta.values.reshape(4000, 2) - fit.mode.to_numpy()
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None], fit.covariance.to_numpy())


@pytest.mark.parametrize(
    ("x", "y", "sd"),
    [
        pytest.param(X, X[:, 1] > 0, 100, id="separated"),
        pytest.param(X * [1, 1e5] + [0, 1e6], Y, 100, id="unscaled"),
    ],
)
def test_newton_converges_from_a_poor_start(x, y, sd):
    with pm.Model():
        beta = pm.Normal("beta", 0, sd, shape=2, initval=np.array([30.0, -30.0]))
        pm.Bernoulli("y", logit_p=x @ beta, observed=y)
        fit = laplace()
    mode = fit.mode.to_numpy()
    gradient = x.T @ (y - expit(x @ mode)) - mode / sd**2
    assert gradient @ fit.covariance.to_numpy() @ gradient < 1e-8


def test_a_softmax_has_the_covariance_between_its_classes():
    y = (Y + (X[:, 1] > 0.3)).astype(int)
    with pm.Model():
        beta = pm.Normal("beta", 0, 1, shape=(2, 3))
        pm.Categorical("y", logit_p=X @ beta, observed=y)
        fit = laplace()

    def log_density(flat):
        logits = X @ flat.reshape(2, 3)
        return np.sum(logits[np.arange(40), y] - logsumexp(logits, axis=1)) - flat @ flat / 2

    assert_fits(fit, log_density)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_outcomes_are_drawn_and_a_normal_likelihood_joins_in():
    known = np.arange(40) % 4 > 0
    with pm.Model():
        beta = pm.Normal("beta", shape=2)
        pm.Bernoulli("y", logit_p=X @ beta, observed=np.where(known, Y, np.nan))
        pm.Normal("w", beta[0], 0.5, observed=1.0)
        fit = laplace(random_seed=1)

    def log_density(beta):
        rows = stats.bernoulli.logpmf(Y, expit(X @ beta))[known]
        return rows.sum() - beta @ beta / 2 - 2 * (beta[0] - 1) ** 2

    assert_fits(fit, log_density)
    draws = fit.idata.posterior
    residuals = draws["y_unobserved"].values - expit(draws["beta"].values @ X[~known].T)
    assert_mean(residuals.reshape(2000, 10), 0)


def test_a_dispersion_is_fitted_with_the_coefficients():
    y = np.random.default_rng(1).negative_binomial(2, 2 / (2 + 5), size=600)
    with pm.Model():
        mean = pm.math.exp(pm.Normal("a", 0, 2))
        pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("alpha", 0, 1), observed=y)
        fit = laplace()
    a, log_alpha = np.meshgrid(np.linspace(1.3, 1.9, 61), np.linspace(0, 1.4, 61))
    counts = np.bincount(y)
    values = np.arange(len(counts))[:, None, None]
    terms = stats.nbinom.logpmf(values, np.exp(log_alpha), expit(log_alpha - a))
    weights = softmax(np.tensordot(counts, terms, 1) - a**2 / 8 - log_alpha**2 / 2)
    for name, points in {"a": a, "alpha_log__": log_alpha}.items():
        centre = np.sum(weights * points)
        sd = np.sqrt(np.sum(weights * (points - centre) ** 2))
        assert fit.mode[name] == pytest.approx(centre, abs=0.05 * sd)
        assert fit.covariance.loc[name, name] ** 0.5 == pytest.approx(sd, rel=0.02)


def test_a_group_scale_is_at_its_marginal_mode_in_either_spelling():
    rng = np.random.default_rng(2)
    y = rng.binomial(60, expit(rng.normal(0, 0.8, 25)))
    z = np.linspace(-7, 7, 1401)[:, None]

    def log_marginal(log_sigma):
        groups = stats.binom.logpmf(y, 60, expit(np.exp(log_sigma) * z)) - z**2 / 2
        return logsumexp(groups, axis=0).sum() - np.exp(2 * log_sigma[0]) / 2 + log_sigma[0]

    mode = optimize.minimize(lambda x: -log_marginal(x), [0.0]).x
    variance = -1 / hessian(log_marginal, mode).item()
    for centred in (True, False):
        with pm.Model():
            sigma = pm.HalfNormal("sigma")
            u = pm.Normal("u", 0, sigma if centred else 1, shape=25)
            pm.Binomial("y", n=60, logit_p=u if centred else sigma * u, observed=y)
            fit = laplace()
        assert fit.mode["sigma_log__"] == pytest.approx(mode[0], abs=0.01)
        assert fit.covariance.loc["sigma_log__", "sigma_log__"] == pytest.approx(variance, rel=0.02)
    # Non-centred, an effect must shrink as the scale grows.
    assert fit.covariance.loc["sigma_log__", f"u[{y.argmax()}]"] < 0


COUNTS = np.random.default_rng(3).poisson(np.exp(0.5 + 0.4 * X[:, 1])) * (np.arange(40) % 3 > 0)


def inflated():
    psi, mean = (
        pm.math.sigmoid(X @ pm.Normal("c", shape=2)),
        pm.math.exp(X @ pm.Normal("b", shape=2)),
    )
    pm.ZeroInflatedPoisson("y", psi, mean, observed=COUNTS)


def guessing():
    pm.Bernoulli("y", 0.3 + 0.6 * pm.math.sigmoid(X @ pm.Normal("b", shape=2)), observed=Y)


def no_coefficients():
    pm.Poisson("y", pm.math.exp(X @ pm.StudentT("b", nu=4, shape=2)), observed=COUNTS)


@pytest.mark.parametrize("write", [inflated, guessing, no_coefficients])
def test_rows_that_are_not_concave_have_their_true_curvature(write):
    model = build(write)
    fit, density = laplace(model, 1), pymc_density(model)

    def log_density(vector):
        return density(
            dict(zip([x.name for x in model.value_vars], vector.reshape(-1, 2), strict=True))
        )

    mode = optimize.minimize(lambda x: -log_density(x), np.zeros(len(fit.mode))).x
    np.testing.assert_allclose(fit.mode, mode, atol=1e-3)
    np.testing.assert_allclose(
        fit.covariance, np.linalg.inv(-hessian(log_density, mode)), atol=2e-4
    )


def test_cutpoints_are_fitted_with_the_coefficients():
    rng = np.random.default_rng(4)
    x = rng.normal(1, 1, 2000)
    with pm.Model() as model:
        b = pm.Normal("b")
        cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic(
            "y", b * x, cuts, observed=np.digitize(x + rng.logistic(size=2000), [0, 2])
        )
    fit, density = laplace(model, 1, var_names=["b"]), pymc_density(model)

    def log_density(vector):
        return density({"b": vector[0], "cuts_ordered__": vector[1:]})

    mode = optimize.minimize(lambda x: -log_density(x), [1.0, 0, 0.7]).x
    np.testing.assert_allclose(fit.mode, mode, atol=0.005)
    np.testing.assert_allclose(
        fit.covariance, np.linalg.inv(-hessian(log_density, mode)), rtol=0.02
    )


@pytest.mark.parametrize(
    ("logit", "message"),
    [
        (lambda: pm.Flat("b") * (2 * Y - 1), "improper"),
        (lambda: pm.Normal("u", 0, pm.HalfNormal("s", shape=40)), "up to 12 scales"),
        (lambda: pm.Normal("a") + pm.Normal("b") * pm.Normal("c", shape=40), "second block"),
        (
            lambda: X @ (pm.Normal("a", shape=2) * pm.Bernoulli("k", 0.5, shape=2)),
            "'k' holds indicators",
        ),
        (lambda: pm.Normal("a") + unknown_count("k", 2) * X[:, 1], "'k' is left"),
    ],
)
def test_what_has_no_useful_gaussian_is_refused(logit, message):
    with pm.Model():
        pm.Bernoulli("y", logit_p=logit(), observed=Y)
        with pytest.raises(NotConjugateError, match=message):
            laplace()
