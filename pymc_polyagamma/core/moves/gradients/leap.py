"""Independent proposals for a few parameters and coefficients together.

In few dimensions they are often accepted, and each costs one density and no gradient. They come
from a Student's t, whose tails reach where a trajectory would seldom go.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.compiled.loops import add_multiple, copy
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.moves.gradients.joint import JointCoordinates
from pymc_polyagamma.core.moves.move import (
    Move,
    Noise,
    acceptance,
    student_spread,
    student_surprise,
)

MOST_LEAPING = 10  # Of dimensions.


class Leap(Move):
    """Works in the coordinates that the joint boost fits."""

    joint: JointCoordinates
    target: Vector
    chosen: Vector

    def __init__(self, joint: JointCoordinates, costs: tuple[float, float]) -> None:
        super().__init__(joint.moved, costs, 4)
        self.joint = joint
        self.target, self.chosen = np.zeros(len(joint.position)), np.zeros(len(joint.saved))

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
            add_multiple(student_spread(noise) - 1, target, target, len(target))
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
        joint = self.joint
        if not joint.values.refresh():
            return math.nan
        level = joint.density.exact(VALUE) + joint.values.log_density()
        return level + student_surprise(joint.position)
