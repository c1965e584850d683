"""A move for a horseshoe and its kind, where each local scale has a coefficient of its own."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector
from pymc_polyagamma.core.compiled.jit import routine
from pymc_polyagamma.core.compiled.loops import clear
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.moves.move import Noise
from pymc_polyagamma.core.moves.shaping.local import LocalLayout, LocalWalk
from pymc_polyagamma.core.moves.shaping.pairs import UNSEEN, Pairs
from pymc_polyagamma.core.moves.shaping.slopes import Slopes
from pymc_polyagamma.core.solvers.assembly import TermAssembly
from pymc_polyagamma.core.systems.density import Density
from pymc_polyagamma.core.systems.values import LiveValues

_FIRST_STEP = 3.0


@routine
def set_precision(prior: TermAssembly, values: Vector, precision: Vector) -> None:
    clear(precision)
    prior.add(precision[:0], values, precision)


class ShrinkageMove(LocalWalk):
    """Moves each local scale in turn, given ω, with its own coefficient integrated out.

    Given its coefficient, a scale can change only by a small factor, so an effect takes hundreds of
    sweeps to get from shrunk to free. Here that is one jump. An accepted scale gets a new
    coefficient from its Gaussian conditional, which makes this Metropolis on the pair.
    """

    density: Density
    slopes: Slopes
    coefficient: Slots
    prior: TermAssembly
    seen_as: Indices
    value: Slots
    scale: Vector
    old_precision: Vector
    new_precision: Vector
    normals: Vector

    def __init__(
        self,
        density: Density,
        values: LiveValues,
        layout: LocalLayout,
        repeats: int,
        cost: float,
        pairs: Pairs,
        slopes: Slopes,
    ) -> None:
        super().__init__(values, layout, repeats, cost, _FIRST_STEP)
        self.density, self.slopes, self.uses_omega = density, slopes, True
        self.coefficient, self.prior, self.seen_as, _, self.value, self.scale = pairs
        self.old_precision, self.new_precision, self.normals = np.zeros((3, len(self.old)))

    @method
    def run(self, noise: Noise) -> None:
        self.density.update_effects()
        self.slopes.start(self.density.effects)
        for _ in range(self.repeats):
            clear(self.log_ratio)
            self._add_priors(-1.0, self.old_precision)
            if self._propose(noise):
                self._add_priors(1.0, self.new_precision)
                self._scan(noise)
                self._merge_values()

    @method
    def _add_priors(self, sign: float, precision: Vector) -> None:
        self._add_log_terms(sign)
        set_precision(self.prior, self.values.numbers, precision)

    @method
    def _scan(self, noise: Noise) -> None:
        slopes, coefficients = self.slopes, self.density.coefficients
        old_values, new_values = self.values.saved_numbers, self.values.numbers
        noise.fill_normal(self.normals)
        for j in range(len(self.coefficient)):
            k, own = self.seen_as[j], self.coefficient[j]
            old_factor = new_factor = effect = curvature = slope_at_zero = 0.0
            if k != UNSEEN:
                old_factor = self.scale[k] * old_values[self.value[k]]
                new_factor = self.scale[k] * new_values[self.value[k]]
                effect, curvature = old_factor * coefficients[own], slopes.curvature[k]
                slope_at_zero = slopes.slope(k) + curvature * effect
            # ∫ exp(pull·β − precision·β²/2) dβ ∝ exp(pull² / (2·precision)) / √precision.
            old_precision = self.old_precision[j] + curvature * old_factor**2
            new_precision = self.new_precision[j] + curvature * new_factor**2
            old_pull, new_pull = old_factor * slope_at_zero, new_factor * slope_at_zero
            fit = new_pull**2 / new_precision - old_pull**2 / old_precision
            self.log_ratio[j] += (fit + math.log(old_precision / new_precision)) / 2
            if self._accepts(j, noise):
                spread = 1 / math.sqrt(new_precision)
                coefficients[own] = spread * (spread * new_pull + self.normals[j])
                if k != UNSEEN:
                    slopes.shift(k, new_factor * coefficients[own] - effect)
