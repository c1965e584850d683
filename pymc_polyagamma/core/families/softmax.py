"""Rows with a logit for each class: Categorical and Multinomial outcomes.

Given the other classes, class k is a Binomial whose logit is its own less the log-sum-exp of theirs
(Holmes and Held, 2006). The curvature is the sum over k < l of p_k·p_l times (logit k − logit l)².
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector, aligned_zeros
from pymc_polyagamma.core.compiled import loops, vector_math
from pymc_polyagamma.core.families import base


class Softmax(base.Family):
    """``Σ_k count_k·log softmax(logits)_k``. The givens are each class's count, and their total."""

    is_augmented = is_concave = True

    def __init__(self, classes: int) -> None:
        self.summed = tuple(range(classes + 1))

    def log_density(self, predictors: base.Inputs, givens: base.Inputs) -> np.ndarray:
        return (log_softmax(predictors, axis=0) * givens[:-1]).sum(axis=0)

    def falls(
        self, predictors: base.Inputs, givens: base.Inputs
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        for own, rival in itertools.permutations(range(len(predictors)), 2):
            yield own, rival, givens[own] > 0

    def expand(
        self, predictors: base.Inputs, givens: base.Inputs, radius: np.ndarray
    ) -> base.Taylor:
        probabilities, trials = softmax(predictors, axis=0), givens[-1]
        identity = np.eye(len(probabilities))[:, :, None]
        curvature = trials * probabilities * (identity - probabilities[:, None])
        # The third derivative along a step is the step's third cumulant under the probabilities.
        return base.Taylor(
            givens[:-1] - trials * probabilities, curvature, trials * base.LARGEST_SKEW
        )

    def pairs(self, predictors: int, coupled: bool) -> list[base.Pair]:
        contrasts = itertools.combinations(range(predictors), 2)
        return list(contrasts) if coupled else super().pairs(predictors, coupled)

    def cost(self, predictors: int) -> float:
        return 1 + 1.5 * predictors

    def evaluator(
        self, predictors: int, pairs: Sequence[base.Pair], varying: Sequence[int], height: int
    ) -> base.Evaluator:
        return SoftmaxEvaluator(predictors, pairs, height)


class SoftmaxEvaluator(base.Evaluator):
    """`probabilities` begin as exp(logit − `largest`), whose sum is `normaliser`."""

    pair_first: Indices
    pair_second: Indices
    probabilities: Matrix
    largest: Vector
    normaliser: Vector
    ones: Vector

    def __init__(self, classes: int, pairs: Sequence[base.Pair], height: int) -> None:
        super().__init__(classes, classes + 1, len(pairs), height)
        self.pair_first, self.pair_second = np.array(pairs, int).reshape(-1, 2).T.copy()
        self.probabilities = aligned_zeros(classes, height)
        self.largest, self.normaliser, self.ones = aligned_zeros(3, height)
        self.ones[:] = 1

    def evaluate(self, givens: Matrix, wanted: int) -> float:
        classes, normaliser, terms = len(self.probabilities), self.normaliser, self.terms
        trials, total = givens[classes], 0.0
        self._exponentiate(base.ALONE)
        if wanted & base.VALUE:
            loops.clear(terms)
            self._subtract_log_normaliser(terms)
            for i in range(len(terms)):
                terms[i] *= trials[i]
            for c in range(classes):
                logits, successes = self.predictors[c], givens[c]
                for i in range(len(terms)):
                    terms[i] += successes[i] * logits[i]
            total = loops.dot(terms, self.ones, len(terms))
        for c in range(classes if wanted & base.GRADIENT else 0):
            probabilities, successes, slopes = self.probabilities[c], givens[c], self.slopes[c]
            for i in range(len(slopes)):
                probabilities[i] /= normaliser[i]
                slopes[i] = successes[i] - trials[i] * probabilities[i]
        return total

    def curve(self, givens: Matrix) -> None:
        self.evaluate(givens, base.GRADIENT)
        probabilities, trials = self.probabilities, givens[len(self.probabilities)]
        for pair in range(len(self.weights)):
            one, other, weights = self.pair_first[pair], self.pair_second[pair], self.weights[pair]
            for i in range(len(weights)):
                rival = (
                    1 - probabilities[one, i] if other == base.ALONE else probabilities[other, i]
                )
                weights[i] = trials[i] * (abs(probabilities[one, i] * rival) + base.LEAST_CURVATURE)

    def make_binomial(self, givens: Matrix, k: int) -> None:
        self._exponentiate(k)
        self._subtract_log_normaliser(self.predictors[k])

    def _exponentiate(self, omitted: int) -> None:
        classes, largest, normaliser = len(self.probabilities), self.largest, self.normaliser
        for i in range(len(largest)):
            largest[i], normaliser[i] = -math.inf, 0.0
        for c in range(classes):
            logits = self.predictors[c]
            for i in range(len(largest) if c != omitted else 0):
                largest[i] = logits[i] if logits[i] > largest[i] else largest[i]
        for c in range(classes):
            logits, probabilities = self.predictors[c], self.probabilities[c]
            for i in range(len(largest) if c != omitted else 0):
                probabilities[i] = vector_math.exp_negative(largest[i] - logits[i])
                normaliser[i] += probabilities[i]

    def _subtract_log_normaliser(self, target: Vector) -> None:
        largest, normaliser = self.largest, self.normaliser
        for i in range(len(target)):
            target[i] -= largest[i] + vector_math.log_positive(normaliser[i])
