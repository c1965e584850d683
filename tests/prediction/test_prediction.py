import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.special import expit, logit, ndtr, softmax

from pymc_polyagamma import (
    NotConjugateError,
    laplace,
    polyagamma_mean,
    predict_proba,
    sample,
    sample_omega,
)
from tests.baselines import reference
from tests.baselines.reference import X, Y, assert_mean

NEW = np.array([[1, -4.0], [1, 0.5], [1, 2.0]])


def posterior(draws=1, **points):
    """Make a posterior whose draws are all one point."""
    variables = {}
    for name, point in points.items():
        dims = ["chain", "draw", *(f"{name}_{axis}" for axis in range(np.ndim(point)))]
        variables[name] = (dims, np.broadcast_to(point, (1, draws, *np.shape(point))))
    return xr.Dataset(variables)


@pytest.fixture(scope="module")
def model():
    return reference.regression()


@pytest.fixture(scope="module")
def idata(model):
    return sample(1500, chains=2, model=model, random_seed=0, progressbar=False)


def test_monte_carlo_agrees_with_integration_over_the_posterior(model, idata):
    points, weights = reference.grid()
    p = expit(points @ NEW.T)
    mean = weights @ p
    error = np.sqrt(weights @ (p - mean) ** 2 / 1000)
    result = predict_proba(idata, {"x": NEW}, prob=0.8, model=model)
    np.testing.assert_array_less(np.abs(result["mean"] - mean), 4 * error)
    for bound, mass in {"lower": 0.1, "upper": 0.9}.items():
        assert weights @ (p < result[bound].values) == pytest.approx([mass] * 3, abs=0.04)
    for method in ("probit", "gauss-hermite"):
        gaussian = predict_proba(idata, {"x": NEW}, method=method, model=model)
        np.testing.assert_allclose(gaussian["mean"], mean, atol=0.02)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("gauss-hermite", 1e-7), ("probit", 0.01), ("monte-carlo", 0.015)]
)
def test_each_method_agrees_with_integration_over_a_laplace_fit(model, method, tolerance):
    fit = laplace(model, 500, random_seed=1)
    points, _ = reference.grid()
    centred = points - fit.mode.to_numpy()
    weights = softmax(-np.sum(centred @ np.linalg.inv(fit.covariance) * centred, axis=1) / 2)
    result = predict_proba(fit, {"x": NEW}, method=method, model=model)
    np.testing.assert_allclose(result["mean"], weights @ expit(points @ NEW.T), atol=tolerance)


def test_plug_in_is_the_probability_at_the_mode(model):
    fit = laplace(model, 10)
    result = predict_proba(fit, {"x": NEW}, method="plug-in", model=model)
    np.testing.assert_allclose(result["mean"], expit(NEW @ fit.mode.to_numpy()))


