"""Class probabilities, at the model's own rows or at new ones.

An average over Gaussian logits takes their means, of shape (rows, classes), and covariances,
of shape (rows, classes, classes). A yes-or-no outcome is two classes, with logits 0 and ψ.
"""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from pytensor.graph.basic import Variable
from scipy.special import expit, log_ndtr, ndtr, softmax

from pymc_polyagamma.baselines.approximation import Gaussian, LaplaceFit
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.prediction.logits import Observed, labels_of, observed_variable, posterior_of
from pymc_polyagamma.prediction.new_data import check_group_codes, fitting, replacements
from pymc_polyagamma.reading.given_model import pymc_model
from pymc_polyagamma.running.replay import Outputs, Replay, Samples, draws_of

# By the number of classes: nodes on each axis, and the largest standard deviation of a difference
# between logits at which they were found to give three decimal places.
_PRODUCT_RULES = {3: (64, 5.0), 4: (24, 3.0)}
_BINARY_NODES = 64


def plug_in(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Ignore the uncertainty."""
    return softmax(mean, axis=-1)


def probit(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Shrink the logit by √(1 + πσ²/8), as in MacKay (1992).

    That follows from sigmoid(x) ≈ Φ(λx) with λ² = π/8, which matches their slopes at 0.
    """
    if mean.shape[-1] != 2:
        raise ValueError("The probit approximation is for two classes: use 'monte-carlo'.")
    variance = _gap_variances(covariance)[:, :1, 1]
    return softmax(mean / np.sqrt(1 + np.pi / 8 * variance), axis=-1)


def gauss_hermite(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Integrate numerically over the differences from the first class's logit."""
    classes = mean.shape[-1]
    spread = np.sqrt(_gap_variances(covariance))
    if classes == 2:
        gap, sd = mean[:, 1] - mean[:, 0], spread[:, 0, 1]
        return np.column_stack([_mean_sigmoid(-gap, sd), _mean_sigmoid(gap, sd)])
    if classes not in _PRODUCT_RULES:
        raise ValueError(f"Quadrature serves 2 to 4 classes, not {classes}: use 'monte-carlo'.")
    count, widest = _PRODUCT_RULES[classes]
    if spread.max(initial=0) > widest:
        warnings.warn(
            f"A logit has standard deviation {spread.max():.1f}, and with {classes} classes "
            f"quadrature loses accuracy beyond {widest:g}: use method='monte-carlo'.",
            stacklevel=4,
        )
    nodes, weights = _product_rule(count, classes - 1)
    contrast = np.eye(classes) - np.eye(classes)[0]
    variances, axes = np.linalg.eigh(contrast @ covariance @ contrast.T)
    roots = (axes * np.sqrt(variances.clip(0))[:, None, :])[..., 1:]
    rows = zip(mean, roots, strict=True)
    result = [weights @ softmax(centre + nodes @ root.T, axis=-1) for centre, root in rows]
    return np.reshape(result, mean.shape)


def _mean_sigmoid(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    nodes, weights = _product_rule(_BINARY_NODES, 1)
    direct = weights @ expit(mean + sd * nodes)
    # Against a wide Gaussian the sigmoid is a step, which no polynomial follows. The same number
    # is the mean of Φ((mean − L) / sd) over a logistic variable L, and that integrand is smooth.
    logistic = log_ndtr(nodes) - log_ndtr(-nodes)
    swapped = weights @ ndtr((mean - logistic) / np.maximum(sd, 1))
    return np.where(sd < 2, direct, swapped)


def _product_rule(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = hermegauss(count)
    indices = np.array(list(itertools.product(range(count), repeat=dimensions)))
    return nodes[indices], (weights / weights.sum())[indices].prod(axis=1)


def _gap_variances(covariance: np.ndarray) -> np.ndarray:
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    return (variances[:, :, None] + variances[:, None, :] - 2 * covariance).clip(0)


_GAUSSIAN_METHODS = {"plug-in": plug_in, "probit": probit, "gauss-hermite": gauss_hermite}


def predict_proba(
    posterior: Any,
    data: Mapping[str, Any] | None = None,
    *,
    method: Literal["monte-carlo", "plug-in", "probit", "gauss-hermite"] = "monte-carlo",
    prob: float = 0.95,
    var_name: str | None = None,
    model: Any = None,
) -> xr.Dataset:
    """Predict class probabilities, with intervals.

    Parameters
    ----------
    posterior : ArviZ data or LaplaceFit
        From any sampler, or from `laplace`.
    data : dict, optional
        New values for `pm.Data` containers, by name. The model is left as it was. By default, the
        model's own rows are predicted.
    method : {"monte-carlo", "plug-in", "probit", "gauss-hermite"}
        How to average over the posterior. The first averages the probability over the draws. The
        others take the logit as Gaussian, and use its mean alone, the probit approximation (two
        classes), or quadrature (up to four); they need a plain logit link.
    prob : float
        The mass of the equal-tailed interval, which always comes from the draws.
    var_name : str, optional
        The observed variable, if the model has several.
    model : pymc.Model, optional
        Taken from the ``with`` block if omitted. It may be the same model built on new rows.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``lower`` and ``upper`` for each row: of the probability of a success for
        Bernoulli and Binomial, and of each class, on a last axis, for Categorical, Multinomial and
        the ordered likelihoods.
    """
    model = pymc_model(model)
    methods = ["monte-carlo", *_GAUSSIAN_METHODS]
    if method not in methods:
        raise ValueError(f"method must be one of {methods}, not {method!r}.")
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    fit = posterior if isinstance(posterior, LaplaceFit) else None
    idata = fit.idata if fit else posterior
    dataset = posterior_of(idata)
    new, rv = replacements(model, data), observed_variable(model, var_name)
    check_group_codes(model, rv, idata, new)
    with fitting():
        replay = Replay(model, draws_of(dataset, model), new)
        likelihood = Observed(replay, rv)
        is_softmax, logit = likelihood.has_classes, _class_logits(likelihood, method)
        [draws] = replay.at_draws(likelihood.probability.astype("float64"))
        if method != "monte-carlo" and fit and (points := _sigma_points(fit._gaussian, model)):
            replay = Replay(model, points, new)
            logit = _class_logits(Observed(replay, rv), method)
        logits = None if method == "monte-carlo" else replay.at_draws(logit)[0]
    mean = draws.mean(0) if logits is None else _integrate(method, logits, is_softmax)
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    shape = mean.shape if data else _broadcast_shape(likelihood, mean.shape)
    coords = labels_of(model, likelihood.whole_name, shape, data, is_softmax)
    columns = {"mean": mean, "lower": lower, "upper": upper}
    variables = {
        key: (list(coords), np.broadcast_to(x, shape).copy()) for key, x in columns.items()
    }
    return xr.Dataset(variables, coords, attrs={"method": method, "prob": prob})


def _class_logits(likelihood: Observed, method: str) -> Variable | None:
    """Return the logits, or None for any other link."""
    subject = f"The {likelihood.kind} likelihood {likelihood.name!r}"
    if not likelihood.is_classifier:
        raise NotConjugateError(
            f"{subject} is not of successes or classes, and has no class probabilities. Draw "
            "outcomes from it with predict(), or with pm.sample_posterior_predictive."
        )
    if likelihood.outcome is None and method != "monte-carlo":
        raise NotConjugateError(
            f"{subject} has no plain logistic link, which {method!r} needs. Use 'monte-carlo'."
        )
    return likelihood.outcome and likelihood.outcome.logits


def _sigma_points(gaussian: Gaussian, model: Any) -> Samples | None:
    """Return points with exactly a Laplace fit's moments, if the logits are linear in them."""
    problem, size = gaussian.detection.problem, len(gaussian.fitted)
    has_latents = any(imputer.is_summed for imputer in gaussian.detection.imputers)
    if problem.systems[0].size < size or has_latents:
        return None
    states = gaussian.states(np.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)]))
    values = {v.name: v.read(states) for v in problem.variables}
    [draws] = Outputs(model, [rv.name for rv in model.free_RVs])([values])
    return {rv: draws[rv.name] for rv in model.free_RVs}


def _integrate(method: str, logits: np.ndarray, is_softmax: bool) -> np.ndarray:
    if not is_softmax:
        return _integrate(method, np.stack([np.zeros_like(logits), logits], -1), True)[..., 1]
    rows = logits.reshape(len(logits), -1, logits.shape[-1])
    mean = rows.mean(0)
    centred = rows - mean
    covariance = np.einsum("drk,drl->rkl", centred, centred) / len(rows)
    return _GAUSSIAN_METHODS[method](mean, covariance).reshape(logits.shape[1:])


def _broadcast_shape(likelihood: Observed, shape: tuple[int, ...]) -> tuple[int, ...]:
    """One logit may serve many observations."""
    if likelihood.whole_name != likelihood.name:
        return shape
    return np.broadcast_shapes(likelihood.row_shape + (1,) * likelihood.has_classes, shape)
