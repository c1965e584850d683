"""Turn Gaussian residuals into independent weighted rows, with their normalising constants."""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.graph.basic import Variable

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.movement import element_numbers
from pymc_polyagamma.reading.affine import forms, operations
from pymc_polyagamma.reading.affine.value_table import ONE, Scaled, ValueTable, distinct
from pymc_polyagamma.reading.factors import Factor
from pymc_polyagamma.reading.priors.gaussian import Residuals

# The power of each kind of spread that is a precision.
_TO_PRECISION = {"sigma": -2, "cholesky": -2, "covariance": -1, "precision": 1}


@dataclass(frozen=True, eq=False)
class GaussianDraft:
    """Independent residuals with their flat precisions, and the terms that normalise them."""

    name: str
    residual: forms.Form
    weight: Scaled
    log_terms: list[Variable]
    freedom: np.ndarray | None = None


def draft_gaussian(factor: Factor, part: Residuals, linear: operations.Linearizer) -> GaussianDraft:
    residual, spread = linear.form(part.residual), linear.values.scaled(part.spread)
    if part.kind == "weight":
        log_terms = [] if part.log_term is None else [part.log_term]
        if not all(np.isfinite(linear.dependence.number(x)).all() for x in log_terms):
            raise NotConjugateError(
                f"The parameters of {factor.description} are out of range. A sigma or a tau must "
                "be positive, and an alpha strictly between -1 and 1."
            )
        return GaussianDraft(factor.name, residual, spread.flat(residual.shape), log_terms)
    if part.kind == "sigma":
        draft = _independent(factor, residual, spread, part.kind, linear)
        if part.freedom is None:
            return draft
        return replace(draft, freedom=np.broadcast_to(part.freedom, draft.residual.shape).ravel())
    if part.kind == "cholesky":
        _require_triangular(factor, part.spread, linear)
    if not (spread.scale * (1 - np.eye(spread.shape[-1]))).any():
        diagonal = spread.map(lambda array: np.diagonal(array, axis1=-2, axis2=-1))
        return _independent(factor, residual, diagonal, part.kind, linear)
    used = np.unique(spread.value[spread.scale != 0])
    if len(used) > 1:
        return _correlated(factor, residual, part, linear)
    # A constant matrix times one value needs only one factorisation.
    whitening = Scaled.constant(_constant_whitening(factor, spread.scale, part.kind))
    whitened = _whitened(residual, whitening, linear)
    return _independent(factor, whitened, Scaled.unit(used[0]), part.kind, linear)


def _independent(
    factor: Factor, residual: forms.Form, spread: Scaled, kind: str, linear: operations.Linearizer
) -> GaussianDraft:
    values, exponent = linear.values, _TO_PRECISION[kind]
    residual = linear.effects.broadcast(residual, spread.shape)
    weight = values.power(spread, exponent).flat(residual.shape)
    spread = spread.flat(residual.shape)
    varying = spread.value != ONE
    if (is_bad := ~np.isfinite(spread.scale) | (~varying & (spread.scale <= 0))).any():
        raise NotConjugateError(
            f"The {kind} of {factor.description} must be positive and finite, but at element "
            f"{np.argmax(is_bad)} it is {spread.scale[is_bad][0]:g}."
        )
    return GaussianDraft(factor.name, residual, weight, log_normalisers(spread, exponent, values))


def log_normalisers(spread: Scaled, exponent: int, values: ValueTable) -> list[Variable]:
    """Return half the logs of the precisions, which are this power of a flat `spread`."""
    if not (varying := spread.value != ONE).any():
        return []
    sign, value = np.sign(spread.scale[varying]), spread.value[varying]
    first, labels = distinct(sign, value)
    logs = pt.log(values.symbolic(Scaled(sign[first], value[first])))
    counts = values.symbolic(Scaled.constant(0.5 * exponent * np.bincount(labels)))
    return [counts * logs]


def _correlated(
    factor: Factor, residual: forms.Form, part: Residuals, linear: operations.Linearizer
) -> GaussianDraft:
    """Whiten by a triangular matrix that θ sets."""
    matrix, shape = part.spread, linear.dependence.shape(part.spread)
    root = matrix if part.kind == "cholesky" else pt.linalg.cholesky(matrix)
    if part.kind == "precision":
        whitening, triangle = root.mT, np.triu
    else:
        whitening = pt.linalg.solve_triangular(root, np.eye(shape[-1]), lower=True)
        triangle = np.tril
    elements = Scaled.unit(linear.values.add(whitening, shape)).map(triangle)
    whitened = _whitened(residual, elements, linear)
    repeats = whitened.size / np.prod(shape[:-1])
    log_term = repeats * pt.log(pt.diagonal(whitening, axis1=-2, axis2=-1)).sum()
    weight = Scaled.constant(1.0).flat(whitened.shape)
    return GaussianDraft(factor.name, whitened, weight, [log_term])


def _whitened(residual: forms.Form, whitening: Scaled, linear: operations.Linearizer) -> forms.Form:
    """Multiply each vector on the last axis by its matrix. The result is flat, in any order."""
    size = whitening.shape[-1]
    residual = linear.effects.broadcast(residual, whitening.shape[:-1])
    vectors = element_numbers(residual.shape).reshape(-1, size)
    owner = np.broadcast_to(element_numbers(whitening.shape[:-2]), residual.shape[:-1]).reshape(-1)
    stack = whitening.map(lambda array: array.reshape(-1, size, size))
    parts = [
        linear.effects.matrix_product(Scaled(scale, value), residual.take(vectors[owner == i].T))
        for i, (scale, value) in enumerate(zip(stack.scale, stack.value, strict=True))
    ]
    return forms.end_to_end(parts)


def _constant_whitening(factor: Factor, matrix: np.ndarray, kind: str) -> np.ndarray:
    matrix = matrix.astype(float)
    try:
        root = np.linalg.cholesky(matrix @ matrix.mT if kind == "cholesky" else matrix)
    except np.linalg.LinAlgError:
        root = np.full(1, np.nan)
    if not np.isfinite(root).all():
        raise NotConjugateError(
            f"The {kind} of {factor.description} is not positive definite. If that is a matter of "
            "rounding, add a small number to its diagonal."
        )
    if kind == "precision":
        return root.mT
    identity = np.eye(root.shape[-1])
    roots = root.reshape(-1, *identity.shape)
    inverses = [scipy.linalg.solve_triangular(x, identity, lower=True) for x in roots]
    return np.reshape(inverses, root.shape)


def _require_triangular(factor: Factor, root: Variable, linear: operations.Linearizer) -> None:
    """Refuse a full `chol`, of which PyMC's compiled density may read only the lower triangle."""
    rng = np.random.default_rng(0)
    point = linear.dependence.point
    nearby = {
        value: start + rng.uniform(0.05, 0.1, start.shape) if start.dtype.kind == "f" else start
        for value, start in point.items()
    }
    if (abs(np.triu(evaluate(root, nearby), 1)) > 0).any():
        raise NotConjugateError(
            f"The chol of {factor.description} is not lower triangular, which leaves its density "
            "ambiguous. Pass a Cholesky factor, or pass cov=chol @ chol.T."
        )
