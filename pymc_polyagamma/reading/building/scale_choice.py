"""Choose which scales are `LocalScales`, and keep the rest few enough to move jointly."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_polyagamma.reading.building.system import Assembly
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.reading.obstacles import ExcludedError, Obstacle

_LONGEST_JOINT_VECTOR = 8
# Random-walk moves slow down in proportion to their dimension, so beyond this NUTS does better.
MOST_JOINT_SCALES = 32


def choose_local_scales(
    scales: Sequence[Variable], assemblies: Sequence[Assembly], graph: ModelGraph
) -> list[Variable]:
    """Return the local scales, or raise `ExcludedError` if too many others remain."""
    sizes = {value: graph.dependence.point[value].size for value in scales}
    local = [
        value
        for value in scales
        if sizes[value] > _LONGEST_JOINT_VECTOR
        and all(x.separates(value) for x in assemblies if value in x.block.scales)
    ]
    joint = sorted((value for value in scales if value not in local), key=sizes.__getitem__)
    totals = np.cumsum([sizes[value] for value in joint])
    if excess := [x for x, total in zip(joint, totals, strict=True) if total > MOST_JOINT_SCALES]:
        cause = (
            f"is among {totals[-1]} elements that shape the coefficients jointly, and beyond "
            f"{MOST_JOINT_SCALES} they move better by gradients"
        )
        raise ExcludedError(excess, Obstacle(cause, "Nothing need change: PyMC's step serves."))
    return local
