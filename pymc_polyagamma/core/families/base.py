"""The interface of a likelihood family: all that the rest of the core knows of it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector, aligned_zeros
from pymc_polyagamma.core.compiled.struct import Struct, interface

# Bit flags that say what to evaluate. `GRADIENT` is with respect to the predictors.
VALUE, GRADIENT, GIVENS_GRADIENT = 1, 2, 4
TERMS = 8  # For a pass with `VALUE` alone: return Aᵀ(rows' log densities) as the gradient.
SINGLE_PRECISION = 16  # For a pass without `VALUE`: single precision will do.
ALONE = -1  # In a pair of predictors, the constant 0.
# A saturated row keeps a little curvature, so that a Newton step stays finite.
LEAST_CURVATURE = 1e-30
# The largest third cumulant of a variable whose range is 1: the peak of p(1 − p)(1 − 2p).
LARGEST_SKEW = 1 / (6 * 3**0.5)

Pair = tuple[int, int]
Inputs = Sequence[np.ndarray]


class Taylor(NamedTuple):
    """Rows' gradients and negative Hessians, with the rows along the last axis.

    A step that changes none of the family's `pairs` by more than d, where d is within the radius,
    has a remainder of at most ``third_bound·d³/6``. That is not finite if no bound is known.
    """

    slopes: np.ndarray
    curvature: np.ndarray
    third_bound: np.ndarray


class Evaluator(Struct):
    """One chain's arithmetic on a tile of rows, whose `predictors` its caller fills in.

    `slopes` has the derivatives by each predictor and then each given. `weights` has a row a pair.
    """

    predictors: Matrix
    slopes: Matrix
    weights: Matrix
    terms: Vector
    may_skip_terms: bool

    def __init__(self, predictors: int, givens: int, pairs: int, height: int) -> None:
        self.predictors = aligned_zeros(predictors, height)
        self.slopes = aligned_zeros(predictors + givens, height)
        self.weights, self.terms = aligned_zeros(pairs, height), aligned_zeros(height)

    @interface
    def evaluate(self, givens: Matrix, wanted: int) -> float:
        """Return the sum of the rows' log densities, set their `slopes`, or both.

        Each row's log density is left in `terms`, unless the evaluator `may_skip_terms`.
        """
        raise NotImplementedError

    @interface
    def curve(self, givens: Matrix) -> None:
        """Set the predictors' `slopes`, and the `weights` of a positive semi-definite curvature.

        As a quadratic form in the predictors ψ it is Σ weight·(ψ_k − ψ_l)², over the pairs (k, l).
        It approximates the negative Hessian, and only shapes proposals.
        """

    def make_binomial(self, givens: Matrix, k: int) -> None:
        """Replace predictor k by the logit of its conditional Binomial, given the others."""


class Family:
    """A row's log density, as a function of a few predictors and givens.

    Attributes
    ----------
    summed : tuple of int
        The givens in which the log density is jointly linear. They add up when equal rows
        merge, a weight multiplies them, and where they are all zero the row counts for nothing.
    is_augmented : bool
        Whether Pólya-Gamma variables make each predictor Gaussian. The givens then begin with the
        successes for each predictor, and the trials.
    is_concave : bool
        Whether the log density is known to be concave in the predictors, so that it has one mode.
    is_quadratic : bool
        Whether it is Gaussian without them: its predictor is a residual, and its given a precision.
    """

    summed: tuple[int, ...]
    is_augmented = False
    is_concave = False
    is_quadratic = False

    @property
    def has_omega(self) -> bool:
        """Whether its rows are Gaussian given weights ω, which may be drawn or known."""
        return self.is_augmented or self.is_quadratic

    def log_density(self, predictors: Inputs, givens: Inputs) -> np.ndarray:
        """Return each row's log density in plain NumPy, up to terms in the givens alone."""
        raise NotImplementedError

    def falls(self, predictors: Inputs, givens: Inputs) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield pairs (k, l), with the rows whose density goes to zero as ψ_k − ψ_l → −∞.

        Either may be `ALONE`, which stands for zero. Propriety is decided from these.
        """
        raise NotImplementedError

    def expand(self, predictors: Inputs, givens: Inputs, radius: np.ndarray) -> Taylor:
        """Expand each row to second order about its predictors, for steps within its `radius`."""
        raise NotImplementedError

    def pairs(self, predictors: int, coupled: bool) -> list[Pair]:
        """List the terms of the curvature. Unless `coupled`, it must be diagonal."""
        return [(k, ALONE) for k in range(predictors)]

    def unclipped(self) -> "Family":
        """Return one whose curvature is the true one, even where that is not positive."""
        return self

    def has_positive_weights(self, pairs: Sequence[Pair]) -> bool:
        return True

    def cost(self, predictors: int) -> float:
        """Return the counted operations of a row's gradient, in about nanoseconds."""
        raise NotImplementedError

    def evaluator(
        self, predictors: int, pairs: Sequence[Pair], varying: Sequence[int], height: int
    ) -> Evaluator:
        """Make an evaluator. `varying` indexes the givens whose derivatives may be wanted."""
        raise NotImplementedError
