"""Everything about one system that is worked out once, and shared by all chains."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_polyagamma.core.arrays import Indices, aligned_zeros
from pymc_polyagamma.core.families.logit import LogitLayout
from pymc_polyagamma.core.families.softmax import SoftmaxLayout
from pymc_polyagamma.core.memory import require_memory
from pymc_polyagamma.core.moves.local import LocalLayout
from pymc_polyagamma.core.moves.pairs import Pairs, pair_up
from pymc_polyagamma.core.moves.slopes import Columns, Neighbours
from pymc_polyagamma.core.record import NO_COEFFICIENT, Affine, LogitRows, SoftmaxRows, System
from pymc_polyagamma.core.rows.base import RowLayout, StackedLayout
from pymc_polyagamma.core.rows.tiling import Pattern
from pymc_polyagamma.core.solvers.blocking import choose_blocks
from pymc_polyagamma.core.solvers.solver import Block
from pymc_polyagamma.core.solvers.terms import Couplings, Loadings, expand_terms
from pymc_polyagamma.core.solvers.wide import WideBlock
from pymc_polyagamma.core.systems.effects import LiftedLink, Link
from pymc_polyagamma.core.systems.prior import PriorLayout

Shrinkage = tuple[Pairs, Neighbours | Columns]

_WIDE_RATIO = 1.5  # With fewer columns than this for each row, a p × p factor is as quick.
_WIDE_COPIES = 10  # Of the design: two while it is laid out, and four for each of two chains.


class SystemLayout:
    """The rows, the prior and the blocks of a system.

    `phases` pairs each draw of ω with the blocks that follow it: one, or one for each class of a
    softmax. `reference_blocks` cover the coefficients for the moves that have ω integrated out.
    """

    def __init__(self, system: System, groups: Indices, rows: RowLayout | None = None) -> None:
        self.system, self.groups = system, groups
        self.effects = system.effects.size
        self.prior = PriorLayout(system.gaussian, self.effects)
        self.link, self.link_cost = Link(system.effects), 1.2 * len(system.effects.effect)
        self._lifted: tuple[Indices, np.ndarray, int] | None = None
        self.phases: list[tuple[int, Sequence[Block]]]
        self.reference_blocks: Sequence[Block]
        if rows is None and self._is_wide():
            self._lay_out_wide()
        else:
            self.rows = rows or lay_out_rows(system.likelihoods, self.effects)
            self._lay_out_blocks()
        # ω can be held while θ moves only if θ reaches the rows through the effects alone.
        self.can_hold_omega = self.rows.fixed_counts and not self.rows.class_effects
        in_rows = np.zeros(self.effects, dtype=bool)
        in_rows[self._lifted[0] if self._lifted else np.concatenate(self.rows.pattern)] = True
        self.locals = [
            LocalLayout(scales, system.effects, in_rows, self.prior)
            for scales in system.local_scales
        ]
        self.shrinkage = [self._lay_out_shrinkage(local, in_rows) for local in self.locals]

    def bind_link(self) -> Link:
        return LiftedLink(self.link, *self._lifted) if self._lifted else self.link

    def couplings(self, pattern: Pattern) -> list[Couplings]:
        size = len(pattern.first)
        first, second = (side.astype(np.int64) for side in pattern)
        return [
            Couplings(first, second, np.arange(size), np.ones(size), True),
            self.prior.couplings,
        ]

    def _lay_out_shrinkage(self, local: LocalLayout, in_rows: np.ndarray) -> Shrinkage | None:
        is_possible = self.can_hold_omega and local.holds_effects
        pairs = pair_up(local, self.system.effects, in_rows, self.prior) if is_possible else None
        if pairs is None:
            return None
        if not self._lifted:
            return pairs, Neighbours(pairs.effect, self.rows.pattern, self.effects)
        used, columns, _ = self._lifted
        return pairs, Columns(np.searchsorted(used, pairs.effect), columns, self._omega_slots())

    def _omega_slots(self) -> Indices:
        """Return where the Gram matrix of a wide design has each row's ω."""
        pattern = self.rows.pattern
        diagonal = np.flatnonzero(pattern.first == pattern.second)
        return diagonal[np.argsort(pattern.first[diagonal])]

    def _lay_out_blocks(self) -> None:
        effects, everything = self.system.effects, np.arange(self.system.size)
        couplings = self.couplings(self.rows.curvature_pattern)
        self.reference_blocks = choose_blocks(everything, self.groups, effects, couplings)
        if not self.rows.class_effects:
            self.phases = [(0, self.reference_blocks)]
            return
        class_of = np.full(self.system.size, -1)
        for number, reached in enumerate(self.rows.class_effects):
            entries = np.isin(effects.effect, reached) & (effects.coefficient != NO_COEFFICIENT)
            class_of[effects.coefficient[entries]] = number
        couplings, self.phases = self.couplings(self.rows.pattern), []
        for number in np.unique(class_of[class_of >= 0]).tolist() or [0]:
            members = everything[(class_of == number) | (class_of < 0)]
            self.phases.append((number, choose_blocks(members, self.groups, effects, couplings)))

    def _is_wide(self) -> bool:
        """Whether there are more columns than rows, filled in, under a diagonal prior."""
        system, logits = self.system, [rows.logit for rows in self._logit_rows()]
        rows = sum(map(len, logits))
        if not all(scales.holds_effects for scales in system.local_scales):
            return False  # Those need the likelihood in terms of their own effects.
        if len(logits) < len(system.likelihoods) or not 0 < _WIDE_RATIO * rows < system.size:
            return False
        filled = sum(int(np.count_nonzero(matrix)) for each in logits for _, matrix in each.dense)
        filled += sum(each.sparse.nnz for each in logits if each.sparse is not None)
        loadings = Loadings(system.effects, np.arange(system.size))
        if filled < rows * max(rows / 4, 16) or loadings.is_long.any():
            return False
        prior = expand_terms(self.prior.couplings, loadings)
        return bool(np.all(prior.row == prior.column)) and len(np.unique(prior.row)) == system.size

    def _logit_rows(self) -> list[LogitRows]:
        return [rows for rows in self.system.likelihoods if isinstance(rows, LogitRows)]

    def _lay_out_wide(self) -> None:
        """Make each row's logit an effect, so that the rows' Gram matrix is just ω."""
        system, first = self.system, self.effects
        logits = [rows.logit for rows in self._logit_rows()]
        count = sum(map(len, logits))
        purpose = f"A design of {count:,} rows and {system.size:,} columns"
        require_memory(8 * _WIDE_COPIES * count * system.size, purpose)
        design = sparse.csr_array(sparse.vstack([logit.to_sparse(first) for logit in logits]).T)
        used = np.flatnonzero(np.diff(design.indptr))
        columns = aligned_zeros(len(used), -(-count // 8) * 8)
        columns[:, :count] = design[used].toarray()
        self._lifted, self.link_cost = (used, columns, first), self.link_cost + 0.15 * columns.size

        likelihoods = []
        for rows, logit in zip(self._logit_rows(), logits, strict=True):
            own = sparse.eye_array(len(logit), first + count, k=self.effects, format="csr")
            likelihoods.append(dataclasses.replace(rows, logit=Affine(logit.offset, sparse=own)))
            self.effects += len(logit)
        self.rows = lay_out_rows(likelihoods, self.effects)
        omega_slots = self._omega_slots()
        loadings = Loadings(system.effects, np.arange(system.size))
        prior = expand_terms(self.prior.couplings, loadings)
        block = WideBlock(loadings, prior, used, columns, omega_slots, system.values is not None)
        self.reference_blocks = [block]
        self.phases = [(0, self.reference_blocks)]


def lay_out_rows(likelihoods: Sequence[LogitRows | SoftmaxRows], effects: int) -> RowLayout:
    parts: list[RowLayout] = [
        LogitLayout(rows, effects) if isinstance(rows, LogitRows) else SoftmaxLayout(rows, effects)
        for rows in likelihoods
    ]
    return parts[0] if len(parts) == 1 else StackedLayout(parts)
