"""Coefficients that move one at a time, with a local scale or alone, and the slopes along them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.jit import reduction
from pymc_polyagamma.core.compiled.loops import add_products, clear, copy
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.geometry.local import LocalElements, LocalLayout
from pymc_polyagamma.core.record import NO_COEFFICIENT, NO_OWNER, Effects
from pymc_polyagamma.core.rows.columns import Columns
from pymc_polyagamma.core.rows.tiling import Pattern
from pymc_polyagamma.core.solvers.assembly import Loadings, TermAssembly, diagonal_of, expand_terms
from pymc_polyagamma.core.systems.density import Density, Quadratic
from pymc_polyagamma.core.systems.effects import LiftedEffectMap
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.prior import PriorLayout
from pymc_polyagamma.core.variates.stream import Random, normal

UNSEEN = -1


class Pairs(NamedTuple):
    """Element j and its `coefficient[j]`, whose prior has the precision `prior`.

    With k = `seen_as[j]`, the coefficient reaches the rows only as ``scale[k]·values[value[k]]``
    times itself, in `effect[k]`. One whose column is all zeros is `UNSEEN`.
    """

    coefficient: Slots
    prior: TermAssembly
    seen_as: Indices
    effect: Indices
    value: Slots
    scale: Vector


def _links(first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(first)), (first, second)), shape)


def pair_up(
    local: LocalLayout, effects: Effects, in_rows: np.ndarray, prior: PriorLayout
) -> Pairs | None:
    """Find each element's coefficient, if it shapes just one, with a prior of its own about 0."""
    count, constant = len(local.indices), int(effects.coefficient.max()) + 1
    factor = np.where(effects.coefficient == NO_COEFFICIENT, constant, effects.coefficient)
    in_prior = abs(prior.matrix) @ _links(effects.effect, factor, (effects.size, constant + 1))
    rows = np.flatnonzero(local.row_owner != NO_OWNER)
    entry_owner = local.value_owner[effects.value]
    entries = np.flatnonzero(entry_owner != NO_OWNER)
    shapes = _links(local.row_owner[rows], rows, (count, len(prior.offset))) @ in_prior
    shapes += _links(entry_owner[entries], factor[entries], shapes.shape)
    coefficient = shapes.indices.astype(np.int64)
    if np.any(np.diff(shapes.indptr) != 1) or constant in coefficient:
        return None

    # About any mean but zero, the terms of a tiny scale would be huge, and cancel.
    rows = np.union1d(rows, in_prior[:, coefficient].nonzero()[0])
    if prior.offset[rows].any() or np.any(np.diff(in_prior.indptr)[rows] > 1):
        return None
    loadings = Loadings(effects, coefficient)
    seen = np.flatnonzero(in_rows[loadings.effect])
    if not all(map(_are_distinct, (coefficient, loadings.place[seen], loadings.effect[seen]))):
        return None
    seen_as = np.full(count, UNSEEN)
    seen_as[loadings.place[seen]] = np.arange(len(seen))
    terms = expand_terms(prior.couplings, loadings)
    precision = TermAssembly(terms, terms.row, from_gram=False)
    entry = loadings.effect[seen], slots(loadings.value[seen]), loadings.scale[seen].astype(float)
    return Pairs(slots(coefficient), precision, seen_as, *entry)


def own_precisions(effects: Effects, prior: PriorLayout, size: int) -> tuple[Slots, TermAssembly]:
    """Return the coefficients that have a prior, and the squares on its precision's diagonal."""
    couplings = prior.couplings
    squares = couplings.select((couplings.first == couplings.second) & (couplings.factor > 0))
    terms = expand_terms(squares, Loadings(effects, np.arange(size)))
    coefficient = np.unique(terms.row[terms.row == terms.column])
    return slots(coefficient), diagonal_of(terms, coefficient)


def _are_distinct(numbers: np.ndarray) -> bool:
    return len(np.unique(numbers)) == len(numbers)


class SingleColumns(NamedTuple):
    """The `pairs` leave out the `intercept`, which may be `NO_COEFFICIENT`."""

    pairs: Pairs
    intercept: int
    intercept_prior: TermAssembly
    moved: Indices  # All of them, in the state.


def find_singles(layout: SystemLayout, phase: int, shrunk: Sequence[Pairs]) -> SingleColumns:
    """Find those with one column in this phase's rows, or none, and that no prior ties together."""
    columns, system, couplings = layout.columns, layout.system, layout.prior.couplings
    assert columns
    in_phase = np.ones(columns.height)
    for other, logits in enumerate(layout.rows.class_effects):
        in_phase[logits - system.effects.size] = other == phase
    loadings = Loadings(system.effects, np.arange(system.size))
    seen = np.flatnonzero(layout.seen_effects()[loadings.effect])
    counts = np.bincount(loadings.place[seen], minlength=system.size)
    is_single = counts <= 1
    is_long = loadings.touches_long(couplings)  # Their terms would be quadratic.
    elsewhere = columns.effects[columns.squares(1 - in_phase) > 0]
    barred = np.r_[elsewhere, couplings.first[is_long], couplings.second[is_long]]
    is_single[loadings.place[np.isin(loadings.effect, barred)]] = False
    terms = expand_terms(couplings.select(~is_long), loadings)
    ties = np.array([terms.row, terms.column])[:, terms.row != terms.column]
    is_single[ties[counts[ties] == 0]] = False  # Such as the mean of some group effects.
    is_single[ties[:, is_single[ties].all(axis=0)]] = False
    seen = seen[is_single[loadings.place[seen]]]

    is_plain = (loadings.value[seen] == 0) & (loadings.scale[seen] == 1)
    for pairs in shrunk:
        is_plain &= ~np.isin(loadings.place[seen], pairs.coefficient)
    first = seen[is_plain & np.isin(loadings.effect[seen], columns.intercepts(in_phase))][:1]
    intercept = int(loadings.place[first].max(initial=NO_COEFFICIENT))
    own = np.setdiff1d(seen, first)
    members = np.append(loadings.place[own], np.flatnonzero(is_single & (counts == 0)))
    seen_as = np.where(counts[members], np.arange(len(members)), UNSEEN)
    entry = loadings.effect[own], slots(loadings.value[own]), loadings.scale[own].astype(float)
    pairs = Pairs(slots(members), diagonal_of(terms, members), seen_as, *entry)
    moved = system.coefficients.start + np.flatnonzero(is_single)
    return SingleColumns(pairs, intercept, diagonal_of(terms, loadings.place[first]), moved)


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
