"""Puts a system's moves in their order, with the operations that each is counted to cost.

The order is what keeps the sweep valid: draw ω; θ and β given ω; then the moves that have ω
integrated out, after which nothing uses that ω again.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.moves.boost import Boost
from pymc_polyagamma.core.moves.gibbs import Augment, Redraw
from pymc_polyagamma.core.moves.local import LocalLayout, LocalMove, LocalMoveGivenOmega
from pymc_polyagamma.core.moves.move import Move
from pymc_polyagamma.core.moves.scales import ScaleMove
from pymc_polyagamma.core.moves.shrinkage import ShrinkageMove, StretchMove
from pymc_polyagamma.core.record import NO_COEFFICIENT
from pymc_polyagamma.core.solvers.solver import Block
from pymc_polyagamma.core.systems.density import Conditional, Quadratic
from pymc_polyagamma.core.systems.layout import Shrinkage
from pymc_polyagamma.core.systems.values import LiveValues
from pymc_polyagamma.core.systems.workspace import Workspace

BoostOption = bool | Literal["auto"]

_CALL_COST = 150.0
_MOST_LOCAL_REPEATS = 6
_PROPOSAL_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)


def _draw_cost(block: Block) -> float:
    return 2 * block.solve_cost + 4 * len(block.members)


class Schedule:
    """Builds the moves of one workspace. `scales` has the positions that go with each block."""

    def __init__(self, workspace: Workspace, boost: BoostOption, scales: Sequence[Indices]) -> None:
        self.workspace, self.boost, self.scales = workspace, boost, scales
        self.layout = layout = workspace.layout
        self.given_omega = Quadratic(layout.rows.pattern, layout.effects)
        self.quadratic_cost = 1.5 * len(layout.rows.pattern.first)
        self.own_cost = _CALL_COST + 2 * layout.link_cost + layout.prior.cost
        self.exact_cost = self.own_cost + layout.rows.evaluate_cost
        values = layout.system.values
        self.values_cost = 1000.0 + 25.0 * values.size if values else 0.0

    def moves(self) -> list[Move]:
        local = map(self._local, self.layout.locals, self.layout.shrinkage)
        return [*self._given_omega(), *local, *self._without_omega(), *self._stretches()]

    def _locate_cost(self, block: Block) -> float:
        return self.own_cost + block.solve_cost + self.quadratic_cost

    def _given_omega(self) -> list[Move]:
        layout, density, likelihood = self.layout, self.workspace.density, self.given_omega
        moves: list[Move] = []
        for phase, blocks in layout.phases:
            cost = _CALL_COST + layout.link_cost + layout.rows.augment_cost
            moves.append(Augment(density, likelihood, phase, cost))
            for number, block in enumerate(blocks):
                has_scales = layout.can_hold_omega and len(self.scales[number]) > 0
                conditional = Conditional(density, likelihood, block, 2 if has_scales else 1)
                if has_scales:
                    moves.append(self._collapsed_move(conditional, block, self.scales[number]))
                cost = self.own_cost + block.factor_cost + _draw_cost(block)
                redraw = Redraw(conditional, bool(self.boost), not layout.rows.fixed_counts, cost)
                redraw.follows_augment = isinstance(moves[-1], Augment)
                moves.append(redraw)
        return moves

    def _collapsed_move(self, conditional: Conditional, block: Block, scales: Indices) -> Move:
        locating = self._locate_cost(block)
        each = locating + self.values_cost + block.factor_cost
        # Past a few proposals, the scales are as good as independent given this ω.
        repeats = int(np.clip(self.layout.rows.augment_cost / each, 1, 1 + 2 * len(scales)))
        options = (0, repeats) if self.boost else (max(repeats, 1 + len(scales)),)
        return ScaleMove(conditional, self._live(), scales, False, (locating, each), options)

    def _affordable(self, each: float) -> int:
        """Return how many cheap moves take as long as a sweep that factorises a few times."""
        sweep = self.layout.rows.augment_cost + 3 * self.layout.reference_blocks[0].factor_cost
        return int(np.clip(sweep / each, 2, _MOST_LOCAL_REPEATS))

    def _local(self, scales: LocalLayout, shrinkage: Shrinkage | None) -> Move:
        each = self.values_cost + (shrinkage[1].cost if shrinkage else 2 * self.own_cost)
        each += 0 if scales.holds_effects else 2 * self.quadratic_cost
        arguments = (self.workspace.density, self._live(), scales, self._affordable(each), each)
        if shrinkage:
            pairs, slopes = shrinkage
            return ShrinkageMove(*arguments, pairs, slopes.bind(self.given_omega))
        if scales.holds_effects:
            return LocalMove(*arguments)
        return LocalMoveGivenOmega(*arguments, self.given_omega)

    def _without_omega(self) -> list[Move]:
        layout, moves = self.layout, list[Move]()
        has_theta = layout.system.values is not None
        parts = zip(self.workspace.blocks, layout.reference_blocks, self.scales, strict=True)
        for conditional, block, scales in parts:
            locating = self._locate_cost(block)
            if self.boost:
                step = self.exact_cost + _draw_cost(block)
                costs = (locating + has_theta * block.factor_cost, step)
                may_lengthen = len(layout.reference_blocks) == 1 and not has_theta
                moves.append(Boost(conditional, costs, self.boost == "auto", may_lengthen))
            if len(scales) and (self.boost or not layout.can_hold_omega):
                start = locating + self.exact_cost
                each = start + self.values_cost + block.factor_cost + block.solve_cost
                options = _PROPOSAL_COUNTS if layout.can_hold_omega else _PROPOSAL_COUNTS[1:]
                moves.append(
                    ScaleMove(conditional, self._live(), scales, True, (start, each), options)
                )
        return moves

    def _stretches(self) -> list[Move]:
        scales, each = self.layout.system.scales, self.exact_cost + self.values_cost
        if not (self.boost and len(scales)):
            return []
        costs, density = (self.exact_cost, each), self.workspace.density
        repeats = self._affordable(each)
        return [
            StretchMove(density, self._live(), scales, pairs, costs, (0, repeats, 2 * repeats))
            for pairs, _ in filter(None, self.layout.shrinkage)
        ]

    def _live(self) -> LiveValues:
        assert isinstance(self.workspace.values, LiveValues), "a system with scales has values"
        return self.workspace.values


def share_scales(workspace: Workspace) -> list[Indices]:
    """Give each scale to the blocks that it shapes, found by nudging it. Any choice is valid."""
    layout, values, state = workspace.layout, workspace.values, workspace.state
    scales, effects, blocks = layout.system.scales, layout.system.effects, layout.reference_blocks
    if len(blocks) == 1:
        return [scales]
    memberships = np.bincount(np.concatenate([block.members for block in blocks]))
    prior, before = layout.prior.couplings, values.numbers.copy()
    shapes = np.zeros((len(blocks), len(scales)), dtype=bool)
    for k, position in enumerate(scales):
        kept = state[position]
        state[position] += 0.01
        values.refresh()
        changed = values.numbers != before
        state[position] = kept
        reached = (
            np.isin(effects.effect, prior.first[changed[prior.source]]) | changed[effects.value]
        )
        is_shaped = np.zeros(layout.system.size, dtype=bool)
        is_shaped[effects.coefficient[reached & (effects.coefficient != NO_COEFFICIENT)]] = True
        shapes[:, k] = [np.any((is_shaped & (memberships == 1))[block.members]) for block in blocks]
    values.refresh()
    shapes[0] |= ~shapes.any(axis=0)
    return [scales[own] for own in shapes]
