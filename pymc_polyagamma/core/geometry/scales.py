"""Coordinates for a few elements of θ, which differ in what a proposal carries along."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import clear, copy, dot, sum_of_logs
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.geometry.coordinates import Coordinates
from pymc_polyagamma.core.geometry.joint import JointCoordinates
from pymc_polyagamma.core.solvers.assembly import TermAssembly
from pymc_polyagamma.core.state import Variable
from pymc_polyagamma.core.systems.density import Conditional, Density
from pymc_polyagamma.core.systems.values import LiveValues

# Farther than this from its target, squared, a block is placed with too few correct digits.
_FAR = 1e8
_MOST_REFINEMENTS = 4
_SHORTEST_VECTOR, _MOST_PAIRS_TRIED, _MOST_FUNNELS = 5, 200, 4
_POWERS = (0.2, 3.0)  # A standard deviation has 1, and a variance or a precision a half.


class ThetaCoordinates(Coordinates):
    """The position is the state at some `indices`. A subclass may `hold` something, to `carry`."""

    indices: Slots

    def __init__(self, density: Density, indices: Indices) -> None:
        self.density, self.indices, self.position = density, slots(indices), np.zeros(len(indices))

    def begin(self) -> bool:
        for k in range(len(self.position)):
            self.position[k] = self.density.state[self.indices[k]]
        self.log_jacobian = self.hold()
        return not math.isnan(self.log_jacobian)

    def move_to(self, target: Vector) -> None:
        for k in range(len(target)):
            self.density.state[self.indices[k]] = target[k]
        self.broke_down = False
        self.log_jacobian = self.carry()

    def hold(self) -> float:
        """Note what is to stay the same, and return the log Jacobian."""
        return 0.0

    def carry(self) -> float:
        """Make that the same again for a new θ, and return the log Jacobian."""
        return 0.0


class WithoutPrecisions(ThetaCoordinates):
    """Nothing is carried along, and any hidden precisions τ are integrated out.

    Given τ, the scale of a heavy-tailed prior can hardly change, whatever the coefficients do.
    """

    def log_density(self) -> float:
        return self.density.posterior(VALUE) + self.density.prior.integrate_precisions()


class CarryBlock(ThetaCoordinates):
    """A block keeps its whitened position Lᵀ(β − mean) under the reference.

    So there is no funnel, and the centred and non-centred spellings give the same chain. The
    Jacobian is 1/det L. The block's two solvers hold the factors before and after a proposal.
    """

    block: Conditional
    held: Vector
    kept_solver: int
    integrated: float  # The block's log normalising constant.
    is_lazy: bool  # Whether the block moves only once a proposal is accepted.

    def __init__(self, block: Conditional, indices: Indices) -> None:
        super().__init__(block.density, indices)
        self.block, self.held = block, aligned_zeros(len(block.members))

    def hold(self) -> float:
        block = self.block
        self.integrated, self.kept_solver = block.whiten_position(), block.current
        copy(block.position, self.held)
        return -block.solvers[block.current].log_determinant + 0 * self.integrated

    def carry(self) -> float:
        block, held = self.block, self.held
        block.current = 1 - self.kept_solver
        if not self.density.values.refresh():
            return math.nan
        solver, far = block.solvers[block.current], _FAR + 4 * dot(held, held, len(held))
        for _ in range(_MOST_REFINEMENTS):
            self.integrated = block.whiten_position()
            if math.isnan(self.integrated) or solver.lost_digits:
                break
            is_near = dot(block.position, block.position, len(held)) < far
            if not (is_near and self.is_lazy):
                block.move_to(held)
            if is_near:
                return -solver.log_determinant
        self.broke_down = True
        return math.nan

    def keep(self) -> None:
        if self.is_lazy and self.kept_solver != self.block.current:
            self.block.move_to(self.held)
        self.kept_solver = self.block.current
        self.density.save()

    def go_back(self) -> None:
        self.block.current = self.kept_solver
        self.density.restore()


class CollapseBlock(CarryBlock):
    """Given ω the block is exactly Gaussian, so it is integrated out, and no row is read."""

    def __init__(self, block: Conditional, indices: Indices) -> None:
        super().__init__(block, indices)
        self.is_lazy = True

    def log_density(self) -> float:
        if math.isnan(self.log_jacobian):
            return math.nan
        return self.integrated + self.density.values.log_density()


class CarryStandardised(ThetaCoordinates):
    """Each `coefficient` keeps its ratio to its standard deviation under the `prior`.

    In separated data, such as wide data, the logits are free to grow together, which ω resists.
    If each has a `value` that multiplies it, the last coefficient is an intercept instead, which
    keeps its ratio to the standard deviation of the sum of their effects.
    """

    coefficient: Slots
    prior: TermAssembly
    value: Slots
    precision: Vector
    standardised: Vector

    def __init__(
        self, density: Density, indices: Indices, own: Slots, prior: TermAssembly, value: Slots
    ) -> None:
        super().__init__(density, indices)
        self.coefficient, self.prior, self.value = own, prior, value
        self.precision, self.standardised = np.zeros((2, len(own)))

    def hold(self) -> float:
        log_jacobian, coefficients, own = self._weigh(), self.density.coefficients, self.coefficient
        for j in range(len(own)):
            self.standardised[j] = coefficients[own[j]] * math.sqrt(self.precision[j])
        return log_jacobian

    def carry(self) -> float:
        if not self.density.values.refresh():
            return math.nan
        log_jacobian, coefficients, own = self._weigh(), self.density.coefficients, self.coefficient
        standardised, precision = self.standardised, self.precision
        for j in range(len(own)):
            coefficients[own[j]] = standardised[j] / math.sqrt(precision[j])
        return log_jacobian

    def _weigh(self) -> float:
        precision, values, variance = self.precision, self.density.values.numbers, 0.0
        clear(precision)
        self.prior.add(precision[:0], values, precision)
        for j in range(len(self.value)):
            variance += values[self.value[j]] ** 2 / precision[j]
            precision[-1] = 1 / variance
        return -sum_of_logs(precision) / 2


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
    """The members are stretched about their `mean`, and the coefficients follow them.

    Given them, their scale could hardly change. This is Yu and Meng's (2011) interweaving.
    """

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
