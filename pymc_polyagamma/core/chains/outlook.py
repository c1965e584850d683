"""Chooses how often to do each move, for the most effective draws for each operation.

Each element of the state is taken to be an AR(1) chain, whose log correlations add over the moves.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.moves.gibbs import OVER_RELAXATION
from pymc_polyagamma.core.moves.move import Move

MOST_SWEEPS = 16
# Rather than store draws that are worth less than this, thin them.
_LEAST_EFFICIENCY = 0.2
_SATURATION = 0.3  # Further repeats of a move gain less than the first, by this power.
# Beyond this, the tails limit a chain, and a squared jump says little of them.
_MOST_EFFICIENCY = 0.85
_WORTH_CHANGING = 1.05
# One lag of a short window flatters a slow chain, so a move is dropped only for a clear gain.
_WORTH_DROPPING = 1.2


class Outlook:
    """`reach` marks the elements of each move, and `correlations` are theirs across it now."""

    def __init__(
        self,
        moves: Sequence[Move],
        reach: np.ndarray,
        correlations: np.ndarray,
        overhead: float,
        may_thin: bool,
    ) -> None:
        self.moves, self.overhead, self.may_thin = moves, overhead, may_thin
        # A negative correlation helps a mean, but a tail feels its square.
        correlations = np.maximum(correlations, OVER_RELAXATION)  # Anything lower is noise.
        memory = np.clip(np.maximum(correlations, 0.3 * correlations**2), 0.03, 1.0)
        self.logs = np.log(memory) / np.array([[move.frequency] for move in moves])
        self.reach = reach.astype(float)
        self.options = [{n: _option(x, n) for n in (x.frequency, *x.choices())} for x in moves]
        self.is_free = any(move.needs_settling for move in moves)

    def best(self, periods: Sequence[int]) -> tuple[Sequence[float], int, int]:
        """Return the moves' frequencies, one of the periods for ω, and the sweeps in a draw."""
        found = [(*self._climb(period, k > 0), period) for k, period in enumerate(periods)]
        # A free trajectory is safe in the tails. Otherwise a rare ω counts as a dropped move.
        handicap = 1.0 if self.is_free else _WORTH_DROPPING
        _, frequencies, sweeps, period = max(
            found, key=lambda x: x[0] / (1.0 if x[3] == periods[0] else handicap)
        )
        return frequencies, period, sweeps

    def _climb(self, period: int, spares_omega: bool) -> tuple[float, Sequence[float], int]:
        """Change one move at a time. If it `spares_omega`, the others must reach everything."""
        counted = [not (spares_omega and move.uses_omega) for move in self.moves]
        frequencies = tuple(move.frequency for move in self.moves)

        def reaches_all(trial: Sequence[float]) -> bool:
            return bool((np.multiply(counted, trial) @ self.reach).all())

        if not reaches_all(frequencies):
            return -1.0, frequencies, 1
        (best, sweeps), tried = self._rate(frequencies, period), {frequencies}
        for k in [*reversed(range(len(self.moves)))] * 2:
            for choice in self.moves[k].choices():
                trial = (*frequencies[:k], choice, *frequencies[k + 1 :])
                if trial not in tried and (choice or reaches_all(trial)):
                    tried.add(trial)
                    rate, own_sweeps = self._rate(trial, period)
                    if rate > best * (_WORTH_CHANGING if choice else _WORTH_DROPPING):
                        best, sweeps, frequencies = rate, own_sweeps, trial
        return best, frequencies, sweeps

    def _rate(self, frequencies: Sequence[float], period: int) -> tuple[float, int]:
        """Return the slowest element's effective draws for each operation, and the best sweeps."""
        cost, weights = 0.0, []
        for move, options, frequency in zip(self.moves, self.options, frequencies, strict=True):
            share = 1 / period if move.uses_omega else 1.0
            cost += share * options[frequency][0]
            weights.append(share * options[frequency][1])
        slowest = -float(np.dot(weights, self.logs).max())
        # A free trajectory's slow spells come and go, and one window misjudges them.
        least = _LEAST_EFFICIENCY / (4 if self.is_free else 1)
        best = (0.0, 1)
        for sweeps in range(1, MOST_SWEEPS + 1 if self.may_thin else 2):
            efficiency = math.tanh(sweeps * slowest / 2)  # (1 − ρ)/(1 + ρ) of an AR(1) chain.
            rate = min(efficiency, _MOST_EFFICIENCY) / (self.overhead + sweeps * cost)
            if rate < best[0] and math.tanh((sweeps - 1) * slowest / 2) >= least:
                break
            best = (max(rate, best[0]), sweeps)
        return best


def _option(move: Move, frequency: float) -> tuple[float, float]:
    """Return a frequency's cost, and its weight on the move's log correlations."""
    cost = move.cost(math.ceil(frequency)) * min(frequency, 1.0)
    return cost, frequency / max(1.0, frequency / move.frequency) ** _SATURATION
