"""HMC, and NUTS (Hoffman and Gelman, 2014) with multinomial sampling (Betancourt, 2017).

HMC splits the Hamiltonian into a Gaussian reference, whose flow is an exact rotation in whitened
coordinates, and the remainder, which updates the momentum (Shahbaba, Lan, Johnson and Neal, 2014).
Where the reference is good, one step of a quarter turn gives an independent draw.
NUTS takes leapfrog steps, since far out in a tail the Gaussian reference is no guide.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.loops import add_multiple, copy, dot
from pymc_polyagamma.core.compiled.struct import brief
from pymc_polyagamma.core.families.base import GRADIENT, VALUE
from pymc_polyagamma.core.geometry.coordinates import SmoothCoordinates
from pymc_polyagamma.core.kernels.kernel import Kernel, acceptance_probability
from pymc_polyagamma.core.variates.stream import Random

DIVERGENCE = 1000.0  # The energy error at which PyMC's NUTS reports one.
_BACKWARD, _FORWARD = 0, 3  # The first of the three rows of `ends` that hold each end.


class Hamiltonian(Kernel):
    """What HMC and NUTS share. `log_density` and `gradient` are those at a trajectory's start."""

    coordinates: SmoothCoordinates
    log_density: float
    has_moved: bool
    momentum: Vector
    gradient: Vector
    target: Vector

    def __init__(self, coordinates: SmoothCoordinates, step_size: float) -> None:
        super().__init__()
        self.coordinates, self.step_sizes = coordinates, np.array([step_size])
        size = len(coordinates.position)
        self.momentum, self.gradient, self.target = (aligned_zeros(size) for _ in range(3))

    def begin(self) -> bool:
        if not self.coordinates.begin():
            return False
        self.log_density = self.coordinates.evaluate(VALUE | GRADIENT, self.gradient)
        self.coordinates.keep()
        self.has_moved = False
        return True

    def start_trajectory(self, random: Random) -> None:
        if self.has_moved:
            self.begin()
        self.has_moved, self.evaluations = True, 0
        random.fill_normal(self.momentum)

    def update_momentum(self, time: float, stiffness: float) -> None:
        """Follow the gradient, less that of a Gaussian with this precision."""
        momentum, gradient, position = self.momentum, self.gradient, self.coordinates.position
        for j in range(len(momentum)):
            momentum[j] += time * (gradient[j] + stiffness * position[j])


class HMC(Hamiltonian):
    """Rotates through an angle of about `length`, in up to `most_steps` steps.

    `inner_request` is what is asked of the density between the ends. Any gradient that depends on
    the position alone keeps the kernel exact, so it may be in single precision.

    A surrogate's tails are too light. So when the test is deferred, a quarter of the momenta
    have a standard deviation of `width`.
    """

    length: float
    most_steps: int
    inner_request: int
    width: float

    def __init__(
        self, coordinates: SmoothCoordinates, step_size: float, length: float, most_steps: int
    ) -> None:
        super().__init__(coordinates, step_size)
        self.length, self.most_steps = length, most_steps
        self.inner_request, self.width, self.evaluations = GRADIENT, 1.0, 2

    @brief
    def steps(self) -> int:
        steps = self.length / self.step_sizes[0] + 0.5
        return int(steps) if steps < self.most_steps else self.most_steps

    def move(self, random: Random) -> None:
        coordinates, momentum, steps = self.coordinates, self.momentum, self.steps()
        angle = min(self.length / steps, self.step_sizes[0])
        angle *= 0.75 + 0.5 * random.uniform()  # No direction can then resonate.
        self.start_trajectory(random)
        width = self.width if self.may_defer and random.uniform() < 0.25 else 1.0
        add_multiple(width - 1, momentum, momentum, len(momentum))
        log_density, kinetic_gain = 0.0, -dot(momentum, momentum, len(momentum)) / 2
        for k in range(steps):
            self.update_momentum(angle if k else angle / 2, 1.0)
            self._rotate(angle)
            request = self.inner_request if k < steps - 1 else VALUE | GRADIENT
            log_density = coordinates.evaluate(request, self.gradient)
            self.evaluations += 1
            if math.isnan(log_density):
                break
        self.update_momentum(angle / 2, 1.0)
        kinetic_gain += dot(momentum, momentum, len(momentum)) / 2
        log_ratio = log_density - self.log_density - kinetic_gain
        # A trajectory that calmly leaves the support has not diverged.
        self.diverged = -math.inf < log_ratio < -DIVERGENCE or not kinetic_gain < DIVERGENCE
        self.acceptance[0] = acceptance_probability(log_ratio)
        if self.may_defer and math.isfinite(log_ratio):
            self.deferred = log_ratio + kinetic_gain * (1 - 1 / (width * width))
        elif random.uniform() >= self.acceptance[0]:
            coordinates.go_back()

    def _rotate(self, angle: float) -> None:
        copy(self.coordinates.position, self.target)
        momentum, target = self.momentum, self.target
        cos, sin = math.cos(angle), math.sin(angle)
        for j in range(len(momentum)):
            start = target[j]
            target[j] = cos * start + sin * momentum[j]
            momentum[j] = cos * momentum[j] - sin * start
        self.coordinates.move_to(self.target)


