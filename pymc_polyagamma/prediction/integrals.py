"""Class probabilities averaged over Gaussian logits.

Each function takes the logits' means, of shape (rows, classes), and their covariances, of shape
(rows, classes, classes). A yes-or-no outcome is two classes, with logits 0 and ψ.
"""

import itertools
import warnings

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, log_ndtr, ndtr, softmax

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
