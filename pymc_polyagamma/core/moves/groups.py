"""Proposes all the effects of a grouping factor at once, and decides on each by itself.

They are independent given the rest, so one pass serves them all, with ω integrated out. A group
whose outcomes are all alike has a long tail, which ω and the reference both hide. These proposals
have longer tails still: they are Student's t with 2 degrees of freedom, about the tuning draws.
"""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pymc_polyagamma.core.arrays import Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import clear
from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.families.base import TERMS, VALUE
from pymc_polyagamma.core.moves.move import Move, Noise
from pymc_polyagamma.core.moves.observer import Window
from pymc_polyagamma.core.moves.reweigh import Reweigh
from pymc_polyagamma.core.record import NO_COEFFICIENT, Affine
from pymc_polyagamma.core.systems.density import Density
from pymc_polyagamma.core.systems.layout import SystemLayout

_FEWEST_GROUPS = 5
_MOST_ROWS_EACH = 64  # On average. Larger groups are as good as Gaussian.
_MOST_TRIED = 16
_NARROWING = 0.8  # Of the proposal's scale, as the t is wider than a normal.


class Groups(NamedTuple):
    """Some coefficients, and the `effects` and Gaussian `rows` that each of them owns."""

    members: Slots
    effects: Slots
    effect_owner: Slots
    rows: Slots
    row_owner: Slots


def find_groups(layout: SystemLayout) -> Iterator[Groups]:
    """Yield each variable of which no row, of any kind, sees two elements.

    A likelihood's row must see it through one entry of 1, in its first predictor.
    """
    system, entries, width = layout.system, layout.system.effects, layout.effects
    firsts = [rows.predictors[0] for rows in system.likelihoods]
    if layout.lifted or all(x.sparse is None for x in firsts):
        return
    design = vstack([Affine(x.offset, (), x.sparse).to_sparse(width) for x in firsts], "csc")
    is_barred = np.zeros(width, dtype=bool)
    is_barred[np.repeat(np.arange(width), np.diff(design.indptr))[design.data != 1]] = True
    for rows in system.likelihoods:
        for columns in (
            Affine(rows.predictors[0].offset, rows.predictors[0].dense),
            *rows.predictors[1:],
        ):
            is_barred[columns.columns()] = True
    is_linear = entries.coefficient != NO_COEFFICIENT
    where = entries.effect[is_linear], entries.coefficient[is_linear]
    loads = csr_array((np.ones(is_linear.sum()), where), (width, system.size))
    names, sizes = np.unique(layout.groups, return_counts=True)
    for name in names[sizes >= _FEWEST_GROUPS][:_MOST_TRIED]:
        members = np.flatnonzero(layout.groups == name)
        own = loads[:, members]
        effects = own.nonzero()[0]
        if is_barred[effects].any():
            continue
        seen, rows = design[:, effects].indices, csr_array(abs(layout.prior.matrix) @ own)
        is_apart = np.bincount(seen, minlength=1).max() == 1 >= np.diff(rows.indptr).max(initial=0)
        if is_apart and len(seen) <= _MOST_ROWS_EACH * len(members):
            yield Groups(*map(slots, (members, *own.nonzero(), *rows.nonzero())))


class GroupMove(Move):
    """Any hidden precisions are integrated out too, so their `reweighs` must follow it."""

    density: Density
    reweighs: tuple[Reweigh, ...]
    members: Slots
    effects: Slots
    effect_owner: Slots
    rows: Slots
    row_owner: Slots
    centre: Vector
    spread: Vector
    old: Vector
    old_levels: Vector
    levels: Vector

    tuned: ClassVar[tuple[str, ...]] = (*Move.tuned, "centre", "spread")

    def __init__(
        self, density: Density, groups: Groups, cost: float, reweighs: Sequence[Reweigh]
    ) -> None:
        super().__init__(density.first + groups.members.astype(np.int64))
        self.density, self._cost, self.reweighs = density, cost, tuple(reweighs)
        # Tuning would seldom see a heavy tail, and so must not drop the move.
        self.is_needed = any(np.isin(groups.rows, each.rows).any() for each in reweighs)
        self.members, self.effects, self.effect_owner, self.rows, self.row_owner = groups
        self.centre, self.old, self.old_levels, self.levels = np.zeros((4, len(self.members)))
        self.spread = np.ones(len(self.members))

    def cost(self, repeats: int) -> float:
        return repeats and (1 + repeats) * self._cost + 15 * repeats * len(self.members)

    def choices(self) -> tuple[float, ...]:
        return (1, 2) if self.is_needed else (0, 1, 2, 3)

    def learn(self, window: Window, correlation: float) -> bool:
        self.centre[:], spread = window.mean[self.moved], _NARROWING * window.sd[self.moved]
        self.spread[:] = np.where(spread > 0, spread, self.spread)
        return False

    @method
    def run(self, noise: Noise) -> None:
        coefficients, members, old = self.density.coefficients, self.members, self.old
        centre, spread, levels, old_levels = self.centre, self.spread, self.levels, self.old_levels
        self._share_out(old_levels)
        for _ in range(self.repeats):
            for j in range(len(members)):
                old[j], u = coefficients[members[j]], noise.uniform()
                # The inverse of the distribution function (Jones, 2002).
                t = (2 * u - 1) / math.sqrt(2 * u * (1 - u))
                coefficients[members[j]] = centre[j] + spread[j] * t
            self._share_out(levels)
            for j in range(len(members)):
                before, after = old[j] - centre[j], coefficients[members[j]] - centre[j]
                base = 2 * spread[j] * spread[j]
                rarer = (base + after * after) / (base + before * before)
                ratio = math.exp(levels[j] - old_levels[j]) * rarer * math.sqrt(rarer)
                if noise.uniform() < ratio:
                    old_levels[j] = levels[j]
                else:
                    coefficients[members[j]] = old[j]

    @method
    def _share_out(self, levels: Vector) -> None:
        """Set each member's share of the log density."""
        density, sums = self.density, self.density.effect_gradient
        density.update_effects()
        clear(sums)
        density.rows.evaluate(density.effects, VALUE | TERMS, sums)
        density.prior.log_density(density.effects, density.values.numbers)
        for reweigh in self.reweighs:
            reweigh.integrate_out()
        clear(levels)
        effects, owner = self.effects, self.effect_owner
        for k in range(len(effects)):
            levels[owner[k]] += sums[effects[k]]
        rows, owner, terms = self.rows, self.row_owner, density.prior.terms
        for k in range(len(rows)):
            levels[owner[k]] += terms[rows[k]]
