"""Vectors whose elements are independent given the rest, so one evaluation serves a test of each.

They are `LocalScales`, and group effects. A group whose outcomes are all alike has a long tail,
which ω and the reference both hide.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.compiled import loops, runs
from pymc_polyagamma.core.families.base import TERMS, VALUE
from pymc_polyagamma.core.geometry.coordinates import Elements
from pymc_polyagamma.core.record import NO_COEFFICIENT, NO_OWNER, Affine, Effects, LocalScales
from pymc_polyagamma.core.systems.density import Density
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.prior import PriorLayout
from pymc_polyagamma.core.systems.values import LiveValues

_FEWEST_GROUPS = 5
_MOST_ROWS_EACH = 64  # On average. Larger groups are as good as Gaussian.
_MOST_TRIED = 16


class LocalLayout:
    """Which coefficients, Gaussian rows and values each element owns."""

    def __init__(
        self, scales: LocalScales, effects: Effects, in_rows: np.ndarray, prior: PriorLayout
    ) -> None:
        self.indices, self.value_owner = scales.indices, scales.owner.astype(np.int64)
        owner = self.value_owner[effects.value]
        self.is_binary = scales.is_binary
        rescaled = (owner != NO_OWNER) & in_rows[effects.effect]
        self.coefficient, first = np.unique(effects.coefficient[rescaled], return_index=True)
        self.scaled_by = effects.value[rescaled][first]

        # The extra last element is for NO_COEFFICIENT.
        coefficient_owner = np.full(effects.coefficient.max() - NO_COEFFICIENT + 1, NO_OWNER)
        coefficient_owner[self.coefficient] = self.value_owner[self.scaled_by]
        effect_owner = np.full(effects.size, NO_OWNER)
        owner = np.maximum(owner, coefficient_owner[effects.coefficient])
        np.maximum.at(effect_owner, effects.effect, owner)
        self.effect_owner = effect_owner
        self.row_owner, entries = self.value_owner[prior.weight_value], prior.matrix.tocoo()
        np.maximum.at(self.row_owner, entries.row, effect_owner[entries.col])


class LocalElements(Elements):
    """What the two ways of moving local scales share: each element owns some of the values."""

    values: LiveValues
    value_owner: Indices

    def __init__(self, density: Density, layout: LocalLayout) -> None:
        self.density, self.values = density, density.values
        self.indices, self.value_owner = slots(layout.indices), layout.value_owner

    def set_log_terms(self, terms: Vector) -> None:
        log_terms = self.values.log_terms
        owner = self.value_owner[len(self.values.function.outputs) - len(log_terms) :]
        loops.clear(terms)
        for k in range(len(log_terms)):
            if owner[k] != NO_OWNER:
                terms[owner[k]] += log_terms[k]

    def settle(self, accepted: Vector) -> None:
        values, owner = self.values, self.value_owner
        numbers, saved = values.numbers, values.saved_numbers
        for k in range(len(owner)):
            if owner[k] != NO_OWNER and not accepted[owner[k]]:
                numbers[k] = saved[k]
        values.read_state()
        values.renumber()
        self.settle_coefficients(accepted)

    def settle_coefficients(self, accepted: Vector) -> None:
        pass


class HoldEffects(LocalElements):
    """The effects stay as they are. In a non-centred spelling, holding λ·z means rescaling z.

    This is the centred half of Yu and Meng's (2011) interweaving.
    """

    row_owner: Indices
    coefficient: Slots
    scaled_by: Slots

    def __init__(self, density: Density, layout: LocalLayout) -> None:
        super().__init__(density, layout)
        self.row_owner = layout.row_owner
        self.coefficient, self.scaled_by = slots(layout.coefficient), slots(layout.scaled_by)

    def evaluate(self, terms: Vector) -> None:
        density, old, new = self.density, self.values.saved_numbers, self.values.numbers
        self.set_log_terms(terms)
        for k in range(len(self.coefficient)):
            value = self.scaled_by[k]
            if old[value] != new[value]:  # Both may be zero.
                density.coefficients[self.coefficient[k]] *= old[value] / new[value]
            terms[self.value_owner[value]] -= math.log(abs(new[value]))
        density.update_effects()
        density.prior.log_density(density.effects, new)
        for row in range(len(self.row_owner)):
            if self.row_owner[row] != NO_OWNER:
                terms[self.row_owner[row]] += density.prior.terms[row]

    def settle_coefficients(self, accepted: Vector) -> None:
        density = self.density
        for k in range(len(self.coefficient)):
            if not accepted[self.value_owner[self.scaled_by[k]]]:
                index = density.first + np.int64(self.coefficient[k])
                density.state[index] = density.saved_state[index]


class Groups(NamedTuple):
    """Some coefficients. A column of `effects`, or of Gaussian `rows`, marks those of one."""

    members: slice
    effects: runs.Runs
    rows: runs.Runs


def find_groups(layout: SystemLayout) -> Iterator[Groups]:
    """Yield each variable of which no row, of any kind, sees two elements.

    A likelihood's row must see it through one entry of 1, in its first predictor.
    """
    system, entries, width = layout.system, layout.system.effects, layout.effects
    likelihoods = [rows for rows in system.likelihoods if rows.predictors]  # Others see θ alone.
    firsts = [rows.predictors[0] for rows in likelihoods]
    if layout.columns or all(x.sparse is None for x in firsts):
        return
    design = vstack([Affine(x.offset, (), x.sparse).to_sparse(width) for x in firsts], "csc")
    is_barred = np.zeros(width, dtype=bool)
    is_barred[np.repeat(np.arange(width), np.diff(design.indptr))[design.data != 1]] = True
    for rows in likelihoods:
        first, *others = rows.predictors
        for columns in (Affine(first.offset, first.dense), *others):
            is_barred[columns.columns()] = True
    is_linear = entries.coefficient != NO_COEFFICIENT
    where = entries.effect[is_linear], entries.coefficient[is_linear]
    loads = csr_array((np.ones(is_linear.sum()), where), (width, system.size))
    names, sizes = np.unique(layout.groups, return_counts=True)
    for name in names[sizes >= _FEWEST_GROUPS][:_MOST_TRIED]:
        members = np.flatnonzero(layout.groups == name)
        own = loads[:, members]
        effects = own.nonzero()[0]
        if is_barred[effects].any() or np.ptp(members) >= len(members):
            continue
        seen, rows = design[:, effects].indices, csr_array(abs(layout.prior.matrix) @ own)
        is_apart = np.bincount(seen, minlength=1).max() == 1 >= np.diff(rows.indptr).max(initial=0)
        if is_apart and len(seen) <= _MOST_ROWS_EACH * len(members):
            yield Groups(slice(members[0], members[-1] + 1), _marks(own), _marks(rows))


def _marks(matrix: csr_array) -> runs.Runs:
    row, column = matrix.nonzero()
    return runs.Runs(row, column, 0 * row, np.ones(len(row)))


class GroupElements(Elements):
    """The effects of one grouping factor, with ω and any hidden precisions integrated out."""

    effects: runs.Runs
    rows: runs.Runs

    def __init__(self, density: Density, groups: Groups) -> None:
        self.density, self.indices = density, slots(density.first + np.r_[groups.members])
        self.effects, self.rows = groups.effects, groups.rows

    def evaluate(self, terms: Vector) -> None:
        density, sums = self.density, self.density.effect_gradient
        density.update_effects()
        loops.clear(sums)
        density.rows.evaluate(density.effects, VALUE | TERMS, sums)
        density.prior.log_density(density.effects, density.values.numbers)
        density.prior.integrate_precisions()
        loops.clear(terms)
        self.effects.add_product(sums, density.values.numbers, terms, True)
        self.rows.add_product(density.prior.terms, density.values.numbers, terms, True)
