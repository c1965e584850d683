"""Exact draws from full conditionals: ω, the coefficients, and hidden precisions.

Those of ω and of a block are the sampler of Polson, Scott and Windle (2013).
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Slots, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.loops import clear, copy
from pymc_polyagamma.core.geometry.pairing import ColumnSlopes, Pairs
from pymc_polyagamma.core.kernels.kernel import Kernel
from pymc_polyagamma.core.record import LAPLACE, NO_COEFFICIENT
from pymc_polyagamma.core.solvers.assembly import TermAssembly
from pymc_polyagamma.core.systems.density import Conditional, Density, Quadratic
from pymc_polyagamma.core.variates.stream import Random, gamma, inverse_gaussian, normal

_MOST_FAILURES = 500  # In a row: more than a visit to an extreme scale would cause.
_LEAST_RESIDUAL = 1e-100  # A chain may start at exactly zero.


class OmegaGibbs(Kernel):
    """Draws ω, for class number `phase` of a softmax, and sets the `likelihood` given it."""

    density: Density
    likelihood: Quadratic
    phase: int

    def __init__(self, density: Density, likelihood: Quadratic, phase: int) -> None:
        super().__init__()
        self.density, self.likelihood, self.phase = density, likelihood, phase

    def move(self, random: Random) -> None:
        density, likelihood = self.density, self.likelihood
        density.update_effects()
        copy(density.effects, likelihood.anchor)
        clear(likelihood.slope)
        clear(likelihood.gram)
        likelihood.stamp += 1
        key, effects = int(random.uniform() * 2.0**53), density.effects[None]
        density.rows.weigh(effects, self.phase, key, likelihood.slope, likelihood.gram)


class BlockGibbs(Kernel):
    """Draws a block given ω, with this `correlation` to its old value (Adler, 1981).

    Where the precision has no Cholesky factor, it stays put, which depends on θ and ω alone. That
    is an error if it goes on, unless a vast dispersion explains it: then it `may_skip`.
    """

    block: Conditional
    correlation: float
    may_skip: bool
    failures: int
    target: Vector

    def __init__(self, block: Conditional, correlation: float, may_skip: bool) -> None:
        super().__init__()
        self.block, self.correlation, self.may_skip = block, correlation, may_skip
        self.target = aligned_zeros(len(block.members))

    def begin(self) -> bool:
        self.failures = 0 if math.isfinite(self.block.whiten_position()) else self.failures + 1
        if self.failures > _MOST_FAILURES and not self.may_skip:
            raise FloatingPointError(
                "The coefficients' precision is not positive definite in floating point. Centre "
                "and scale the covariates, write group effects in the non-centred way, and give "
                "the coefficients and scales tighter priors."
            )
        return self.failures == 0

    def move(self, random: Random) -> None:
        target, position, correlation = self.target, self.block.position, self.correlation
        random.fill_normal(target)
        spread = math.sqrt(1 - correlation * correlation)
        for k in range(len(target)):
            target[k] = correlation * position[k] + spread * target[k]
        self.block.move_to(target)


class ColumnGibbs(Kernel):
    """Draws some coefficients given ω, one at a time, each with a `correlation` to its old value.

    A sweep costs about one gradient (Luu et al., 2024).
    """

    slopes: ColumnSlopes
    coefficient: Slots
    prior: TermAssembly
    value: Slots
    scale: Vector
    correlation: float
    precisions: Vector

    def __init__(self, singles: Pairs, slopes: ColumnSlopes, correlation: float) -> None:
        super().__init__()
        self.slopes, self.correlation = slopes, correlation
        self.coefficient, self.prior, _, _, self.value, self.scale = singles
        self.precisions = np.zeros(len(self.coefficient))

    def move(self, random: Random) -> None:
        density, slopes, precisions = self.slopes.density, self.slopes, self.precisions
        values, coefficients = density.values.numbers, density.coefficients
        density.update_effects()
        slopes.start(density.effects)
        if not math.isfinite(slopes.precision[0]):  # A vast dispersion has no ω.
            return
        clear(precisions)
        self.prior.add(precisions[:0], values, precisions)
        if slopes.intercept != NO_COEFFICIENT:  # The shear that follows does not depend on it.
            coefficients[slopes.intercept] += self._draw(slopes.pull, slopes.precision[0], random)
        for j in range(len(self.coefficient)):
            own = self.coefficient[j]  # Those without a column come last.
            factor = self.scale[j] * values[self.value[j]] if j < len(self.scale) else 0.0
            pull, precision = density.gradient[own], precisions[j]
            if factor:
                pull += factor * slopes.slope(j)
                precision += factor * factor * slopes.curvature
            distance = self._draw(pull, precision, random)
            coefficients[own] += distance
            if factor:
                slopes.shift(j, factor * distance)

    def _draw(self, pull: float, precision: float, random: Random) -> float:
        """Return the way to a new value of a Gaussian, from where its slope is `pull`."""
        if not 0 < precision < math.inf:
            return 0.0
        noise = math.sqrt((1 - self.correlation**2) / precision) * normal(random.stream)
        return (1 - self.correlation) * pull / precision + noise


class PrecisionGibbs(Kernel):
    """Draws the hidden precision τ of each heavy-tailed row, given its standardised residual r.

    For Student's t, τ is Gamma((ν + 1)/2) with rate (ν + r²)/2. For a Laplace row it is inverse
    Gaussian, with mean 1/|r| and shape 1 (Park and Casella, 2008).
    """

    density: Density

    def __init__(self, density: Density) -> None:
        super().__init__()
        self.density = density

    def move(self, random: Random) -> None:
        density, prior = self.density, self.density.prior
        density.update_effects()
        prior.log_density(density.effects, density.values.numbers)
        for k in range(len(prior.rows)):
            square, freedom = prior.squared_residual(k), prior.freedom[k]
            if freedom == LAPLACE:
                size = max(math.sqrt(square), _LEAST_RESIDUAL)
                precision = inverse_gaussian(size, normal(random.stream), random.uniform()) / size
            else:
                precision = 2 * gamma(random.stream, (freedom + 1) / 2) / (freedom + square)
            density.state[prior.indices[k]] = precision
