"""Where a model's variables lie in the state, the one vector that a chain moves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Vector

FIRST = -1


@dataclass(frozen=True, eq=False)
class RunningSums:
    """Coordinates w for a vector z, with ``w[j] = weight[j]·z[j] + w[previous[j]]``.

    A sum begins where `previous` is `FIRST`. The map is linear, so its Jacobian is a constant.
    """

    previous: Indices
    weight: Vector

    def of(self, terms: Vector) -> Vector:
        return accumulate(self.weight * terms, self.previous)

    def terms(self, sums: Any, xp: Any = np) -> Any:
        """Invert `of` along the last axis, of an array or a tensor."""
        return (sums - sums[..., self.previous] * (self.previous != FIRST)) / self.weight


def accumulate(terms: Vector, previous: Indices) -> Vector:
    """Return the prefix sums along linked lists, by pointer jumping."""
    sums, ancestor = np.array(terms, dtype=float), previous.copy()
    for _ in range(len(sums).bit_length()):
        linked = np.flatnonzero(ancestor != FIRST)
        sums[linked] += sums[ancestor[linked]]
        ancestor[linked] = ancestor[ancestor[linked]]
    return sums


class LengthsAndAngles:
    """Coordinates for a packed Cholesky factor whose diagonal is given by its logarithms.

    A row's entries shrink with its length, which makes a funnel. So the diagonal's place holds the
    log of that length, and each other the artanh of a partial correlation (Lewandowski et al.,
    2009). `xp` is NumPy, or a module like it.
    """

    def __init__(self, size: int) -> None:
        row, column = np.tril_indices(math.isqrt(2 * size))
        self.is_diagonal, self.first = row == column, np.arange(size) - column
        self.diagonal, is_along = self.first + row, row[:, None] == row
        self.before, self.onwards = np.triu(is_along, 1) * 1.0, np.tril(is_along) * 1.0

    def of(self, packed: Vector) -> Vector:
        lengths = self._log_lengths(packed, np)
        angles = np.arcsinh(packed * np.exp(-np.roll(lengths, -1)))
        return np.where(self.is_diagonal, lengths[self.first], angles)

    def terms(self, held: Any, xp: Any = np) -> Any:
        left = held[..., self.diagonal] - xp.log(xp.cosh(held)) @ self.before
        return xp.where(self.is_diagonal, left, xp.exp(left) * xp.tanh(held))

    def log_jacobian(self, packed: Any, xp: Any = np) -> Any:
        return (self._log_lengths(packed, xp) * ~self.is_diagonal).sum(axis=-1)

    def _log_lengths(self, packed: Any, xp: Any) -> Any:
        """Return that of each entry together with those to its right."""
        entries = xp.where(self.is_diagonal, xp.exp(packed * self.is_diagonal), packed)
        return xp.log(entries * entries @ self.onwards) / 2


@dataclass(frozen=True)
class Integers:
    """Continuous coordinates u for whole numbers from `low` up, which are ``low + ⌊exp(u) − 1⌋``.

    Each number's probability is spread evenly over its stretch of u. So proposals for real numbers
    serve, and a ridge on which a count times a chance is fixed is nearly straight.
    """

    low: float

    def of(self, numbers: Vector) -> Vector:
        return np.log(np.maximum(numbers - self.low + 1.5, 0.5))

    def terms(self, held: Any, xp: Any = np) -> Any:
        return np.float64(self.low) + xp.floor(xp.expm1(held))

    def log_jacobian(self, numbers: Any, xp: Any = np) -> Any:
        return -xp.log(xp.log1p(1 / (numbers - np.float64(self.low - 1)))).sum(axis=-1)


Chart = RunningSums | LengthsAndAngles | Integers


@dataclass(frozen=True)
class Variable:
    """Where a value variable lies in the state, flattened in C order.

    With a `chart`, the state holds its coordinates instead. So go through `read` and `write`.
    Messages use its `title`, the user's own name, with an index if the transform `keeps_indices`.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    start: int
    updated: bool
    chart: Chart | None = None
    title: str = ""
    keeps_indices: bool = True

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def read(self, states: np.ndarray) -> np.ndarray:
        """Return the variable, in float64, at each of the states along the last axis."""
        held = states[..., self.span]
        flat = self.chart.terms(held) if self.chart else held
        return flat.reshape((*states.shape[:-1], *self.shape))

    def write(self, state: Vector, value: np.ndarray) -> None:
        if isinstance(self.chart, Integers) and np.array_equal(self.read(state), value):
            return  # Its place within the stretch is part of the chain's state.
        state[self.span] = self.chart.of(np.ravel(value)) if self.chart else np.ravel(value)
