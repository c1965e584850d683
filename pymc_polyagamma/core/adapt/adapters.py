"""What each kind of kernel learns from a window of tuning, besides its step size."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.families.base import GRADIENT, SINGLE_PRECISION
from pymc_polyagamma.core.kernels.hmc import HMC
from pymc_polyagamma.core.kernels.metropolis import CrankNicolson, StudentEach
from pymc_polyagamma.core.steps import Step

_ROUGHEST = 0.003  # Of the error in a whitened gradient. Badly scaled columns give more.


class Window(NamedTuple):
    """A finished stretch of tuning.

    `trace` has every value of θ, which is at `indices`, and `states` are a few whole ones.
    `correlations` are those of each step's slowest element, from before it to after. They are empty
    while the chain may be far from the posterior, and when no window is left to try a change in.
    """

    indices: Indices
    trace: Matrix
    states: Matrix
    mean: Vector
    sd: Vector
    correlations: Mapping[Step, float]

    def trace_of(self, indices: np.ndarray) -> Matrix:
        return self.trace[:, self.indices.searchsorted(indices)]


class Adapter:
    """Sets some fields of a kernel, which it lists in `tuned` so that a snapshot holds them."""

    tuned: ClassVar[tuple[str, ...]] = ()

    def prepare(self) -> None:
        """Fit the kernel to a chain's start."""

    def learn(self, window: Window) -> bool:
        """Fit it to a window, and say whether another is needed."""
        return False


class Covariance(Adapter):
    """Gives a proposal for some `indices` of θ the mean and covariance of so many `draws`."""

    tuned = ("proposal.centre", "proposal.root")

    def __init__(
        self, proposal: CrankNicolson, state: Vector, indices: Indices, draws: int
    ) -> None:
        self.proposal, self.state, self.indices, self.draws = proposal, state, indices, draws

    def prepare(self) -> None:
        self.proposal.centre[:] = self.state[self.indices]

    def learn(self, window: Window) -> bool:
        proposal, trace = self.proposal, window.trace_of(self.indices)
        count, size = trace.shape
        proposal.centre[:] = window.mean[self.indices]
        deviations = trace - proposal.centre
        covariance = deviations.T @ deviations / count
        # The old variances keep the weight of one draw, in case the chain hardly moved.
        variances = covariance.diagonal() + (proposal.root**2).sum(axis=1) / count
        covariance *= 1 - min(1.0, 2 * size / count)
        covariance.flat[:: size + 1] = variances
        proposal.root[:] = np.linalg.cholesky(covariance)
        return count < self.draws


class Marginals(Adapter):
    """Gives each element's proposal the mean and the standard deviation of its draws."""

    tuned = ("proposal.centre", "proposal.spread")

    def __init__(self, proposal: StudentEach, indices: Indices) -> None:
        self.proposal, self.indices = proposal, indices

    def learn(self, window: Window) -> bool:
        proposal, sd = self.proposal, window.sd[self.indices]
        proposal.centre[:] = window.mean[self.indices]
        proposal.spread[:] = np.where(sd > 0, sd, proposal.spread)
        return False


class SinglePrecision(Adapter):
    """Lets HMC take its inner gradients in single precision, where those are close enough."""

    tuned = ("kernel.inner_request",)

    def __init__(self, kernel: HMC) -> None:
        self.kernel = kernel

    def prepare(self) -> None:
        kernel, coordinates = self.kernel, self.kernel.coordinates
        if coordinates.density.values.refresh() and coordinates.begin():
            coordinates.evaluate(GRADIENT, kernel.gradient)
            coordinates.evaluate(GRADIENT | SINGLE_PRECISION, kernel.target)
            if np.allclose(kernel.gradient, kernel.target, rtol=0, atol=_ROUGHEST):
                kernel.inner_request = GRADIENT | SINGLE_PRECISION


class TrajectoryChoice(Adapter):
    """HMC is the quicker on a nearly Gaussian posterior, and NUTS in a long tail or on a curve."""

    def __init__(self, hmc: Step, nuts: Step, settings: Settings) -> None:
        self.hmc, self.nuts, self.settings = hmc, nuts, settings
        self.frequency = hmc.frequency
        self._restart()

    def _restart(self) -> None:
        self.hmc.frequency = self.frequency
        self.nuts.frequency = 2 / self.settings.gradients_per_nuts
        for step in (self.hmc, self.nuts):
            np.maximum(step.kernel.step_sizes, math.pi / 6, out=step.kernel.step_sizes)

    def learn(self, window: Window) -> bool:
        hmc, nuts, settings = self.hmc, self.nuts, self.settings
        if len(window.trace) < 2 * settings.first_window:  # The start says little of step sizes.
            self._restart()
        if hmc not in window.correlations or len(window.trace) < settings.sweeps_in(2):
            is_long = not hmc.frequency and nuts.mean_evaluations > settings.long_trajectory
            return is_long and len(window.trace) < settings.sweeps_in(4)
        is_dear = hmc.mean_evaluations > max(3, nuts.mean_evaluations)
        if is_dear or window.correlations[hmc] > settings.poor_hmc:
            hmc.frequency, nuts.frequency, nuts.is_optional = 0, self.frequency, hmc.is_optional
            return True
        wait = max(settings.gradients_per_nuts, nuts.mean_evaluations)
        nuts.frequency = min(hmc.mean_evaluations, 2) / wait
        return False
