"""Moves the scales of a heavy-tailed prior given the coefficients, with τ integrated out.

Given the hidden precisions τ, such a scale can hardly change, whatever the coefficients do.
"""

import math

from pymc_polyagamma.core.compiled.struct import method
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.moves.move import Noise
from pymc_polyagamma.core.moves.reweigh import Reweigh
from pymc_polyagamma.core.moves.shaping.scales import Proposal, ProposalMove
from pymc_polyagamma.core.systems.values import LiveValues

_PROPOSAL_COUNTS = (4, 8)


class HeavyScaleMove(ProposalMove):
    """Plain Metropolis, which `reweigh` must follow."""

    reweigh: Reweigh

    def __init__(
        self, values: LiveValues, proposal: Proposal, reweigh: Reweigh, cost: float
    ) -> None:
        super().__init__(values, proposal, (cost, cost), _PROPOSAL_COUNTS)
        self.reweigh = reweigh

    @method
    def run(self, noise: Noise) -> None:
        level = self._score()
        for _ in range(self.repeats):
            self.values.save()
            correction = self.proposal.propose(noise)
            proposed = self._score() if self.values.refresh() else math.nan
            if self._accepts(proposed - level + correction, noise):
                level = proposed
            else:
                self.values.restore()

    @method
    def _score(self) -> float:
        level = self.reweigh.density.exact(VALUE) + self.values.log_density()
        return level + self.reweigh.integrate_out()
