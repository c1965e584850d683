"""A small logistic regression, and its posterior on a grid."""

import numpy as np
import pymc as pm
from scipy.special import expit, softmax

PRIOR_MEAN = np.array([0.5, -0.3])
PRIOR_COVARIANCE = np.array([[1.5, 0.4], [0.4, 0.6]])

_rng = np.random.default_rng(0)
X = np.column_stack([np.ones(40), _rng.normal(size=40)])
Y = (_rng.random(40) < expit(X @ [-0.5, 1.5])).astype(int)


def regression():
    with pm.Model(coords={"term": ["intercept", "slope"], "row": range(len(X))}) as model:
        x = pm.Data("x", X, dims=("row", "term"))
        beta = pm.MvNormal("beta", PRIOR_MEAN, PRIOR_COVARIANCE, dims="term")
        pm.Bernoulli("y", logit_p=x @ beta, observed=Y, dims="row")
    return model


def log_posterior(beta):
    logits, centred = beta @ X.T, beta - PRIOR_MEAN
    prior = np.sum(centred @ np.linalg.inv(PRIOR_COVARIANCE) * centred, axis=-1) / 2
    return np.sum(Y * logits - np.logaddexp(0, logits), axis=-1) - prior


def grid():
    """Return points and their posterior weights."""
    axis = np.linspace(-4, 5, 151)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return points, softmax(log_posterior(points))


def assert_mean(draws, expected, batches=40):
    """Compare the mean over the first axis, within 4.5 batch-means standard errors."""
    means = np.array([batch.mean(0) for batch in np.array_split(np.asarray(draws), batches)])
    error = means.std(0, ddof=1) / batches**0.5
    np.testing.assert_array_less(np.abs(means.mean(0) - expected), 4.5 * error)


def assert_is_posterior(beta):
    points, weights = grid()
    mean = weights @ points
    assert_mean(beta, mean)
    assert_mean((beta - mean) ** 2, weights @ (points - mean) ** 2)
