"""Draws ω for one tile. A model with only single trials never compiles the general sampler."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Vector, Words
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.variates import general, unit
from pymc_polyagamma.core.variates.stream import new_stream, seed_stream

# Only its size matters: `restart` overwrites a stream before each pass.
_BLANK_STREAM = np.zeros_like(new_stream(np.random.default_rng(0)))
# Above this shape a variate's cost grows linearly. A dispersion under a wide prior can get this
# large, where the data are nearly Poisson and Gibbs steps hardly move the coefficients anyway.
SLOW_SHAPE = 1e10
_UNIT_COST, _JUMPS_COST, _PEELED_COST = 6.0, 25.0, 250.0


class Omega(Struct):
    """A source of variates for single trials, on the random stream with the index `number`."""

    number: int
    stream: Words
    workspace: Vector

    def __init__(self, number: int, workspace: Vector) -> None:
        self.number, self.stream, self.workspace = number, _BLANK_STREAM.copy(), workspace

    def restart(self, key: int) -> None:
        seed_stream(self.stream, key, self.number)

    def fill(self, trials: Vector, logits: Vector, omega: Vector) -> None:
        """Draw PG(trials, logits). A tile's padding gets draws too, which multiply zeros."""
        unit.fill_unit(self.stream, self.workspace, logits, omega)


class GeneralOmega(Omega):
    """For any number of trials, up to `limit`. Beyond it ω is NaN, and no move given ω is made."""

    limit: float

    def fill(self, trials: Vector, logits: Vector, omega: Vector) -> None:
        limit, is_beyond = self.limit, False
        for i in range(len(trials)):
            is_beyond |= trials[i] > limit
        if is_beyond:
            for i in range(len(omega)):
                omega[i] = math.nan
            return
        general.fill_general(self.stream, self.workspace, trials, logits, omega)


def make_omega(
    number: int, single_trials: bool, fixed_counts: bool, workspace: Vector | None = None
) -> Omega:
    """Make a source. Those that never run at once may share one `general_workspace`."""
    if workspace is None:
        workspace = unit.unit_workspace() if single_trials else general.general_workspace()
    if single_trials:
        return Omega(number, workspace)
    omega = GeneralOmega(number, workspace)
    omega.limit = general.MAX_SHAPE if fixed_counts else SLOW_SHAPE
    return omega


def omega_cost(trials: Vector, is_whole: bool) -> float:
    """Return the counted operations of a variate for each row, in about nanoseconds."""
    if is_whole and np.all(trials == 1):
        return _UNIT_COST * len(trials)
    summed = _UNIT_COST * (2 + trials) + _JUMPS_COST * ((trials % 1 > 0) | (not is_whole))
    return float(np.where(trials < general.SUM_LIMIT, summed, _PEELED_COST).sum())