class NUTS(Hamiltonian):
    """Its `acceptance` is the mean probability that a Metropolis test would give to its points.

    `ends` has each end's position, momentum and gradient. `subtrees` is a stack, with the position
    and momentum at the start of each subtree that is still open.
    """

    ends: Matrix
    subtrees: Matrix
    chosen: Vector
    candidate: Vector
    start_energy: float

    def __init__(self, coordinates: SmoothCoordinates, step_size: float, most_depth: int) -> None:
        super().__init__(coordinates, step_size)
        self.ends = aligned_zeros(6, len(self.momentum))
        self.subtrees = aligned_zeros(2 * most_depth, len(self.momentum))
        self.chosen, self.candidate = np.zeros((2, len(coordinates.density.state)))
        self.evaluations = 5

    def move(self, random: Random) -> None:
        coordinates, momentum, ends = self.coordinates, self.momentum, self.ends
        self.start_trajectory(random)
        self.start_energy = dot(momentum, momentum, len(momentum)) / 2 - self.log_density
        self.acceptance[0], self.diverged = 0.0, False
        copy(coordinates.density.state, self.chosen)
        self._store(_BACKWARD)
        self._store(_FORWARD)
        # A few steps are far shorter than the rest, for tails that are narrower than tuning saw.
        step = self.step_sizes[0] * random.uniform() ** (1 / 3)
        weight, side = 1.0, _BACKWARD
        for depth in range(len(self.subtrees) // 2):
            last_side, side = side, _FORWARD if random.uniform() < 0.5 else _BACKWARD
            if depth and side != last_side:
                coordinates.move_to(ends[side])
                copy(ends[side + 1], momentum)
                copy(ends[side + 2], self.gradient)
            added = self._extend(1 << depth, step if side == _FORWARD else -step, random)
            if math.isnan(added):
                break
            if random.uniform() * weight < added:
                copy(self.candidate, self.chosen)
            weight += added
            self._store(side)
            if self._turns_back(ends[0], ends[1], ends[_FORWARD], ends[_FORWARD + 1], 1.0):
                break
        copy(self.chosen, coordinates.density.state)
        self.acceptance[0] /= self.evaluations

    def _store(self, side: int) -> None:
        copy(self.coordinates.position, self.ends[side])
        copy(self.momentum, self.ends[side + 1])
        copy(self.gradient, self.ends[side + 2])

    def _extend(self, count: int, step: float, random: Random) -> float:
        """Take some steps and choose a `candidate`. Return their weight, or NaN to discard them."""
        coordinates, momentum, subtrees = self.coordinates, self.momentum, self.subtrees
        position, size, total, top = coordinates.position, len(momentum), 0.0, 0
        for k in range(count):
            self.update_momentum(step / 2, 0.0)
            copy(position, self.target)
            add_multiple(step, momentum, self.target, size)
            coordinates.move_to(self.target)
            log_density = coordinates.evaluate(VALUE | GRADIENT, self.gradient)
            self.update_momentum(step / 2, 0.0)
            kinetic = dot(momentum, momentum, size) / 2
            log_weight = self.start_energy + log_density - kinetic
            self.acceptance[0] += acceptance_probability(log_weight)
            self.evaluations += 1
            if not log_weight > -DIVERGENCE:
                self.diverged = math.isfinite(log_weight) or not kinetic - size < DIVERGENCE
                return math.nan
            weight = math.exp(min(log_weight, 600.0))
            total += weight
            if random.uniform() * total < weight:
                copy(coordinates.density.state, self.candidate)
                coordinates.density.pin()
            if k % 2 == 0:
                copy(position, subtrees[2 * top])
                copy(momentum, subtrees[2 * top + 1])
                top += 1
            closed = 0
            while (k >> closed) & 1:  # Each trailing one of k is a subtree that ends here.
                closed += 1
                first = 2 * (top - closed)
                if self._turns_back(subtrees[first], subtrees[first + 1], position, momentum, step):
                    return math.nan
            top -= closed - 1 if closed else 0
        return total

    def _turns_back(
        self, first: Vector, first_speed: Vector, last: Vector, last_speed: Vector, direction: float
    ) -> bool:
        gap = self.target
        copy(last, gap)
        add_multiple(-1.0, first, gap, len(gap))
        is_opening = direction * dot(gap, first_speed, len(gap)) > 0
        return not (is_opening and direction * dot(gap, last_speed, len(gap)) > 0)