def test_a_frame_gives_its_labels_is_matched_by_column_and_leaves_the_model_alone(model):
    frame = pd.DataFrame(NEW[:, ::-1], index=list("abc"), columns=["slope", "intercept"])
    result = predict_proba(posterior(beta=[0.5, 1]), {"x": frame}, model=model)
    assert result["mean"].sel(row="c") == pytest.approx(expit(2.5))
    own_rows = predict_proba(posterior(beta=[0.5, 1]), model=model)
    np.testing.assert_allclose(own_rows["mean"], expit(X @ [0.5, 1]))
    assert model.dim_lengths["row"].get_value() == len(X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": {"z": NEW}}, "no pm.Data called 'z'"),
        ({"data": {"x": NEW[0]}}, "1 axes"),
        ({"data": {"x": np.ones((3, 5))}}, "do not fit"),
        ({"data": {"x": NEW * [[1], [np.nan], [1]]}}, "first in row 1"),
        ({"data": {"x": [["a", "b"]]}}, "only numbers"),
        ({"data": NEW}, "must map"),
        ({"method": "exact"}, "method must be"),
        ({"prob": 95}, "between 0 and 1"),
        ({"var_name": "beta"}, "observed variables"),
        ({"posterior": posterior(other=1.0)}, "no draws of 'beta'"),
        ({"posterior": NEW}, "Expected a LaplaceFit"),
        ({"posterior": posterior(beta=[0, 1]).assign_attrs(modeling_interface="bambi")}, "Bambi"),
    ],
)
def test_bad_input_is_refused(model, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        predict_proba(**{"posterior": posterior(beta=[0.0, 1.0])} | arguments, model=model)


def test_transformed_variables_and_groups_under_any_prior():
    with pm.Model():
        effect = pm.HalfNormal("s") * pm.ZeroSumNormal("u", shape=3) + pm.Uniform("a", -3, 3)
        pm.Binomial("y", n=5, logit_p=effect[pm.Data("g", [0, 1, 2, 2])], observed=[1, 2, 3, 4])
        draws = posterior(s=2.0, u=[-1, 0.25, 0.75], a=-0.5)
        np.testing.assert_allclose(predict_proba(draws, {"g": [2, 0]})["mean"], expit([1, -2.5]))
        with pytest.raises(ValueError, match="takes new groups"):
            predict_proba(draws, {"g": [3]})
        with pytest.raises(ValueError, match="cannot hold"):
            predict_proba(draws, {"g": [0.5]})


def test_new_data_that_change_the_link_need_the_draws():
    with pm.Model():
        p = pm.Data("ceiling", 1.0) - pm.math.sigmoid(pm.Normal("a"))
        pm.Bernoulli("y", p=p, observed=Y)
        found = predict_proba(posterior(a=0.0), {"ceiling": 0.9})
        np.testing.assert_allclose(found["mean"], 0.4)
        with pytest.raises(ValueError, match="no plain logistic link"):
            predict_proba(posterior(a=0.0), {"ceiling": 0.9}, method="plug-in")


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_outcomes_beside_group_effects_and_in_a_softmax():
    group, y = np.arange(40) % 3, np.where(np.arange(40) % 4, Y, np.nan)
    beta = np.array([[0.5, 1, 0], [-1, 2, 0.3]])
    with pm.Model():
        b = pm.Normal("beta", shape=(2, 3))
        pm.Bernoulli("y", p=pm.math.sigmoid(b[0])[group], observed=y)
        pm.Categorical("k", logit_p=pm.Data("x", X) @ b, observed=y)
        draws = posterior(beta=beta)
        np.testing.assert_allclose(
            predict_proba(draws, var_name="y")["mean"], expit(beta[0, group])
        )
        classes = predict_proba(draws, {"x": NEW}, var_name="k")["mean"]
    np.testing.assert_allclose(classes, softmax(NEW @ beta, axis=1))


def test_named_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(40), "term": ["a", "b"]}):
        x = pmd.Data("x", X, dims=("row", "term"))
        eta = pmd.HalfNormal("s") * x.dot(pmd.Normal("beta", dims="term"))
        pm.Bernoulli("y", logit_p=eta.values, observed=Y, dims="row")
        result = predict_proba(posterior(beta=[0.5, 1], s=2.0), {"x": NEW})
    np.testing.assert_allclose(result["mean"], expit(NEW @ [1, 2]))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_rows_with_a_missing_outcome_are_predicted_but_have_no_omega():
    with pm.Model():
        eta = pm.Data("x", X) @ pm.Normal("beta", shape=2)
        pm.Bernoulli("y", logit_p=eta, observed=np.where(np.arange(40) % 4, Y, np.nan))
        draws = posterior(beta=[0.5, 1])
        np.testing.assert_allclose(predict_proba(draws)["mean"], expit(X @ [0.5, 1]))
        new = predict_proba(draws, {"x": NEW}, var_name="y")
        np.testing.assert_allclose(new["mean"], expit(NEW @ [0.5, 1]))
        assert sample_omega(draws).shape == (1, 1, 30)


def test_one_logit_serves_many_rows_and_several_likelihoods_need_a_name():
    with pm.Model():
        a = pm.Normal("a")
        pm.Bernoulli("first", logit_p=a, observed=Y)
        pm.Bernoulli("second", p=1 - pm.math.sigmoid(a), observed=Y[:3])
        pm.Bernoulli("probit", p=pm.math.invprobit(a), observed=Y)
        pm.Geometric("wait", p=pm.math.sigmoid(a), observed=[1, 4])
        draws = posterior(a=1.0)
        result = predict_proba(draws, var_name="second")
        assert result["mean"].values == pytest.approx([expit(-1)] * 3)
        with pytest.raises(ValueError, match="var_name"):
            predict_proba(draws)
        result = predict_proba(draws, var_name="probit")
        assert result["mean"].values == pytest.approx([ndtr(1)] * len(Y))
        with pytest.raises(NotConjugateError, match=r"'probit' has no plain logistic.*monte-carlo"):
            predict_proba(draws, var_name="probit", method="plug-in")
        with pytest.raises(ValueError, match="sample_posterior_predictive"):
            predict_proba(draws, var_name="wait")


@pytest.mark.parametrize(
    ("ordered", "cdf"), [(pm.OrderedLogistic, expit), (pm.OrderedProbit, ndtr)]
)
def test_ordered_outcomes_have_a_probability_for_each_class(ordered, cdf):
    draws = posterior(beta=[0.5, 1], cuts=[-1, 0.5])
    with pm.Model():
        transform = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-1, 1], transform=transform)
        eta = pm.Data("x", X) @ pm.Normal("beta", shape=2)
        ordered("y", eta, cuts, observed=Y + (X[:, 1] > 0))
        result = predict_proba(draws, {"x": NEW})
        with pytest.raises(NotConjugateError, match=f"{ordered.__name__} likelihood 'y' has no"):
            sample_omega(draws)
    edges = np.array([-np.inf, -1, 0.5, np.inf])
    expected = np.diff(cdf(edges - (NEW @ [0.5, 1])[:, None]))
    # PyMC 5's probit has √2 in single precision, and we compute what the model says.
    np.testing.assert_allclose(result["mean"], expected, rtol=3e-7 if cdf is ndtr else 1e-7)


