"""Gamma, Beta and Dirichlet densities whose concentration may be vast.

PyMC's formulas then subtract terms as large as the concentration. Here they are written by
deviances from the mean, in which nothing cancels (Loader, 2000).
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.ranges import range_of
from pymc_polyagamma.graph.steady import steadied
from pymc_polyagamma.reading.factors import Factor, parameters

_VAST = 1e6  # Below this, PyMC's own rounding error is under 1e-8.
_STIRLING_FROM = 1e3


def steady_density(density: Variable, factor: Factor, dependence: Dependence) -> Variable:
    """Return a factor's log density, or a part of it, in a form that keeps its digits."""
    write = _DENSITIES.get(type(factor.op))
    if write is None or density is not factor.logp:
        return steadied(density, dependence)
    inputs = (x.astype("float64") for x in (factor.point, *parameters(factor.distribution)))
    concentration, steady = write(*inputs)
    if dependence.is_constant(concentration) and np.all(dependence.number(concentration) <= _VAST):
        return density
    ranges = [range_of(x, dependence) for x in (factor.point, *parameters(factor.distribution))]
    is_inside = all(x.is_finite and x.low > 0 for x in ranges)
    is_inside &= write is not _dirichlet and (write is not _beta or ranges[0].high < 1)
    if is_inside and factor.is_observed:  # Each row then computes one formula, and not both.
        return steady
    # At the ends of the support, and outside it, PyMC's formula decides.
    return pt.switch((concentration > _VAST) & (abs(steady) < np.inf), steady, density)


def _log_peak(a: Variable) -> Variable:
    """Return a·log a − a − log Γ(a), by Stirling's series for a large a (DLMF 5.11.1)."""
    series = pt.log(a / (2 * np.pi)) / 2 - 1 / (12 * a)
    return pt.switch(a > _STIRLING_FROM, series, a * (pt.log(a) - 1) - pt.gammaln(a))


def _of_log(a: Variable, log_ratio: Variable) -> Variable:
    """Return the log density of the log of a gamma variable, over its mean."""
    return _log_peak(a) - a * (pt.expm1(log_ratio) - log_ratio)


def _share(log_x: Variable, a: Variable, total: Variable) -> Variable:
    return _of_log(a, log_x + pt.log(total / a)) - log_x


def _gamma(x: Variable, a: Variable, scale: Variable) -> tuple[Variable, Variable]:
    return a, _of_log(a, pt.log(x) - pt.log(a * scale)) - pt.log(x)


def _inverse_gamma(x: Variable, a: Variable, scale: Variable) -> tuple[Variable, Variable]:
    return a, _of_log(a, pt.log(scale / a) - pt.log(x)) - pt.log(x)


def _beta(x: Variable, a: Variable, b: Variable) -> tuple[Variable, Variable]:
    total = a + b
    return total, _share(pt.log(x), a, total) + _share(pt.log1p(-x), b, total) - _log_peak(total)


def _dirichlet(x: Variable, a: Variable) -> tuple[Variable, Variable]:
    total = a.sum(-1)
    return total, _share(pt.log(x), a, total[..., None]).sum(-1) - _log_peak(total)


# Each is given the point and the parameters, and returns the concentration and the log density.
_DENSITIES: dict[type, Callable[..., tuple[Variable, Variable]]] = {
    pm.Gamma.rv_type: _gamma,
    pm.InverseGamma.rv_type: _inverse_gamma,
    pm.Beta.rv_type: _beta,
    pm.Dirichlet.rv_type: _dirichlet,
}
