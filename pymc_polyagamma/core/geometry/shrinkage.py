"""A horseshoe and its kind, where each local scale has a coefficient of its own."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector
from pymc_polyagamma.core.compiled.loops import clear, copy
from pymc_polyagamma.core.geometry.local import LocalElements, LocalLayout
from pymc_polyagamma.core.geometry.pairs import UNSEEN, Pairs
from pymc_polyagamma.core.geometry.slopes import Slopes
from pymc_polyagamma.core.solvers.assembly import TermAssembly
from pymc_polyagamma.core.systems.density import Density
from pymc_polyagamma.core.variates.stream import Random, normal


class CollapseCoefficients(LocalElements):
    """Each local scale is tested in turn, given ω, with its own coefficient integrated out.

    Given its coefficient, a scale can change only by a small factor, so an effect takes hundreds of
    sweeps to get from shrunk to free. Here that is one jump. An accepted scale gets a new
    coefficient from its Gaussian conditional, which makes this Metropolis on the pair.
    """

    slopes: Slopes
    coefficient: Slots
    prior: TermAssembly
    seen_as: Indices
    value: Slots
    scale: Vector
    old_precision: Vector
    new_precision: Vector

    def __init__(self, density: Density, layout: LocalLayout, pairs: Pairs, slopes: Slopes) -> None:
        super().__init__(density, layout)
        self.slopes = slopes
        self.coefficient, self.prior, self.seen_as, _, self.value, self.scale = pairs
        self.old_precision, self.new_precision = np.zeros((2, len(self.indices)))

    def begin(self, terms: Vector) -> None:
        self.density.update_effects()
        self.slopes.start(self.density.effects)
        self.evaluate(terms)
        copy(self.new_precision, self.old_precision)

    def evaluate(self, terms: Vector) -> None:
        self.set_log_terms(terms)
        clear(self.new_precision)
        self.prior.add(terms[:0], self.values.numbers, self.new_precision)

    def decide(self, j: int, margin: float, random: Random) -> bool:
        slopes, coefficients = self.slopes, self.density.coefficients
        k, own = self.seen_as[j], self.coefficient[j]
        old_factor = new_factor = effect = curvature = slope_at_zero = 0.0
        if k != UNSEEN:
            old_factor = self.scale[k] * self.values.saved_numbers[self.value[k]]
            new_factor = self.scale[k] * self.values.numbers[self.value[k]]
            effect, slope = old_factor * coefficients[own], slopes.slope(k)
            curvature = slopes.curvature
            slope_at_zero = slope + curvature * effect
        # ∫ exp(pull·β − precision·β²/2) dβ ∝ exp(pull² / (2·precision)) / √precision.
        old_precision = self.old_precision[j] + curvature * old_factor**2
        new_precision = self.new_precision[j] + curvature * new_factor**2
        old_pull, new_pull = old_factor * slope_at_zero, new_factor * slope_at_zero
        fit = new_pull**2 / new_precision - old_pull**2 / old_precision
        if not 0 < margin + (fit + math.log(old_precision / new_precision)) / 2 < math.inf:
            return False
        spread, self.old_precision[j] = 1 / math.sqrt(new_precision), self.new_precision[j]
        coefficients[own] = spread * (spread * new_pull + normal(random.stream))
        if k != UNSEEN:
            slopes.shift(k, new_factor * coefficients[own] - effect)
        return True
