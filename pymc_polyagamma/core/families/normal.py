"""Normal outcomes. They are Gaussian as they stand, so their ω is just their precision."""

from pymc_polyagamma.core.families.formula import Formula
from pymc_polyagamma.core.formulas.expressions import Expression


def _log_density(residual: Expression, precision: Expression) -> Expression:
    return -0.5 * precision * (residual * residual)


NORMAL = Formula.of(_log_density, summed=(0,))
NORMAL.is_concave = NORMAL.is_quadratic = True
