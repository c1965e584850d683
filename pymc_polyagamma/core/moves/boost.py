"""The boost: a Hamiltonian move on one block, with ω integrated out.

The Hamiltonian is split into the Gaussian reference, whose flow is an exact rotation in whitened
coordinates, and the remainder, which gives kicks (Shahbaba, Lan, Johnson and Neal, 2014). Where the
reference is good, one quarter turn gives an independent draw.
"""

import math
from typing import ClassVar

import numpy as np

from pymc_polyagamma.core.arrays import Vector, aligned_zeros
from pymc_polyagamma.core.compiled.loops import add_multiple, dot
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.moves.move import BOOST_STAT, Move, Noise, acceptance
from pymc_polyagamma.core.moves.observer import Window
from pymc_polyagamma.core.rows.base import GRADIENT, VALUE
from pymc_polyagamma.core.systems.density import Conditional

QUARTER_TURN = math.pi / 2
_TARGET_ACCEPTANCE = 0.8
_MOST_STEPS = 48
_SLOW = 0.7  # A trajectory that leaves more correlation than this is lengthened.
_LONGER = 1.6
_DIVERGENCE = 1000.0  # The energy error at which PyMC's NUTS reports one.


class Boost(Move):
    """Turns through about `length`, in steps of at most `step`."""

    block: Conditional
    step: float
    length: float
    momentum: Vector
    force: Vector
    target: Vector

    tuned: ClassVar[tuple[str, ...]] = ("repeats", "step", "length")

    def __init__(
        self, block: Conditional, costs: tuple[float, float], is_optional: bool, may_lengthen: bool
    ) -> None:
        self.block, self.repeats = block, 1
        self.is_optional, self.may_lengthen = is_optional, may_lengthen
        self.step, self.length = 0.9 * QUARTER_TURN, QUARTER_TURN
        self.momentum, self.force, self.target = (
            aligned_zeros(len(block.members)) for _ in range(3)
        )
        self.start_cost, self.step_cost = costs

    def cost(self, repeats: int) -> float:
        return repeats and self.start_cost + repeats * (1 + self.steps()) * self.step_cost

    def choices(self) -> tuple[int, ...]:
        return (0, 1, 2, 3) if self.is_optional else (1, 2, 3)

    def learn(self, window: Window, correlation: float) -> bool:
        # Long tails make the posterior wider than the reference, so a quarter turn falls short.
        has_room = self.may_lengthen and _LONGER * self.steps() < _MOST_STEPS
        lengthen = has_room and correlation > _SLOW and window.number > 0
        if lengthen:
            self.length *= _LONGER
        # Small steps mean a posterior far from Gaussian, whose reference repays more tuning.
        return lengthen or (self.may_lengthen and self.steps() > 2 and window.number < 3)

    @method
    def steps(self) -> int:
        steps = self.length / self.step + 0.8
        return np.int64(steps) if steps < _MOST_STEPS else _MOST_STEPS  # type: ignore[return-value]

    @method
    def run(self, noise: Noise) -> None:
        block = self.block
        for _ in range(self.repeats):
            block.density.push()
            if math.isnan(block.locate()):  # That depends on θ alone, so skipping is valid.
                return
            block.save()
            log_ratio = self._trajectory(noise)
            chance = acceptance(log_ratio)
            if noise.uniform() >= chance:
                block.restore()
            noise.diverged |= not abs(log_ratio) < _DIVERGENCE
            noise.tally(BOOST_STAT, chance)
            step = self.step * math.exp(self.gain * (chance - _TARGET_ACCEPTANCE))
            self.step = step if step < QUARTER_TURN else QUARTER_TURN

    @method
    def _trajectory(self, noise: Noise) -> float:
        """Move the block, and return the log of the Metropolis ratio."""
        block, momentum, force, target = self.block, self.momentum, self.force, self.target
        position, size, steps = block.position, len(momentum), self.steps()
        angle = self.length / steps if self.length < steps * self.step else self.step
        angle *= 0.75 + 0.5 * noise.uniform()  # No direction can then resonate.
        cos, sin = math.cos(angle), math.sin(angle)
        noise.fill_normal(momentum)
        log_ratio = dot(momentum, momentum, size) / 2
        for k in range(steps + 1):
            is_end = k == 0 or k == steps
            level = block.density.exact(VALUE | GRADIENT if is_end else GRADIENT)
            block.whiten_gradient(1.0, force)
            kick = angle / 2 if is_end else angle
            add_multiple(kick, force, momentum, size)
            add_multiple(kick, position, momentum, size)
            if k == steps:
                log_ratio += level
            else:
                log_ratio -= level if k == 0 else 0.0
                for j in range(size):
                    target[j] = cos * position[j] + sin * momentum[j]
                    momentum[j] = cos * momentum[j] - sin * position[j]
                block.move_to(target)
        return log_ratio - dot(momentum, momentum, size) / 2
