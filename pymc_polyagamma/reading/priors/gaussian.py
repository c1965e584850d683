"""Distributions that are Gaussian, perhaps given a hidden variance, as residuals and a spread."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from scipy.linalg import eigvals_banded
from scipy.sparse import coo_array, csr_array, triu
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_polyagamma.core.record import LAPLACE
from pymc_polyagamma.graph import ranges, traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.reading.factors import Factor, ModelGraph, parameters
from pymc_polyagamma.reading.obstacles import UnsupportedError

_LONGEST_ROW = 8  # Of outcomes with an unknown covariance, unless there are as many such rows.
_FIXED_FREEDOM = {pm.Cauchy.rv_type: 1.0, pm.Laplace.rv_type: LAPLACE}


@dataclass(frozen=True, eq=False)
class Residuals:
    """Part of a Gaussian density: `residual` with a `spread` of the kind that `kind` names.

    ``"sigma"``
        Independent, each with the normalising constant ``-log(spread)``.
    ``"weight"``
        Independent, with precision `spread`, and no normalising constant but `log_term`.
    ``"covariance"``, ``"precision"``, ``"cholesky"``
        Jointly normal along the last axis.

    `shaping` are any other tensors that are parameters of the spread, not of the mean. With
    degrees of `freedom`, the residuals are Gaussian only given a hidden variance each.
    """

    residual: Variable
    spread: Variable
    kind: str = "sigma"
    log_term: Variable | None = None
    shaping: tuple[Variable, ...] = ()
    freedom: np.ndarray | None = None


def is_gaussian(factor: Factor) -> bool:
    return type(factor.op) in _DISTRIBUTIONS


def has_zero_sum_coordinates(factor: Factor) -> bool:
    return factor.kind == "ZeroSumNormal" and type(factor.transform).__name__ == "ZeroSumTransform"


def read_gaussian(factor: Factor, dependence: Dependence) -> list[Residuals]:
    """Read a Gaussian factor from the table, or raise `UnsupportedError`."""
    # The zero-sum transform is linear and orthonormal, so the value's own elements are Normal.
    if has_zero_sum_coordinates(factor):
        return [Residuals(factor.coordinates, traversal.inputs_of(factor.distribution)[2])]
    parts = _read(factor.distribution, factor.point, dependence)
    for part in (x for x in parts if factor.value is None and x.kind not in ("sigma", "weight")):
        length = dependence.shape(part.spread)[-1]
        is_long = length > _LONGEST_ROW and length**2 > dependence.size(part.residual)
        if is_long and dependence.parents(part.spread):
            raise UnsupportedError(
                f"is not row-wise, as one unknown covariance joins {length:,} outcomes",
                "Use NUTS, or for a Gaussian process `gp.HSGP` or `gp.Latent`.",
            )
    limits = [] if factor.checks_bounds else [x.log_term for x in parts if x.log_term is not None]
    if not all(ranges.range_of(x, dependence).is_finite for x in limits):
        raise UnsupportedError(
            "may have parameters out of range, as check_bounds=False allows", "Leave it at True."
        )
    return parts


def log_density_of(part: Residuals) -> Variable:
    """Return the log density of independent residuals, up to a constant."""
    if part.kind == "sigma":
        return (-0.5 * (part.residual / part.spread) ** 2 - pt.log(part.spread)).sum()
    total = -0.5 * (part.spread * part.residual**2).sum()
    return total if part.log_term is None else total + part.log_term.sum()


def total_log_density(graph: ModelGraph, factors: Collection[Factor]) -> Variable:
    """Add factor by factor, since `model.logp()` takes many seconds for hundreds of variables."""
    terms = [pt.constant(0.0), *(sparse_log_density(x, graph.dependence) for x in factors)]
    terms += [x.jacobian for x in factors if x.jacobian is not None]
    return traversal.lowered([pt.sum([term.sum().astype("float64") for term in terms])])[0]


def sparse_log_density(factor: Factor, dependence: Dependence) -> Variable:
    """Return `factor.logp`, constants and all, but for a map as a sum over its edges."""
    if type(factor.op) not in (pm.ICAR.rv_type, pm.CAR.rv_type):
        return factor.logp
    try:
        total = sum(map(log_density_of, read_gaussian(factor, dependence)))
    except UnsupportedError:
        return factor.logp
    if type(factor.op) is pm.ICAR.rv_type:
        return total - 0.5 * np.log(2 * np.pi)
    _, matrix, alpha, *_ = parameters(factor.distribution)
    if not dependence.is_constant(alpha):
        return total
    return total + _log_determinant(_adjacency(matrix, factor.point, dependence), alpha.sum())


def _read(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    read = _DISTRIBUTIONS.get(type(traversal.op_of(distribution)))
    if read is None:
        raise UnsupportedError(
            "has steps or an initial distribution that are not Gaussian",
            "Use Normal or MvNormal ones, or NUTS.",
        )
    return read(distribution, x, dependence)


def _normal(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    mu, sigma = parameters(distribution)
    return [Residuals(x - mu, sigma)]


def _zero_sum(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    raise UnsupportedError(
        "lacks the transform that gives it free Gaussian coordinates", "Keep its default transform."
    )


def _multivariate(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    mu, covariance = parameters(distribution)
    while getattr(traversal.op_of(covariance), "is_left_expand_dims", False):
        covariance = covariance.owner.inputs[0]
    name, inputs = type(traversal.core_op_of(covariance)).__name__, traversal.inputs_of(covariance)
    if name == "MatrixInverse":
        return [Residuals(x - mu, inputs[0], "precision")]
    is_chol = name == "Dot" and getattr(inputs[0].tag, "lower_triangular", False)  # PyMC's mark.
    if is_chol and equal_computations([inputs[1]], [inputs[0].mT]):
        return [Residuals(x - mu, inputs[0], "cholesky")]
    return [Residuals(x - mu, covariance, "covariance")]


def _random_walk(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    initial, innovation, _ = distribution.owner.inputs
    x = pt.moveaxis(x, -1 - initial.owner.op.ndim_supp, 0)
    return _read(initial, x[:1], dependence) + _read(innovation, x[1:] - x[:-1], dependence)


def _autoregression(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    rho, sigma, initial = distribution.owner.inputs[:3]
    order, first = distribution.owner.op.ar_order, int(distribution.owner.op.constant_term)
    residual = x[..., order:] - rho[..., :1] if first else x[..., order:]
    for lag in range(1, order + 1):
        residual -= rho[..., first + lag - 1, None] * x[..., order - lag : -lag]
    steps = Residuals(residual, sigma[..., None], shaping=(rho,))
    return [*_read(initial, x[..., :order], dependence), steps]


def _adjacency(matrix: Variable, x: Variable, dependence: Dependence) -> csr_array:
    if x.type.ndim != 1 or not dependence.is_constant(matrix):
        raise UnsupportedError(
            "has batch dimensions or an unknown adjacency matrix",
            "Give each field its own variable and a constant W, or use NUTS.",
        )
    if type(traversal.op_of(matrix)).__name__ == "DenseFromSparse":
        matrix = matrix.owner.inputs[0]
    return csr_array(dependence.number(matrix), dtype=float)


def _intrinsic(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    matrix, sigma, zero_sum_stdev = parameters(distribution)
    adjacency = _adjacency(matrix, x, dependence)
    edges = coo_array(triu(adjacency, 1))
    # PyMC's density has no term in log(sigma), but does need a positive sigma.
    check = pt.switch(sigma > 0, 0.0, -np.inf)
    differences = Residuals(x[edges.row] - x[edges.col], sigma**-2.0, "weight", check)
    return [differences, Residuals(x.sum(), zero_sum_stdev * float(adjacency.shape[0]))]


def _conditional(distribution: Variable, x: Variable, dependence: Dependence) -> list[Residuals]:
    """Split CAR's precision τ(D − αW) into τ(1 − α)D and τα(D − W), a sum over the edges."""
    mu, matrix, alpha, tau, _ = parameters(distribution)
    adjacency = _adjacency(matrix, x, dependence)
    degrees = adjacency.sum(axis=0)
    if np.prod(dependence.shape(alpha) + dependence.shape(tau)) != 1:
        raise UnsupportedError("has more than one alpha or tau", "Use scalars, or NUTS.")
    if (adjacency != adjacency.T).nnz or (degrees <= 0).any():
        raise UnsupportedError(
            "has an adjacency matrix that is not symmetric, or a region without neighbours",
            "Mend W.",
        )
    alpha, tau = alpha.sum(), tau.sum()
    log_term = 0.5 * len(degrees) * pt.log(tau) + pt.switch(abs(alpha) < 1, 0.0, -np.inf)
    if not dependence.is_constant(alpha):
        log_term += _log_determinant(adjacency, alpha)
    edges, deviation = coo_array(triu(adjacency, 1)), x - mu
    return [
        Residuals(deviation, tau * (1 - alpha) * degrees, "weight", log_term),
        Residuals(deviation[edges.row] - deviation[edges.col], tau * alpha * edges.data, "weight"),
    ]


