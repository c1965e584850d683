"""The priors that are Gaussian given a hidden variance: Student's t, Cauchy and Laplace."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_polyagamma.core.record import LAPLACE
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.reading.factors import Factor, parameters
from pymc_polyagamma.reading.priors.gaussian import Residuals

_FIXED_FREEDOM = {pm.Cauchy.rv_type: 1.0, pm.Laplace.rv_type: LAPLACE}


def read_heavy(prior: Factor, dependence: Dependence) -> Residuals | None:
    """Read such a prior, unless it has a transform or unknown degrees of freedom."""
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
