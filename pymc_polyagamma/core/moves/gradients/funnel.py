"""A move through the funnel between a parameter and a vector of others whose spread it sets.

Given the vector, its scale can hardly change, least of all where it is small. So both are stretched
together, which is the non-centred half of Yu and Meng's (2011) interweaving.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import copy
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.moves.gradients.joint import JointCoordinates
from pymc_polyagamma.core.moves.move import SCALE_STAT, Move, Noise, acceptance
from pymc_polyagamma.core.state import Variable
from pymc_polyagamma.core.systems.values import LiveValues

_TARGET_ACCEPTANCE = 0.4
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
        levels = []
        for spread in (0.2, -0.2, 0.1, -0.1):
            values.state[members] = start[members] + signs * spread * math.exp(stretch)
            values.state[scale] = start[scale] + shift
            levels.append(values.log_density() if values.refresh() else math.nan)
        return levels[0] + levels[1] - levels[2] - levels[3]

    base, shifted, stretched = widening(0, 0), widening(1e-3, 0), widening(0, 1e-3)
    values.state[:] = start
    values.refresh()
    return (base - shifted) / (stretched - base) if stretched != base else 0.0


class FunnelMove(Move):
    """A random walk on the scale. The members stretch about their mean, and β follows them."""

    joint: JointCoordinates
    scale: int
    members: Slots
    power: float
    step: float
    kept: Vector

    tuned: ClassVar[tuple[str, ...]] = (*Move.tuned, "step")

    def __init__(self, joint: JointCoordinates, funnel: Funnel, costs: tuple[float, float]) -> None:
        # It never changes the vector's shape, so another move must be there for that.
        super().__init__(np.array([funnel.scale]), costs, 2)
        self.joint, self.scale, self.power, self.step = joint, funnel.scale, funnel.power, 0.3
        self.members, self.kept = slots(funnel.members), np.zeros(len(joint.saved))

    def choices(self) -> tuple[float, ...]:
        return (2, 4)  # Never none: tuning seldom sees the neck, where it is needed.

    @method
    def run(self, noise: Noise) -> None:
        joint, members = self.joint, self.members
        values, state = joint.values, joint.values.state
        if not joint.begin():
            return
        level = joint.density.exact(VALUE) + values.log_density()
        for _ in range(self.repeats):
            joint.density.pin()
            values.save()
            copy(state, self.kept)
            # In the neck a far longer step is accepted than in the mouth.
            shift = self.step * (2 * noise.uniform() - 1) * (4.0 if noise.uniform() < 0.3 else 1.0)
            mean, growth, proposed = 0.0, math.exp(self.power * shift), math.nan
            for j in range(len(members)):
                mean += state[members[j]] / len(members)
            for j in range(len(members)):
                state[members[j]] = mean + growth * (state[members[j]] - mean)
            state[self.scale] += shift
            if values.refresh():
                joint.place_block(joint.position)
                proposed = joint.density.exact(VALUE) + values.log_density()
            chance = acceptance(proposed - level + (len(members) - 1) * self.power * shift)
            noise.tally(SCALE_STAT, chance)
            self.step *= math.exp(self.gain * (chance - _TARGET_ACCEPTANCE))
            if noise.uniform() < chance:
                level = proposed
            else:
                values.restore()
                copy(self.kept, state)
