"""The frozen record of arrays that stands between a PyMC model and the numerical core.

The *state* is one float64 vector with every variable that the sampler updates or reads, on PyMC's
transformed scale. A `System` is a slice β of it, the coefficients, given the rest, θ::

    values     = f(θ)                      any function; values[0] is always 1
    effects    = T(values) β + t(values)   such as σ·z, or β itself
    predictors = A effects + offset        A is constant

Up to terms that are free of β and of the θ that the system updates, the log density is the sum
of the likelihoods' rows, the Gaussian rows and the log terms among the values.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector, row_slices
from pymc_polyagamma.core.families.base import Family
from pymc_polyagamma.core.formulas.program import Function
from pymc_polyagamma.core.state import Integers, LengthsAndAngles, Variable

NO_COEFFICIENT = -1
NO_OWNER = -1
LAPLACE = 0.0  # In place of degrees of freedom.
# An effect with more entries than this, such as a row of a Cholesky factor, is kept dense.
LONG_EFFECT = 24
_SAMPLED_ROWS, _MOST_NAMED, _LONGEST_RIDGE = 1000, 6, 12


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
            for rows in row_slices(matrix):  # A product copies a matrix of integers to floats.
                result[..., rows] += vectors[..., columns] @ matrix[rows].T
        if self.sparse is not None:
            result += (self.sparse @ vectors[..., : self.sparse.shape[1]].T).T
        return result

    def take(self, rows: Indices) -> "Affine":
        dense = tuple((columns, matrix[rows]) for columns, matrix in self.dense)
        return Affine(self.offset[rows], dense, None if self.sparse is None else self.sparse[rows])

    def columns(self) -> Indices:
        """Return the columns that are used, with repeats."""
        sparse = [] if self.sparse is None else [self.sparse.indices]
        return np.concatenate([np.zeros(0, np.int64), *sparse, *(x for x, _ in self.dense)])

    def update_maxima(self, largest: Vector) -> None:
        """Raise `largest` to each column's largest entry, in a sample of the dense rows."""
        for columns, matrix in self.dense:
            sample = matrix[:: len(self) // _SAMPLED_ROWS + 1]
            np.maximum.at(largest, columns, abs(sample * 1.0).max(axis=0, initial=0))
        if self.sparse is not None:
            np.maximum.at(largest, self.sparse.indices, abs(self.sparse.data))

    def __sub__(self, other: "Affine") -> "Affine":
        width = max((x.sparse.shape[1] for x in (self, other) if x.sparse is not None), default=0)
        left, right = (Affine(x.offset, (), x.sparse).to_sparse(width) for x in (self, other))
        dense = (*self.dense, *((columns, -1.0 * matrix) for columns, matrix in other.dense))
        return Affine(self.offset - other.offset, dense, left - right if width else None)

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
class LikelihoodRows:
    """Rows of one family. Its predictors and givens are affine in the effects.

    A given, such as a count or a dispersion, is an input that depends on no coefficient. The
    family's `summed` givens have no dense part.
    """

    name: str
    family: Family
    predictors: tuple[Affine, ...]
    givens: tuple[Affine, ...]

    def __len__(self) -> int:
        return len(self.givens[0])

    def inputs_at(self, effects: Vector) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return [x(effects) for x in self.predictors], [x(effects) for x in self.givens]


@dataclass(frozen=True, eq=False)
class GaussianRows:
    """Rows with log density ``−½ weight·values[weight_value]·residual²``.

    They hold the coefficients' priors, and Gaussian likelihoods. `residual` is affine in the
    effects. Single weights may be negative, so long as the sum is a valid precision. Rows with
    degrees of `freedom` are Student's t or Laplace instead, in the same weighted residual.
    """

    name: str
    residual: Affine
    weight: Vector
    weight_value: Indices
    freedom: Vector | None = None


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

    def matrix(self, values: Vector, size: int) -> csr_array:
        """Return T, for so many coefficients."""
        linear = self.coefficient != NO_COEFFICIENT
        where = self.effect[linear], self.coefficient[linear]
        return csr_array(((self.scale * values[self.value])[linear], where), (self.size, size))


class ValueFunction(Protocol):
    """The function from θ to the values. It can be pickled."""

    @property
    def cost(self) -> float:
        """The cost of one call in about nanoseconds, estimated by counting operations."""

    def bind(self) -> Function:
        """Return it in the form that compiled code calls."""

    def bind_gradient(self) -> Function:
        """Return the vector-Jacobian product: from θ and w, concatenated, to ∇(w·values)."""

    def __call__(self, inputs: Vector) -> Vector:
        """Evaluate once with NumPy, without compiling."""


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
    """A vector of scales whose elements are conditionally independent, and so all move at once.

    Value k depends on element `owner[k]` of ``state[indices]`` and on no other, or on none if
    that is `NO_OWNER`. The elements set no given, and no Gaussian row depends on two of them. An
    effect that a likelihood uses, and that has an entry with an owned value, has only that entry.
    Its coefficient is in no other effect that a likelihood uses, and counts as owned too.
    """

    indices: Indices
    owner: Indices
    is_binary: bool = False


@dataclass(frozen=True, eq=False)
class Precisions:
    """Hidden precisions: their indices, and the `values` that they make of `sources`."""

    indices: Indices
    values: Indices
    sources: Indices
    freedom: Vector


def _nowhere() -> Indices:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class System:
    """One block of coefficients with Gaussian priors, and the θ that is updated beside it.

    Each part of θ is some indices in the state, among ``values.inputs``. `scales` are a few that
    shape the coefficients, and `indicators` are 0 or 1. The other continuous ones, `parameters`,
    move by gradients, and the first `dense_parameters` of them may be strongly correlated.
    `values` is None where nothing depends on θ; the only value is then 1.
    """

    coefficients: slice
    effects: Effects
    likelihoods: tuple[LikelihoodRows, ...]
    gaussian: tuple[GaussianRows, ...]
    values: Values | None
    scales: Indices
    local_scales: tuple[LocalScales, ...] = ()
    parameters: Indices = field(default_factory=_nowhere)
    dense_parameters: int = 0
    indicators: Indices = field(default_factory=_nowhere)
    integers: Indices = field(default_factory=_nowhere)  # In the chart `Integers`.
    reaches: Indices = field(default_factory=_nowhere)  # The longest jump that suits each of those.
    angles: Indices = field(default_factory=_nowhere)  # Correlations of three or more effects.
    precisions: Precisions | None = None  # Only once it is laid out: see `systems/prior.py`.

    @property
    def inputs(self) -> Indices:
        return self.values.inputs if self.values else _nowhere()

    @property
    def is_varying(self) -> bool:
        """Whether the values change, so that each draw needs a new factor."""
        return bool(self.values or self.precisions)

    @property
    def heavy_rows(self) -> int:
        return sum(len(rows.freedom) for rows in self.gaussian if rows.freedom is not None)

    @property
    def theta(self) -> Indices:
        """All the indices of θ that this system updates."""
        local = [each.indices for each in self.local_scales]
        discrete = [self.indicators, self.integers]
        return np.unique(np.concatenate([self.scales, self.parameters, *discrete, *local]))

    @property
    def ridge(self) -> Indices:
        """The integers and all that may lie on a ridge with them, or none if they are many."""
        theta = np.concatenate([self.integers, self.scales, self.parameters])
        choices = [np.append(theta, np.r_[self.coefficients]), theta] if len(self.integers) else []
        return next((x for x in choices if len(x) <= _LONGEST_RIDGE), _nowhere())

    @property
    def indices(self) -> Indices:
        """All the indices that this system updates."""
        return np.append(np.r_[self.coefficients], self.theta)

    @property
    def size(self) -> int:
        return int(self.coefficients.stop - self.coefficients.start)

    def column_sizes(self) -> Vector:
        """Return how far each coefficient moves a predictor, at most, if all values are 1."""
        largest, entries = np.zeros(self.effects.size), self.effects
        for predictor in (x for rows in self.likelihoods for x in rows.predictors):
            predictor.update_maxima(largest)
        sizes = abs(entries.scale) * largest[entries.effect]
        totals = np.bincount(entries.coefficient - NO_COEFFICIENT, sizes, self.size + 1)
        return totals[1:].astype(float)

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

    @property
    def has_concave_coefficients(self) -> bool:
        """Whether the log density is known to be concave in them, given θ and latent precisions."""
        first, *others = self.systems
        return not others and all(rows.family.is_concave for rows in first.likelihoods)

    @property
    def is_log_concave(self) -> bool:
        """Whether the posterior is known to be log-concave, and so unimodal."""
        system = self.systems[0]
        freedoms = [x.freedom for x in system.gaussian if x.freedom is not None]
        has_student = any(np.any(x != LAPLACE) for x in freedoms)
        return self.has_concave_coefficients and not len(system.theta) and not has_student

    @property
    def complete_system(self) -> int | None:
        """The index of a system whose density is the whole posterior's, if there is one."""
        count, is_closed = len(self.updated_indices()), all(x.updated for x in self.variables)
        found = (k for k, system in enumerate(self.systems) if len(system.indices) == count)
        return next(found, None) if is_closed else None

    def updated_indices(self) -> Indices:
        """List the elements of the state that the systems move."""
        moved = np.zeros(self.size, dtype=bool)
        for system in self.systems:
            moved[system.indices] = True
        return np.flatnonzero(moved)

    def indicator_indices(self) -> Indices:
        """List the binary elements of the state that the systems move."""
        local = [x.indices for each in self.systems for x in each.local_scales if x.is_binary]
        return np.concatenate([*local, *(system.indicators for system in self.systems)])

    def log_jacobian(self, states: np.ndarray) -> Any:
        """Return what the log density of each state has beyond that in PyMC's coordinates."""
        return sum(
            x.chart.log_jacobian(x.chart.terms(states[..., x.span]))
            for x in self.variables
            if isinstance(x.chart, LengthsAndAngles | Integers)
        )

    def variable_at(self, index: int) -> Variable:
        return next(v for v in self.variables if v.span.start <= index < v.span.stop)

    def label(self, index: int) -> str:
        """Name one element of the state, such as ``beta[2]``."""
        variable = self.variable_at(index)
        place = np.unravel_index(index - variable.start, variable.shape)
        suffix = f"[{', '.join(map(str, place))}]" if place and variable.keeps_indices else ""
        return (variable.title or variable.name) + suffix

    def names(self, indices: Indices | None = None) -> str:
        """Name the first few variables that hold some elements: by default, the updated ones."""
        indices = self.updated_indices() if indices is None else indices
        is_held = np.bincount(indices, minlength=self.size) > 0
        names = [x.title or x.name for x in self.variables if is_held[x.span].any()]
        return ", ".join(names[:_MOST_NAMED]) + (" and others" if names[_MOST_NAMED:] else "")

    def labels(self, indices: Indices, most: int) -> str:
        """Name the first few of some elements, and count the rest."""
        names = ", ".join(dict.fromkeys(map(self.label, indices[:most])))
        more = len(indices) - most
        return f"{names} and {more:,} more" if more > 0 else names
