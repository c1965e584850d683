"""What every Markov kernel offers."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.compiled.jit import routine
from pymc_polyagamma.core.compiled.struct import Struct, interface
from pymc_polyagamma.core.variates.stream import Random


@routine
def acceptance_probability(log_ratio: float) -> float:
    """Return the Metropolis probability. A proposal that broke down numerically gets zero."""
    return (math.exp(log_ratio) if log_ratio < 0 else 1.0) if math.isfinite(log_ratio) else 0.0


class Kernel(Struct):
    """Changes the state in place. It reads its `step_sizes`, which only tuning changes.

    Each move sets the `acceptance` of its tests, the number of its `evaluations` of the density,
    and whether it `diverged`. While `may_defer`, a kernel may skip its only Metropolis test, and
    leave the log ratio in `deferred` for the subsampled test that follows.
    """

    step_sizes: Vector
    acceptance: Vector
    evaluations: int
    diverged: bool
    may_defer: bool
    deferred: float

    def __init__(self, tests: int = 1) -> None:
        self.step_sizes, self.acceptance, self.evaluations = np.zeros(0), np.ones(tests), 1

    def begin(self) -> bool:
        """Read the state before a run of moves, and say whether they can be made.

        No move of this kernel may change the answer, or staying put would not be exact.
        """
        return True

    @interface
    def move(self, random: Random) -> None:
        """Make one transition."""
