"""Lets two similar columns exchange their coefficients and local scales.

Under a shrinkage prior either column may explain the data, but seldom both or neither, so moves on
one at a time rarely get from one to the other. Many exchanges are tried on the logits alone, as if
the prior treated all columns alike. The true density then decides on the lot.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import copy, dot
from pymc_polyagamma.core.families.base import VALUE
from pymc_polyagamma.core.geometry.pairing import UNSEEN, ColumnSlopes, Pairs
from pymc_polyagamma.core.kernels.kernel import Kernel, acceptance_probability
from pymc_polyagamma.core.record import NO_COEFFICIENT
from pymc_polyagamma.core.rows.columns import Columns
from pymc_polyagamma.core.systems.density import Density
from pymc_polyagamma.core.variates.stream import Random

_LEAST_CORRELATION = 0.5
_ROUNDING = 1e-12


class Exchange(Kernel):
    """Element j brings a scale, a coefficient and an effect, which end at `place[j]`, with a sign.

    It is picked by the size of that effect, which travels with it, so the choice is symmetric.
    Any `intercept` makes up for the columns' `means`, so that x can give way to 1 − x.
    """

    density: Density
    indices: Slots
    coefficient: Slots
    effect: Slots
    numbers: Slots
    columns: Columns
    sketches: Matrix
    intercept: int
    means: Vector
    offset: float  # The change in the intercept.
    place: Indices
    holder: Indices
    signs: Vector
    totals: Vector
    trial: Vector
    kept_logits: Vector

    def __init__(
        self, density: Density, indices: Indices, pairs: Pairs, slopes: ColumnSlopes
    ) -> None:
        super().__init__()
        is_seen, count = pairs.seen_as != UNSEEN, len(pairs.effect)
        self.density = density
        self.indices, self.coefficient = slots(indices[is_seen]), pairs.coefficient[is_seen]
        self.effect = slots(pairs.effect[pairs.seen_as[is_seen]])
        self.numbers, self.columns = slopes.numbers[pairs.seen_as[is_seen]], slopes.columns
        self.sketches, self.intercept = self.columns.sketches, slopes.intercept
        rows = self.columns.height
        self.means = self.columns.sums(np.full(rows, (self.intercept != NO_COEFFICIENT) / rows))
        self.place, self.holder = np.zeros((2, count), np.int64)
        self.signs, self.totals = np.zeros((2, count))
        self.trial = np.zeros(len(density.effects))
        self.kept_logits = aligned_zeros(rows)

    def move(self, random: Random) -> None:
        density, trial, totals = self.density, self.trial, self.totals
        rest = density.posterior(VALUE)
        copy(density.effects, trial)
        fit, total = density.rows.evaluate(trial, VALUE, density.effect_gradient), 0.0
        rest, self.offset = rest - fit, 0.0
        for j in range(len(totals)):
            total += trial[self.effect[j]] * trial[self.effect[j]]
            totals[j], self.place[j], self.holder[j], self.signs[j] = total, j, j, 1.0
        for _ in range(len(totals)):
            j = self.place[np.searchsorted(totals[:-1], total * random.uniform())]
            fit = self._try(j, int(random.uniform() * len(totals)), fit, random)
        density.save()
        self.acceptance[0] = acceptance_probability(self._settle() - fit - rest)
        if random.uniform() >= self.acceptance[0]:
            density.restore()

    def _try(self, j: int, k: int, fit: float, random: Random) -> float:
        """Test an exchange between two places, and return the log likelihood after it."""
        one, other, sketches = self.numbers[j], self.numbers[k], self.sketches
        product = dot(sketches[one], sketches[other], sketches.shape[1])
        if j == k or abs(product) <= _LEAST_CORRELATION:
            return fit
        trial, sign = self.trial, 1.0 if product > 0 else -1.0
        logits = trial[len(trial) - len(self.kept_logits) :]
        first, second = trial[self.effect[j]], trial[self.effect[k]]
        copy(logits, self.kept_logits)
        gain = sign * second - first
        self.columns.add_column(one, gain, logits)
        self.columns.add_column(other, -sign * gain, logits)
        offset = gain * (sign * self.means[other] - self.means[one])
        for i in range(len(logits)):
            logits[i] += offset
        proposed = self.density.rows.evaluate(trial, VALUE, self.density.effect_gradient)
        if random.uniform() >= acceptance_probability(proposed - fit):
            copy(self.kept_logits, logits)
            return fit
        trial[self.effect[j]], trial[self.effect[k]] = sign * second, sign * first
        a, b = self.holder[j], self.holder[k]
        self.holder[j], self.holder[k], self.place[a], self.place[b] = b, a, k, j
        self.signs[a] *= sign
        self.signs[b] *= sign
        self.offset += offset
        return proposed

    def _settle(self) -> float:
        """Move the state, and return the log density, or NaN if the effects did not follow."""
        density, state, kept = self.density, self.density.state, self.density.saved_state
        new, old = density.coefficients, kept[density.first :]
        for j in range(len(self.place)):
            k = self.place[j]
            state[self.indices[k]] = kept[self.indices[j]]
            new[self.coefficient[k]] = self.signs[j] * old[self.coefficient[j]]
        new[self.intercept] += self.offset
        log_density = density.posterior(VALUE)
        for j in range(len(self.place)):
            expected = self.trial[self.effect[j]]
            if abs(density.effects[self.effect[j]] - expected) > _ROUNDING * abs(expected):
                return math.nan
        return log_density
