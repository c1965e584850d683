"""The likelihood given ω along single effects, kept up to date as they move one at a time."""

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.jit import reduction
from pymc_polyagamma.core.compiled.loops import add_products
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.geometry.pairs import SingleColumns
from pymc_polyagamma.core.record import NO_COEFFICIENT
from pymc_polyagamma.core.rows.columns import Columns
from pymc_polyagamma.core.rows.tiling import Pattern
from pymc_polyagamma.core.solvers.assembly import TermAssembly
from pymc_polyagamma.core.systems.density import Density, Quadratic
from pymc_polyagamma.core.systems.effects import LiftedEffectMap


class Slopes(Struct):
    """Follows some distinct `effects`, which it numbers from zero.

    A move costs a row of the Gram matrix: each `slot` that ties the effect to an `other`.
    """

    likelihood: Quadratic
    gradient: Vector
    curvature: float  # Along the effect whose slope was last read.
    effects: Slots
    starts: Slots
    other: Slots
    slot: Slots

    def __init__(self, likelihood: Quadratic, effects: Indices) -> None:
        self.likelihood, self.gradient = likelihood, np.zeros(len(likelihood.anchor))
        number = np.full(len(self.gradient), -1)
        number[effects] = np.arange(len(effects))
        slot = np.flatnonzero((number[likelihood.first] >= 0) & (number[likelihood.second] >= 0))
        first, second = likelihood.first[slot], likelihood.second[slot]
        mirror = first != second
        own = number[np.append(first, second[mirror])]
        order = np.argsort(own, kind="stable")
        self.effects, self.cost = slots(effects), 1.5 * len(own)
        self.starts = slots(np.searchsorted(own[order], np.arange(len(effects) + 1)))
        self.other = slots(np.append(second, first[mirror])[order])
        self.slot = slots(np.append(slot, slot[mirror])[order])

    def start(self, effects: Vector) -> None:
        """Take the present ω and effects."""
        self.likelihood.evaluate(effects, self.gradient)

    def slope(self, j: int) -> float:
        """Return the slope along effect j, and set `curvature`."""
        self.curvature = 0.0
        for e in range(self.starts[j], self.starts[j + 1]):
            if self.other[e] == self.effects[j]:
                self.curvature += self.likelihood.gram[self.slot[e]]
        return self.gradient[self.effects[j]]

    def shift(self, j: int, distance: float) -> None:
        """Note that effect j, whose slope was the last to be read, has moved."""
        gram, gradient, other, slot = self.likelihood.gram, self.gradient, self.other, self.slot
        for e in range(self.starts[j], self.starts[j + 1]):
            gradient[other[e]] -= distance * gram[slot[e]]


@reduction
def _dense_sums(column: Vector, omega: Vector, residuals: Vector) -> tuple[float, float, float]:
    slope = weight = square = 0.0
    for i in range(len(column)):
        slope += column[i] * residuals[i]
        weight += column[i] * omega[i]
        square += column[i] * omega[i] * column[i]
    return slope, weight, square


class ColumnSlopes(Slopes):
    """A move costs a column's entries. `residuals` is the gradient over the logits.

    If there is an `intercept`, it follows each move so as to stay at the same distance from its
    conditional mean. That is a shear, which centres the columns and keeps them sparse. The
    residuals leave the shear out, and so does the `pull` on the intercept.
    """

    density: Density
    columns: Columns
    numbers: Slots
    omega_slots: Slots
    omega: Vector
    residuals: Vector
    intercept: int  # Among the coefficients, or `NO_COEFFICIENT`.
    prior: TermAssembly
    no_rows: Quadratic
    pull: float
    precision: Vector
    weight: float  # The sum of ω times the column that was last read.

    def __init__(
        self, likelihood: Quadratic, effects: Indices, density: Density, singles: SingleColumns
    ) -> None:
        self.likelihood, self.gradient = likelihood, np.zeros(len(likelihood.anchor))
        assert isinstance(density.effect_map, LiftedEffectMap)
        self.density, self.columns = density, density.effect_map.columns
        order = np.argsort(self.columns.effects)
        self.numbers = slots(order[np.searchsorted(self.columns.effects, effects, sorter=order)])
        self.omega_slots = Pattern(likelihood.first, likelihood.second).diagonal_slots()
        self.omega, self.residuals = aligned_zeros(2, self.columns.dense.shape[1])
        self.intercept, self.prior = singles.intercept, singles.intercept_prior
        self.no_rows = Quadratic(Pattern.join([]), len(density.effects) - self.columns.height)
        self.precision, self.cost = np.zeros(1), 3 * self.columns.product_cost

    def start(self, effects: Vector) -> None:
        """Also leave the prior's gradient in the density."""
        omega, residuals, density = self.omega, self.residuals, self.density
        self.likelihood.evaluate(effects, self.gradient)
        density.approximate(self.no_rows)
        pull, precision = density.gradient[self.intercept], 0.0
        slopes, gram = self.gradient[len(self.no_rows.anchor) :], self.likelihood.gram
        for i in range(len(slopes)):
            omega[i], residuals[i] = gram[self.omega_slots[i]], slopes[i]
            pull, precision = pull + residuals[i], precision + omega[i]
        self.pull, self.precision[0] = pull, precision
        self.prior.add(omega, density.values.numbers, self.precision)

    def slope(self, j: int) -> float:
        columns, omega, residuals = self.columns, self.omega, self.residuals
        k = np.int64(self.numbers[j]) - len(columns.dense)
        if k < 0:
            slope, weight, square = _dense_sums(columns.dense[self.numbers[j]], omega, residuals)
        else:
            slope = weight = square = 0.0
            rows, values = columns.rows, columns.values
            for e in range(columns.starts[k], columns.starts[k + 1]):
                weighted = values[e] * omega[rows[e]]
                slope += values[e] * residuals[rows[e]]
                weight, square = weight + weighted, square + weighted * values[e]
        self.weight = 0.0 if self.intercept == NO_COEFFICIENT else weight
        share = self.weight / self.precision[0] if self.weight else 0.0
        self.curvature = max(square - share * weight, 0.0)
        return slope - share * self.pull

    def shift(self, j: int, distance: float) -> None:
        columns, omega, residuals = self.columns, self.omega, self.residuals
        k = np.int64(self.numbers[j]) - len(columns.dense)
        if k < 0:
            add_products(-distance, omega, columns.dense[self.numbers[j]], residuals)
        else:
            rows, values = columns.rows, columns.values
            for e in range(columns.starts[k], columns.starts[k + 1]):
                residuals[rows[e]] -= distance * values[e] * omega[rows[e]]
        if self.weight:
            self.pull -= distance * self.weight
            self.density.coefficients[self.intercept] -= distance * self.weight / self.precision[0]
