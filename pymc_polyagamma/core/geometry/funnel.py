"""The funnel between a parameter and a vector of others whose spread it sets.

Given the vector, its scale can hardly change, least of all where it is small. So both are stretched
together, which is the non-centred half of Yu and Meng's (2011) interweaving.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.geometry.joint import JointCoordinates
from pymc_polyagamma.core.geometry.scales import ThetaCoordinates
from pymc_polyagamma.core.state import Variable
from pymc_polyagamma.core.systems.values import LiveValues

_SHORTEST_VECTOR, _MOST_PAIRS_TRIED, _MOST_FUNNELS = 5, 200, 4
_POWERS = (0.2, 3.0)  # A standard deviation has 1, and a variance or a precision a half.


class Funnel(NamedTuple):
    """The spread of the `members` grows as the exponential of `power` times the `scale`."""

    scale: int
    members: Indices
    power: float


def find_funnels(
    values: LiveValues, variables: Sequence[Variable], parameters: Indices
) -> list[Funnel]:
    """Find them by probing the prior, about the present state. Any choice is valid."""
    own = [np.r_[x.span] for x in variables if x.span.start in parameters]
    vectors = [x for x in own if len(x) >= _SHORTEST_VECTOR]
    pairs = [(int(x[0]), members) for x in own if len(x) == 1 for members in vectors]
    found = (Funnel(*pair, _power(values, *pair)) for pair in pairs[:_MOST_PAIRS_TRIED])
    return [x for x in found if _POWERS[0] < abs(x.power) < _POWERS[1]][:_MOST_FUNNELS]


def _power(values: LiveValues, scale: int, members: Indices) -> float:
    """Return the stretch under which a change of scale leaves a wider vector as likely."""
    start, signs = values.state.copy(), (-1.0) ** np.arange(len(members))

    def widening(shift: float, stretch: float) -> float:
        heights = []
        for spread in (0.2, -0.2, 0.1, -0.1):
            values.state[members] = start[members] + signs * spread * math.exp(stretch)
            values.state[scale] = start[scale] + shift
            heights.append(values.log_density() if values.refresh() else math.nan)
        return heights[0] + heights[1] - heights[2] - heights[3]

    base, shifted, stretched = widening(0, 0), widening(1e-3, 0), widening(0, 1e-3)
    values.state[:] = start
    values.refresh()
    return (base - shifted) / (stretched - base) if stretched != base else 0.0


class CarryFunnel(ThetaCoordinates):
    """The members are stretched about their `mean`, and the coefficients follow them."""

    joint: JointCoordinates
    members: Slots
    power: float
    mean: float
    deviations: Vector

    def __init__(self, joint: JointCoordinates, funnel: Funnel) -> None:
        super().__init__(joint.density, np.array([funnel.scale]))
        self.joint, self.members, self.power = joint, slots(funnel.members), funnel.power
        self.deviations = np.zeros(len(funnel.members))

    def hold(self) -> float:
        state, members, self.mean = self.density.state, self.members, 0.0
        for j in range(len(members)):
            self.mean += state[members[j]] / len(members)
        for j in range(len(members)):
            self.deviations[j] = state[members[j]] - self.mean
        return 0.0 if self.joint.begin() else math.nan

    def carry(self) -> float:
        state, members = self.density.state, self.members
        stretch = self.power * (state[self.indices[0]] - self.position[0])
        for j in range(len(members)):
            state[members[j]] = self.mean + math.exp(stretch) * self.deviations[j]
        if self.density.values.refresh():
            self.joint.place_block(self.joint.position)
        return (len(members) - 1) * stretch
