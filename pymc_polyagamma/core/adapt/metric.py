"""Fits the metrics of HMC and NUTS: for θ and a block together, and for a design in columns."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.adapt.adapters import Adapter, Window
from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.arrays import Matrix, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.loops import add_multiple, clear, copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, interpreted
from pymc_polyagamma.core.families.base import GRADIENT
from pymc_polyagamma.core.geometry.coordinates import LowRankCoordinates
from pymc_polyagamma.core.geometry.joint import JointCoordinates
from pymc_polyagamma.core.steps import Step

_FIRST_SPREAD = 1e-4  # Small enough to difference over, however a parameter is scaled.
_SHORTENINGS = 8
_FAR = 1e3  # A difference whose square changes the log density by more is too long.
_PROBES = 4  # Of a diagonal, along vectors of signs (Bekas, Kokiopoulou and Saad, 2007).
_LARGEST_CORRECTION = 0.6  # Of the pulls, as a share, beyond which refining them may not converge.
_DIFFERENCE = 1e-3  # In whitened coordinates.
_LEAST_CURVATURE = 1e-6  # Below it the density is not concave here, or rounding rules.
_LANCZOS_STEPS = 40
_NUMBERS_PER_OPERATION = 6  # Of a gradient. So a wide design may have two directions for each row.


class JointMetric(Struct, Adapter):
    """Curvatures give the first coordinates, and then the draws and their gradients do."""

    joint: JointCoordinates
    target: Vector
    gradient: Vector

    tuned = tuple(f"joint.{x}" for x in ("centre", "root", "inverse_root", "spread", "pulls"))

    def __init__(self, joint: JointCoordinates, settings: Settings) -> None:
        self.joint, self.settings = joint, settings
        self.target, self.gradient = (aligned_zeros(len(joint.position)) for _ in range(2))

    @interpreted
    def prepare(self) -> None:
        self._set_root(_FIRST_SPREAD * np.eye(len(self.joint.root)))
        self.joint.spread[:] = _FIRST_SPREAD
        self._fit_curvature()
        self._fit_pulls()
        self._fit_curvature()

    @interpreted
    def learn(self, window: Window) -> bool:
        joint, settings, length = self.joint, self.settings, len(window.trace)
        is_early = length < settings.sweeps_in(2)  # The chain may still be on its way.
        joint.centre[:] = window.trace_of(joint.indices)[is_early * length // 2 :].mean(axis=0)
        if not joint.begin():
            joint.centre[:] = joint.values.state[joint.indices]
        self._fit_pulls()
        if length < 2 * settings.first_window:
            self._fit_curvature()
        else:
            self._fit_draws(window.states)
        # With their gradients, a few draws for each dimension are enough.
        return length < min(5 * len(joint.indices), settings.sweeps_in(4))

    @interpreted
    def _begin(self) -> bool:
        """Take the present state as the one to difference about, and to go back to."""
        is_valid = self.joint.begin()
        self.joint.keep()
        return is_valid

    @interpreted
    def _set_root(self, root: Matrix) -> None:
        self.joint.root[:], self.joint.inverse_root[:] = root, np.linalg.inv(root)

    @interpreted
    def _fit_pulls(self) -> None:
        """Take the addends' pulls from the reference, and θ's from what those leave unexplained."""
        joint, central = self.joint, self.joint.frozen.density
        if not len(joint.pulls) or not self._begin():
            return
        first, members = len(joint.pulls) - len(joint.addends), joint.frozen.members
        unit = np.divide(1, joint.reach, np.zeros(len(members)), where=joint.reach > 0)
        joint.pulls[:], base = 0, central.gradient[members]
        for pulls, value in zip(joint.pulls[first:], joint.addends, strict=True):
            kept = central.values.numbers[value]
            central.values.numbers[value] += 1
            central.approximate(joint.frozen.likelihood)
            pulls[:] = unit * (central.gradient[members] - base)
            central.values.numbers[value] = kept
        steps = np.eye(len(joint.root), len(joint.indices))
        norm = np.full((len(joint.root), 1), np.inf)
        for _ in range(2):  # The second round mends the gap between the reference and the truth.
            changes = np.zeros((len(steps), len(members)))
            bends = np.zeros((len(steps), len(self.gradient)))
            self._difference(steps, bends, changes)
            size = np.linalg.norm(bends[:, : len(members)], axis=1, keepdims=True)
            is_sound = size < _LARGEST_CORRECTION * norm
            joint.pulls[:first] += (joint.inverse_root.T @ (unit * changes * is_sound))[:first]
            joint.go_back()
            if size.max(initial=0) < 1 or not self._begin():
                break
            norm = size

    @interpreted
    def _fit_curvature(self) -> None:
        """Measure θ's curvature at the centre, by differences along the present coordinates."""
        joint = self.joint
        members, dense = len(joint.work), len(joint.root)
        if not self._begin():
            return
        probes = _PROBES if len(joint.spread) else 0
        steps = np.zeros((dense + probes, len(joint.indices)))
        steps[:dense, :dense] = np.eye(dense)
        signs = np.sin(np.outer(np.arange(1, probes + 1), np.arange(len(joint.spread)) + 2.0) ** 2)
        steps[dense:, dense:] = np.sign(signs)
        bends = np.zeros((len(steps), len(self.gradient)))
        self._difference(steps, bends, np.zeros((len(steps), members)))
        joint.go_back()
        across, own = np.split(bends[:dense, : members + dense], [members], axis=1)
        sizes, axes = np.linalg.eigh(-(own + own.T) / 2 - across @ across.T)
        # No parameter starts with a spread above 1: the draws will show if it needs more.
        precision = (axes * abs(sizes)) @ axes.T + joint.root.T @ joint.root
        self._set_root(joint.root @ _power(precision, -0.5))
        bend = abs((steps * bends[:, members:])[dense:, dense:].sum(axis=0)) / _PROBES
        joint.spread /= np.sqrt(bend + joint.spread**2)

    def _difference(self, steps: Matrix, bends: Matrix, changes: Matrix) -> None:
        """Set the change in the whitened gradient, and in the block's own, along each step of θ."""
        joint, target, gradient = self.joint, self.target, self.gradient
        members, own = joint.frozen.members, joint.density.gradient
        for j in range(len(steps)):
            for attempt in range(_SHORTENINGS):
                length, total = 0.7 * 0.25**attempt, 0.0
                for sign in (-1.0, 1.0):
                    clear(target)
                    add_multiple(sign * length, steps[j], target[len(joint.work) :], len(steps[j]))
                    joint.move_to(target)
                    total += joint.evaluate(GRADIENT, gradient)
                    add_multiple(sign / (2 * length), gradient, bends[j], len(gradient))
                    for k in range(len(members)):
                        changes[j, k] += sign / (2 * length) * own[members[k]]
                is_short = dot(bends[j], bends[j], len(gradient)) * length**4 < _FAR
                if is_short and math.isfinite(total):
                    break
                clear(bends[j])
                clear(changes[j])
                joint.go_back()
                joint.begin()

    @interpreted
    def _fit_draws(self, states: Matrix) -> None:
        """Give θ the geometric mean of the draws' covariance and the gradients' precision.

        For a Gaussian that is exact, however few the draws. nutpie fits its metric so too.
        """
        joint, dense = self.joint, len(self.joint.root)
        draws, gradients = np.zeros((2, len(states), len(joint.indices)))
        present = joint.values.state.copy()
        self._measure(states, draws, gradients)
        joint.values.state[:] = present
        joint.values.refresh()
        draws, gradients = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
        with np.errstate(all="ignore"):
            ratios = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
        ratios = np.where(np.isfinite(ratios) & (ratios > 1e-4), ratios, 1.0)
        joint.spread *= ratios[dense:]
        draws, gradients = (draws / ratios)[:, :dense], (gradients * ratios)[:, :dense]
        shrinkage = (2 + dense / 4) * np.mean(draws**2 + 1e-12) * np.eye(dense) if dense else 0
        half = _power(gradients.T @ gradients + shrinkage, 0.5)
        inner = _power(half @ (draws.T @ draws + shrinkage) @ half, 0.5)
        covariance = np.linalg.solve(half, np.linalg.solve(half, inner).T)
        self._set_root(joint.root * ratios[:dense] @ _power(covariance, 0.5))

    def _measure(self, states: Matrix, draws: Matrix, gradients: Matrix) -> None:
        """Set θ's position and gradient at each of some states."""
        joint, members = self.joint, len(self.joint.work)
        for k in range(len(states)):
            copy(states[k], joint.values.state)
            if joint.begin() and math.isfinite(joint.evaluate(GRADIENT, self.gradient)):
                copy(joint.position[members:], draws[k])
                copy(self.gradient[members:], gradients[k])


