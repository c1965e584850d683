"""The frozen record of arrays that stands between a PyMC model and the numerical core.

The *state* is one float64 vector with every variable that the sampler updates or reads, on PyMC's
transformed scale. A `System` is a slice β of it that is jointly Gaussian given ω and the rest, θ::

    values  = f(θ)                      any function, compiled; values[0] is always 1
    effects = T(values) β + t(values)   such as σ·z, or β itself
    logits  = A effects + offset        A is constant

Up to terms that are free of β and of the scales that the system updates, the log density is the sum
of the likelihoods' rows, the Gaussian rows and the log terms among the values.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.state import Variable

NO_COEFFICIENT = -1
NO_OWNER = -1
# An effect with more entries than this, such as a row of a Cholesky factor, is kept dense.
LONG_EFFECT = 24


@dataclass(frozen=True, eq=False)
class Affine:
    """Numbers that are affine in a vector v: ``offset + Σ matrix @ v[columns] + sparse @ v``.

    A dense matrix may be the user's own array, of any real dtype and layout: never write to it.
    A column may appear in several places, which add up. `sparse` may be narrower than v.
    """

    offset: Vector
    dense: tuple[tuple[Indices, Matrix], ...] = ()
    sparse: csr_array | None = None

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def is_constant(self) -> bool:
        return not self.dense and self.sparse is None

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Evaluate at one vector, or at each row of a matrix."""
        result = np.zeros((*vectors.shape[:-1], len(self))) + self.offset
        for columns, matrix in self.dense:
            result += vectors[..., columns] @ matrix.T
        if self.sparse is not None:
            result += (self.sparse @ vectors[..., : self.sparse.shape[1]].T).T
        return result

    def to_sparse(self, width: int) -> csr_array:
        """Return the linear part as one matrix, without stored zeros."""
        total = csr_array((len(self), width))
        parts = [(columns, csr_array(matrix, dtype=float)) for columns, matrix in self.dense]
        if self.sparse is not None:
            parts.append((np.arange(self.sparse.shape[1]), self.sparse))
        for columns, part in parts:
            moved = (part.data, columns[part.indices], part.indptr)
            total = total + csr_array(moved, shape=total.shape)
        total.sum_duplicates()
        total.eliminate_zeros()
        return total


@dataclass(frozen=True, eq=False)
class LogitRows:
    """Rows with log likelihood ``successes·ψ − trials·log(1 + exp ψ)``, for ψ = logit + shift.

    `logit` is affine in the effects, and the other three in the values, with no dense part.
    A negative binomial has logit = log mean, shift = −log α, successes = y and trials = y + α.
    """

    name: str
    logit: Affine
    successes: Affine
    trials: Affine
    shift: Affine | None = None


@dataclass(frozen=True, eq=False)
class SoftmaxRows:
    """Rows with log likelihood ``Σ_k counts[k]·log softmax(logits)[k]``.

    `logits` are affine in the effects, and `counts` in the values, with no dense part. Across all
    the softmax likelihoods of a system, a coefficient reaches at most one class number k.
    """

    name: str
    logits: tuple[Affine, ...]
    counts: tuple[Affine, ...]


@dataclass(frozen=True, eq=False)
class GaussianRows:
    """Rows with log density ``−½ weight·values[weight_value]·residual²``.

    They hold the priors of the coefficients, and Normal likelihoods. `residual` is affine in the
    effects. Single weights may be negative, so long as the sum is a valid precision.
    """

    name: str
    residual: Affine
    weight: Vector
    weight_value: Indices


@dataclass(frozen=True, eq=False)
class Effects:
    """Entry e adds ``scale[e]·values[value[e]]·β[coefficient[e]]`` to effect number `effect[e]`.

    `NO_COEFFICIENT` stands for a factor of 1. Every effect is used by some row.
    """

    size: int
    effect: Indices
    coefficient: Indices
    value: Indices
    scale: Vector

    def __call__(self, coefficients: Vector, values: Vector) -> np.ndarray:
        factors = np.append(coefficients, 1.0)[self.coefficient]
        return np.bincount(self.effect, self.scale * values[self.value] * factors, self.size)


class ValueFunction(Protocol):
    """The function from θ to the values. It can be pickled, and compiles on first use."""

    def address(self) -> int:
        """Return the address of a thread-safe ``int64 f(double *inputs, double *values)``.

        It fills all the values and returns 0, or returns 1 where θ is invalid. The address is good
        for as long as this object lives.
        """

    def __call__(self, inputs: Vector) -> Vector:
        """Evaluate once from Python, without compiling."""


@dataclass(frozen=True, eq=False)
class Values:
    """How θ, which is ``state[inputs]``, sets the `size` values.

    The last `log_terms` of them add up to every other part of the log density that depends on the
    system's scales: their priors and Jacobians, and the normalising constants of the rows.
    """

    size: int
    inputs: Indices
    log_terms: int
    function: ValueFunction


@dataclass(frozen=True, eq=False)
class LocalScales:
    """A vector of scales whose elements are independent given the rest, and so all move at once.

    Value k depends on element `owner[k]` of ``state[positions]`` and on no other, or on none if
    that is `NO_OWNER`. The elements set no `successes`, `trials`, `shift` or `counts`, and no
    Gaussian row depends on two of them.

    If `holds_effects`, as for a horseshoe, they move with the likelihood's effects held still. An
    effect that a likelihood uses, and that has an entry with an owned value, then has only that
    entry. Its coefficient is in no other effect that a likelihood uses, and counts as owned too.

    Otherwise, as for discriminations, they move given ω and β. Then there is no softmax, and no row
    of a likelihood depends on two of them.
    """

    positions: Indices
    owner: Indices
    holds_effects: bool = True


@dataclass(frozen=True, eq=False)
class System:
    """One jointly Gaussian block, with the scales that are updated beside it.

    `scales` are positions in the state, all among ``values.inputs``. `values` is None where nothing
    depends on θ; the only value is then 1.
    """

    coefficients: slice
    effects: Effects
    likelihoods: tuple[LogitRows | SoftmaxRows, ...]
    gaussian: tuple[GaussianRows, ...]
    values: Values | None
    scales: Indices
    local_scales: tuple[LocalScales, ...] = ()

    @property
    def size(self) -> int:
        return int(self.coefficients.stop - self.coefficients.start)

    def values_at(self, state: Vector) -> Vector:
        return self.values.function(state[self.values.inputs]) if self.values else np.ones(1)


@dataclass(frozen=True, eq=False)
class Problem:
    """All that the sampler knows of a model. Its systems are updated in turn."""

    variables: tuple[Variable, ...]
    systems: tuple[System, ...]

    @property
    def size(self) -> int:
        return max(variable.span.stop for variable in self.variables)

    def updated_positions(self) -> Indices:
        """List the elements of the state that the systems move."""
        moved = np.zeros(self.size, dtype=bool)
        for system in self.systems:
            moved[system.coefficients] = moved[system.scales] = True
            for local in system.local_scales:
                moved[local.positions] = True
        return np.flatnonzero(moved)

    def variable_at(self, position: int) -> Variable:
        return next(v for v in self.variables if v.span.start <= position < v.span.stop)

    def label(self, position: int) -> str:
        """Name one element of the state, such as ``beta[2]``."""
        variable = self.variable_at(position)
        index = np.unravel_index(position - variable.start, variable.shape)
        return variable.name + (f"[{', '.join(map(str, index))}]" if index else "")
