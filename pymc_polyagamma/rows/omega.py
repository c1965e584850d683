"""Draws ω for one tile. A model with only single trials never compiles the general sampler."""

import numpy as np

from pymc_polyagamma.arrays import Vector, Words
from pymc_polyagamma.compiled.struct import Struct, interface, method
from pymc_polyagamma.variates.general import fill_general, general_workspace
from pymc_polyagamma.variates.stream import new_stream, seed_stream
from pymc_polyagamma.variates.unit import fill_unit, unit_workspace

# Only its size matters: `restart` overwrites a stream before each pass.
_BLANK_STREAM = np.zeros_like(new_stream(np.random.default_rng(0)))


class Omega(Struct):
    """A source of Pólya-Gamma variates, on the random stream of a given number."""

    number: int
    stream: Words
    workspace: Vector

    def __init__(self, number: int, workspace: Vector) -> None:
        self.number, self.stream, self.workspace = number, _BLANK_STREAM.copy(), workspace

    @method
    def restart(self, key: int) -> None:
        seed_stream(self.stream, key, self.number)

    @interface
    def fill(self, trials: Vector, logits: Vector, omega: Vector) -> None:
        """Draw PG(trials, logits)."""


class UnitOmega(Omega):
    """For rows of one trial each. The rows that pad a tile get a draw too, which meets zeros."""

    @method
    def fill(self, trials: Vector, logits: Vector, omega: Vector) -> None:
        fill_unit(self.stream, self.workspace, logits, omega)


class GeneralOmega(Omega):
    """For any number of trials."""

    @method
    def fill(self, trials: Vector, logits: Vector, omega: Vector) -> None:
        fill_general(self.stream, self.workspace, trials, logits, omega)


def make_omega(number: int, single_trials: bool) -> Omega:
    if single_trials:
        return UnitOmega(number, unit_workspace())
    return GeneralOmega(number, general_workspace())


def omega_cost(single_trials: bool) -> float:
    """Return the counted operations of one variate, in about nanoseconds."""
    return 5.0 if single_trials else 35.0
