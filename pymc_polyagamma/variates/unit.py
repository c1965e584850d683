"""Exact PG(1, z) draws."""

import numpy as np

from pymc_polyagamma.arrays import Vector, Words
from pymc_polyagamma.compiled.jit import routine
from pymc_polyagamma.variates.general import draw


def unit_workspace() -> Vector:
    """Return one thread's workspace for `fill_unit`."""
    return np.zeros(1)


@routine
def fill_unit(stream: Words, workspace: Vector, z: Vector, out: Vector) -> None:
    """Set each `out[i]` to a draw from PG(1, z[i])."""
    for row in range(len(z)):
        out[row] = draw(stream, 1.0, z[row])