def _log_determinant(adjacency: csr_array, alpha: Variable) -> Variable:
    """Return that of the square root of I − αD⁻¹W."""
    return 0.5 * pt.log1p(-alpha * _spectrum(adjacency, adjacency.sum(axis=0))).sum()


def _spectrum(adjacency: csr_array, degrees: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of D⁻¹W. Once its regions are put in order, a map's W is a band."""
    order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)
    edges, root = coo_array(triu(adjacency[order][:, order])), np.sqrt(degrees[order])
    band = np.zeros(((edges.col - edges.row).max() + 1, len(order)), order="F")
    band[edges.col - edges.row, edges.row] = edges.data / (root[edges.row] * root[edges.col])
    return eigvals_banded(band, lower=True, overwrite_a_band=True).clip(-1, 1)


_DISTRIBUTIONS: dict[type, Callable[[Variable, Variable, Dependence], list[Residuals]]] = {
    pm.Flat.rv_type: lambda distribution, x, dependence: [],
    pm.Normal.rv_type: _normal,
    pm.ZeroSumNormal.rv_type: _zero_sum,
    pm.MvNormal.rv_type: _multivariate,
    pm.RandomWalk.rv_type: _random_walk,
    pm.AR.rv_type: _autoregression,
    pm.ICAR.rv_type: _intrinsic,
    pm.CAR.rv_type: _conditional,
}


def read_heavy(prior: Factor, dependence: Dependence) -> Residuals | None:
    """Read Student's t, Cauchy or Laplace, unless it has a transform or an unknown freedom."""
    kind = type(prior.op)
    if prior.transform is not None or kind not in (pm.StudentT.rv_type, *_FIXED_FREEDOM):
        return None
    *rest, centre, spread = parameters(prior.distribution)
    freedom = rest[0] if rest else pt.constant(_FIXED_FREEDOM[kind])
    if not dependence.is_constant(freedom):
        return None
    numbers = np.asarray(dependence.number(freedom), dtype=float)
    if rest and not np.all((numbers > 0) & np.isfinite(numbers)):
        return None
    return Residuals(prior.point - centre, spread, freedom=numbers)