def _power(matrix: Matrix, exponent: float) -> Matrix:
    """Raise a symmetric positive definite matrix to a power."""
    sizes, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return (axes * np.maximum(sizes, 1e-14 * sizes.max(initial=0)) ** exponent) @ axes.T


class Spectrum(Adapter):
    """Brings the typical curvature to 1, and then the curvature of each outlying direction."""

    tuned = ("coordinates.directions", "coordinates.spreads", "coordinates.spread")

    def __init__(self, own: LowRankCoordinates, steps: Sequence[Step], settings: Settings) -> None:
        self.coordinates, self.steps, self.settings = own, steps, settings

    def learn(self, window: Window) -> bool:
        """Fit afresh in the first windows. Each fit leaves the step sizes to the next window."""
        own, (least, most) = self.coordinates, self.settings.curvatures
        if len(window.trace) > self.settings.sweeps_in(3):
            return False
        for step in self.steps:
            step.kernel.step_sizes[:] = math.pi / 6
        own.directions, own.spreads, own.spread = own.directions[:0], own.spreads[:0], 1.0
        for number in range(len(window.trace) // 2):
            curvatures, directions, shares = self._eigenpairs()
            if number == 0 and len(shares):
                median = curvatures[np.searchsorted(shares.cumsum(), shares.sum() / 2)]
                own.spread, curvatures = median**-0.5, curvatures / median
            is_outlying = (curvatures < least) | (curvatures > most)
            own.directions = np.vstack([own.directions, directions[is_outlying]])
            own.spreads = np.append(own.spreads, curvatures[is_outlying] ** -0.5)
            is_dear = own.directions.size > _NUMBERS_PER_OPERATION * self.steps[0].costs[1]
            if is_dear or not is_outlying.any():
                break
        return True

    def _eigenpairs(self) -> tuple[Vector, Matrix, Vector]:
        """Estimate some of minus the Hessian, and their shares of the spectrum (Lanczos, 1950)."""
        own, size = self.coordinates, len(self.coordinates.position)
        basis, products = np.zeros((2, min(size, _LANCZOS_STEPS) if own.begin() else 0, size))
        centre, base = own.position.copy(), np.zeros(size)
        own.evaluate(GRADIENT, base)
        own.keep()
        vector = np.sin((np.arange(size) + len(own.spreads) + 1.0) ** 2)
        for direction, product in zip(basis, products, strict=True):
            for _ in range(2):  # Once leaves too much rounding error.
                vector -= basis @ vector @ basis
            if not _LEAST_CURVATURE < (length := np.linalg.norm(vector)) < math.inf:
                break
            own.move_to(centre + _DIFFERENCE / length * vector)
            if not np.isfinite(own.evaluate(GRADIENT, product) + (base - product).sum()):
                product[:] = 0
                break
            direction[:], product[:] = vector / length, (base - product) / _DIFFERENCE
            vector = product.copy()
        own.go_back()
        curvatures, axes = np.linalg.eigh(products @ basis.T)
        is_sound = curvatures > _LEAST_CURVATURE
        return curvatures[is_sound], axes.T[is_sound] @ basis, axes[:1, is_sound].ravel() ** 2
