"""The views of the state through which kernels see the posterior."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Slots, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.loops import add_multiple, clear, copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, interface
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.systems.density import Conditional, Density
from pymc_polyagamma.core.variates.stream import Random


class Coordinates(Struct):
    """A `position` that sets part of the state, and may carry other parts along.

    `log_jacobian` is that of the map to the state, up to a constant, or NaN if the last move
    failed. `broke_down` says that rounding made it fail, and not the model.
    """

    density: Density
    position: Vector
    log_jacobian: float
    broke_down: bool

    @interface
    def begin(self) -> bool:
        """Set `position` from the state. Whether that can be done must not depend on it."""
        raise NotImplementedError

    @interface
    def move_to(self, target: Vector) -> None:
        """Set the state to that at a position."""

    def log_density(self) -> float:
        """Return that of the position, or NaN if it is invalid."""
        return self.density.posterior(VALUE) + self.log_jacobian

    def keep(self) -> None:
        """Make this the state that `go_back` returns to."""
        self.density.save()

    def go_back(self) -> None:
        self.density.restore()


class SmoothCoordinates(Coordinates):
    """Coordinates with a gradient, in which the posterior is roughly standard normal.

    Their Jacobian is constant. `position` follows `move_to`.
    """

    @interface
    def evaluate(self, request: int, gradient: Vector) -> float:
        """Set the gradient, and return the log density if it is requested. NaN means invalid."""
        raise NotImplementedError


class BlockCoordinates(SmoothCoordinates):
    """One block of coefficients, whitened by the reference, given everything else."""

    block: Conditional

    def __init__(self, block: Conditional) -> None:
        self.block, self.density, self.position = block, block.density, block.position

    def begin(self) -> bool:
        return not math.isnan(self.block.whiten_position())

    def move_to(self, target: Vector) -> None:
        self.block.move_to(target)

    def evaluate(self, request: int, gradient: Vector) -> float:
        log_density = self.density.exact(request)
        self.block.whiten_gradient(1.0, gradient)
        return log_density


class LowRankCoordinates(SmoothCoordinates):
    """They mend a diagonal metric. The `inner` position is `spread`·S₁S₂… times this one.

    Sₖ stretches by `spreads[k]` along the unit vector `directions[k]`. Only tuning changes those.
    """

    inner: SmoothCoordinates
    directions: Matrix
    spreads: Vector
    spread: float
    work: Vector

    def __init__(self, inner: SmoothCoordinates) -> None:
        self.inner, self.density, size = inner, inner.density, len(inner.position)
        self.position, self.work = aligned_zeros(size), aligned_zeros(size)
        self.directions, self.spreads, self.spread = np.zeros((0, size)), np.zeros(0), 1.0

    def begin(self) -> bool:
        is_valid = self.inner.begin()
        clear(self.position)
        add_multiple(1 / self.spread, self.inner.position, self.position, len(self.work))
        for k in range(len(self.spreads)):
            self._stretch(self.position, k, 1 / self.spreads[k])
        return is_valid

    def move_to(self, target: Vector) -> None:
        copy(target, self.position)
        clear(self.work)
        add_multiple(self.spread, target, self.work, len(self.work))
        for k in range(len(self.spreads) - 1, -1, -1):
            self._stretch(self.work, k, self.spreads[k])
        self.inner.move_to(self.work)

    def evaluate(self, request: int, gradient: Vector) -> float:
        log_density = self.inner.evaluate(request, self.work)
        clear(gradient)
        add_multiple(self.spread, self.work, gradient, len(self.work))
        for k in range(len(self.spreads)):
            self._stretch(gradient, k, self.spreads[k])
        return log_density

    def _stretch(self, vector: Vector, k: int, factor: float) -> None:
        direction, size = self.directions[k], len(vector)
        add_multiple((factor - 1) * dot(direction, vector, size), direction, vector, size)


class Elements(Struct):
    """Some `indices` of the state that are independent given the rest.

    Each has a term of the log density, which includes the Jacobian of whatever it carries along.
    """

    density: Density
    indices: Slots

    def begin(self, terms: Vector) -> None:
        """Set the terms at the present state."""
        self.density.save()
        self.evaluate(terms)

    @interface
    def evaluate(self, terms: Vector) -> None:
        """Set the terms, after the elements have moved from the state that was last saved."""

    def decide(self, j: int, margin: float, random: Random) -> bool:
        """Accept or reject one, given its log ratio less the log of a uniform variate."""
        return 0 < margin < math.inf

    def settle(self, accepted: Vector) -> None:
        """Undo what the rejected elements carried along."""