def test_detection_is_predicted_given_the_draws_of_presence():
    with pm.Model():
        present = pm.Bernoulli("z", 0.5, shape=2)
        seen = present[:, None] * pm.math.sigmoid(pm.Normal("a"))
        pm.Bernoulli("y", seen, observed=[[0, 0], [0, 1]])
        result = predict_proba(posterior(a=1.0, z=[0, 1]))
    np.testing.assert_allclose(result["mean"], [[0, 0], [expit(1)] * 2])


def test_a_laplace_fit_averages_over_a_latent_covariate():
    with pm.Model():
        logit = pm.Normal("a", 0, 0.1) + 3 * pm.Bernoulli("z", 0.5, shape=2)
        pm.Bernoulli("y", logit_p=logit, observed=[0, 1])
        fit = laplace(draws=200, random_seed=1)
        result = predict_proba(fit, method="plug-in")
    draws = fit.idata.posterior
    logits = (draws["a"] + 3 * draws["z"]).mean(["chain", "draw"])
    np.testing.assert_allclose(result["mean"], expit(logits))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda a: pm.Potential("y", Y * a - pm.math.log1pexp(a)), "Potential has no outcomes"),
        (lambda a: pm.Poisson("y", pm.math.exp(a), observed=Y), "Poisson likelihood 'y'"),
        (lambda a: pm.HurdlePoisson("y", 0.5, pm.math.exp(a), observed=Y), "HurdlePoisson"),
    ],
)
@pytest.mark.parametrize("function", [predict_proba, sample_omega])
def test_other_likelihoods_are_refused_by_name(function, write, message):
    with pm.Model():
        write(pm.Normal("a"))
        with pytest.raises(NotConjugateError, match=message):
            function(posterior(a=1.0))


def test_a_softmax_has_a_probability_for_each_class():
    with pm.Model(coords={"row": range(40), "party": list("abc")}):
        eta = pm.Data("x", X) @ pm.Normal("beta", shape=(2, 3))
        counts = np.eye(3, dtype=int)[Y + (X[:, 1] > 0)] * 2
        pm.Multinomial(
            "y", 2, pm.math.softmax(eta, axis=-1), observed=counts, dims=("row", "party")
        )
        fit = laplace(draws=1000, random_seed=2)
        sampled = predict_proba(fit, {"x": NEW})["mean"]
        integrated = predict_proba(fit, {"x": NEW}, method="gauss-hermite")["mean"]
    beta = fit.idata.posterior["beta"].values.reshape(-1, 2, 3)
    np.testing.assert_allclose(sampled, softmax(NEW @ beta, axis=-1).mean(0))
    assert_mean(softmax(NEW @ beta, axis=-1), integrated.values)
    assert list(integrated["party"].values) == ["a", "b", "c"]


def test_omega_has_its_posterior_mean(model, idata):
    omega = sample_omega(idata, model=model, random_seed=3)
    assert omega.dims == ("chain", "draw", "row")
    points, weights = reference.grid()
    assert_mean(omega.values.reshape(3000, 40), weights @ polyagamma_mean(1, points @ X.T))


ETA, COUNTS = np.array([0.5, -2, 3]), np.array([1, 4, 2])


@pytest.mark.parametrize(
    ("likelihood", "h", "psi"),
    [
        (lambda e: pm.Binomial("y", COUNTS + 1, logit_p=e, observed=COUNTS), COUNTS + 1, ETA),
        (lambda e: pm.Geometric("y", pm.math.sigmoid(e), observed=COUNTS), COUNTS, ETA),
        (
            lambda e: pm.NegativeBinomial(
                "y", mu=pm.math.exp(e), alpha=pm.HalfNormal("alpha"), observed=COUNTS
            ),
            COUNTS + 2.5,
            ETA - np.log(2.5),
        ),
        (
            lambda e: pm.Categorical("y", logit_p=e, observed=[0, 2]),
            np.ones((2, 1)),
            logit(softmax(ETA)),
        ),
        (
            lambda e: pm.Multinomial(
                "y", [7, 14], pm.math.softmax(e), observed=[COUNTS, 2 * COUNTS]
            ),
            np.array([[7], [14]]),
            logit(softmax(ETA)),
        ),
    ],
    ids=["binomial", "geometric", "negative binomial", "categorical", "multinomial"],
)
def test_omega_has_each_likelihoods_shape_and_tilt(likelihood, h, psi):
    with pm.Model():
        likelihood(pm.Normal("eta", shape=3))
        omega = sample_omega(posterior(1000, eta=ETA, alpha=2.5), random_seed=4)
    assert omega.shape[2:] == np.broadcast(h, psi).shape
    assert_mean(omega.values[0], polyagamma_mean(h, psi))
