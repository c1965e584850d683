"""Independent proposals for a few parameters and coefficients together.

In few dimensions they are often accepted, and each costs one density and no gradient. They come
from a Student's t, whose tails reach where a trajectory would seldom go.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.compiled.loops import add_multiple, copy, dot
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.moves.gradients.joint import JointCoordinates
from pymc_polyagamma.core.moves.move import Move, Noise, acceptance

MOST_LEAPING = 10  # Of dimensions.


class Leap(Move):
    """Works in the coordinates that the joint boost fits. The t has 4 degrees of freedom."""

    joint: JointCoordinates
    target: Vector
    chosen: Vector

    def __init__(self, joint: JointCoordinates, costs: tuple[float, float]) -> None:
        super().__init__(joint.moved, 4)
        self.joint, self.start_cost, self.proposal_cost = joint, *costs
        self.target, self.chosen = np.zeros(len(joint.position)), np.zeros(len(joint.saved))

    def cost(self, repeats: int) -> float:
        return repeats and self.start_cost + repeats * self.proposal_cost

    def choices(self) -> tuple[float, ...]:
        return (0, 4, 8, 16)

    @method
    def run(self, noise: Noise) -> None:
        joint, target, state = self.joint, self.target, self.joint.values.state
        if not joint.begin():
            return
        weight = self._log_weight()
        copy(state, self.chosen)
        for _ in range(self.repeats):
            noise.fill_normal(target)
            spread = math.sqrt(-2 / math.log(noise.uniform() * noise.uniform()))
            add_multiple(spread - 1, target, target, len(target))
            joint.move_to(target)
            proposed = self._log_weight()
            if noise.uniform() < acceptance(proposed - weight):
                weight = proposed
                copy(state, self.chosen)
                joint.density.pin()
        copy(self.chosen, state)

    @method
    def _log_weight(self) -> float:
        """Return the log of the posterior's density over the proposal's."""
        joint, position, size = self.joint, self.joint.position, len(self.target)
        if not joint.values.refresh():
            return math.nan
        level = joint.density.exact(VALUE) + joint.values.log_density()
        return level + (4 + size) / 2 * math.log(4 + dot(position, position, size))
