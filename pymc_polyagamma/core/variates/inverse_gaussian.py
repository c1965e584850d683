"""The inverse Gaussian draw that both Pólya-Gamma samplers start from."""

import math

from pymc_polyagamma.core.compiled.jit import inlined


@inlined
def inverse_gaussian(shape: float, deviate: float, coin: float) -> float:
    """Turn a normal and a uniform deviate into an inverse Gaussian one of mean 1.

    The method is that of Michael, Schucany and Haas (1976).
    """
    half = 0.5 * deviate * deviate / shape
    # The two roots are reciprocals. The usual formula gives the smaller one, and cancels.
    larger = 1.0 + half + math.sqrt(half * (half + 2.0))
    smaller = 1.0 / larger
    return smaller if coin * (1.0 + smaller) <= 1.0 else larger
