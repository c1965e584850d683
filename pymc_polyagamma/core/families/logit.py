"""Successes in trials under a logit link: Bernoulli, Binomial, geometric, negative binomial."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.jit import reduction
from pymc_polyagamma.core.compiled.loops import add_multiple, copy, dot
from pymc_polyagamma.core.compiled.vector_math import exp_negative, log1p_unit
from pymc_polyagamma.core.families import base


class Logit(base.Family):
    """``successes·ψ − trials·log(1 + exp ψ)``, for the predictor ψ and those two givens.

    A negative binomial's counts y are y successes in y + α trials, at the logit log(μ/α). Its
    predictor is log μ, and a third given, −log α, shifts that, so that α moves with μ held.
    """

    summed = (0, 1)
    is_augmented = is_concave = True

    def log_density(self, predictors: base.Inputs, givens: base.Inputs) -> np.ndarray:
        logits = sum(givens[2:], predictors[0])
        return givens[0] * logits - givens[1] * np.logaddexp(0, logits)

    def falls(
        self, predictors: base.Inputs, givens: base.Inputs
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        yield 0, base.ALONE, givens[0] > 0
        yield base.ALONE, 0, givens[1] > givens[0]

    def expand(
        self, predictors: base.Inputs, givens: base.Inputs, radius: np.ndarray
    ) -> base.Taylor:
        logits, successes, trials = sum(givens[2:], predictors[0]), givens[0], givens[1]
        odds = np.exp(-abs(logits))
        unlikely = trials * odds / (1 + odds)
        slopes = successes - np.where(logits > 0, trials - unlikely, unlikely)
        # The third derivative is also below p(1 − p), which is below exp(−|ψ|).
        third_bound = trials * np.minimum(base.LARGEST_SKEW, np.exp(radius - abs(logits)))
        return base.Taylor(slopes[None], (unlikely / (1 + odds))[None, None], third_bound)

    def cost(self, predictors: int) -> float:
        return 2.0

    def evaluator(
        self, predictors: int, pairs: Sequence[base.Pair], varying: Sequence[int], height: int
    ) -> base.Evaluator:
        return LogitEvaluator(height)


@reduction
def _sum_if_single(logits: Vector, odds: Vector, givens: Matrix) -> float:
    """Sum a tile with one logarithm, or return NaN unless each row has one trial or none."""
    successes, trials = givens[0], givens[1]
    others = 0
    for i in range(len(logits)):
        others += trials[i] * trials[i] != trials[i]
    if others:
        return math.nan
    total, product = 0.0, 1.0  # No factor exceeds 2, and a tile has far under 1,023 rows.
    for i in range(len(logits)):
        total += (successes[i] - (trials[i] if logits[i] > 0 else 0.0)) * logits[i]
        product *= 1 + trials[i] * odds[i]
    return total - math.log(product)


class LogitEvaluator(base.Evaluator):
    """`odds` are exp(−|ψ|), those of the less likely outcome."""

    odds: Vector
    ones: Vector

    def __init__(self, height: int) -> None:
        super().__init__(1, 3, 1, height)
        self.odds, self.ones = aligned_zeros(2, height)
        self.ones[:] = 1

    def make_binomial(self, givens: Matrix, k: int) -> None:
        if len(givens) > 2:
            add_multiple(1.0, givens[2], self.predictors[0], givens.shape[1])

    def evaluate(self, givens: Matrix, wanted: int) -> float:
        self.make_binomial(givens, 0)
        successes, trials = givens[0], givens[1]
        logits, odds, slopes, terms = self.predictors[0], self.odds, self.slopes[0], self.terms
        for i in range(len(logits)):
            odds[i] = exp_negative(abs(logits[i]))
        if wanted & base.GRADIENT:
            for i in range(len(logits)):
                unlikely = trials[i] * odds[i] / (1 + odds[i])
                excess = unlikely + (successes[i] - trials[i])
                slopes[i] = excess if logits[i] > 0 else successes[i] - unlikely
        if wanted & base.GIVENS_GRADIENT and len(givens) > 2:
            by_trials = self.slopes[2]
            for i in range(len(logits)):
                by_trials[i] = -log1p_unit(odds[i]) - (logits[i] if logits[i] > 0 else 0.0)
            copy(logits, self.slopes[1])
            copy(slopes, self.slopes[3])
        if not wanted & base.VALUE:
            return 0.0
        may_skip = self.may_skip_terms and len(givens) == 2
        total = _sum_if_single(logits, odds, givens) if may_skip else math.nan
        if not math.isnan(total):
            return total
        for i in range(len(logits)):
            slope = successes[i] - (trials[i] if logits[i] > 0 else 0.0)
            terms[i] = slope * logits[i] - trials[i] * log1p_unit(odds[i])
        return dot(terms, self.ones, len(terms))

    def curve(self, givens: Matrix) -> None:
        self.evaluate(givens, base.GRADIENT)
        trials, odds, weights = givens[1], self.odds, self.weights[0]
        for i in range(len(odds)):
            weights[i] = trials[i] * (
                odds[i] / ((1 + odds[i]) * (1 + odds[i])) + base.LEAST_CURVATURE
            )
