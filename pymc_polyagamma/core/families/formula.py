"""A family given by the formula of its log density. The derivatives and the evaluator follow."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled.loops import copy, dot
from pymc_polyagamma.core.families import base
from pymc_polyagamma.core.formulas import derivatives, expressions, functions
from pymc_polyagamma.core.formulas.expressions import Expression
from pymc_polyagamma.core.formulas.functions import exp
from pymc_polyagamma.core.formulas.intervals import enclose
from pymc_polyagamma.core.formulas.machine import Machine
from pymc_polyagamma.core.formulas.program import Program

_MOST_COUPLED = 7  # Each pair of predictors holds a copy of their designs.
_MOST_EXPANDED = 3  # Predictors. The number of third derivatives grows as its cube.
_CURVE = 0  # The program's section for the curvature. The others are numbered by their flags.
_FAR = 20.0  # A log density that still decreases beyond this predictor is taken to go to −∞.


class Formula(base.Family):
    """`density` is an expression of the `inputs`: the predictors, and then the givens.

    Its curvature is clipped to be positive, unless it `is_exact`, which no sampler can use. The
    `shared` givens are the same in all rows.
    """

    def __init__(
        self, density: Expression, inputs: Sequence[Expression], summed: Sequence[int]
    ) -> None:
        self.density, self.summed = density, tuple(summed)
        self.inputs, self.is_exact, self.shared = list(inputs), False, list[Expression]()
        self._programs: dict[Any, Program] = {}

    @classmethod
    def of(cls, density: Callable[..., Expression], summed: Sequence[int]) -> "Formula":
        """Make a family from a function of its predictors and givens."""
        inputs = list(map(expressions.variable, inspect.signature(density).parameters))
        return cls(density(*inputs), inputs, summed)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_programs": {}}

    def unclipped(self) -> "Formula":
        exact = Formula(self.density, self.inputs, self.summed)
        exact.is_exact = True
        return self if self.is_concave else exact

    def log_density(self, predictors: base.Inputs, givens: base.Inputs) -> np.ndarray:
        inputs = dict(zip(self.inputs, [*predictors, *givens], strict=True))
        return expressions.elementwise(self.density, inputs)

    def falls(
        self, predictors: base.Inputs, givens: base.Inputs
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        scale = 1e-6 * np.sum([givens[k] for k in self.summed], axis=0)
        for k, sign in itertools.product(range(len(predictors)), (-1, 1)):
            near, far = (
                self.log_density([*predictors[:k], 0 * scale + x, *predictors[k + 1 :]], givens)
                for x in (sign * _FAR, sign * 2 * _FAR)
            )
            is_falling = ~(far >= near - scale) | np.isinf(far)
            yield *((k, base.ALONE) if sign < 0 else (base.ALONE, k)), is_falling

    def expand(
        self, predictors: base.Inputs, givens: base.Inputs, radius: np.ndarray
    ) -> base.Taylor:
        count, size = len(predictors), len(radius)
        if count > _MOST_EXPANDED:
            return base.Taylor(
                np.zeros((count, size)), np.zeros((count, count, size)), radius * np.nan
            )
        first, second, third = _derivatives(self.density, tuple(self.inputs[:count]))
        centre = {x: (at, at) for x, at in zip(self.inputs, [*predictors, *givens], strict=True)}
        found = np.array([at + 0 * radius for at, _ in enclose([*first, *second], centre)])
        box = {
            x: (at - radius, at + radius) for x, at in zip(self.inputs, predictors, strict=False)
        }
        # A kink can leave the derivatives' formulas bounded, but never the density's.
        density, *bounds = enclose([self.density, *third], centre | box)
        third_bound = sum(np.maximum(abs(low), abs(high)) for low, high in bounds)
        is_smooth = np.isfinite(density[0] + density[1] + found.sum(axis=0))
        curvature = -found[count:].reshape(count, count, size)
        return base.Taylor(found[:count], curvature, np.where(is_smooth, third_bound, np.nan))

    def pairs(self, predictors: int, coupled: bool) -> list[base.Pair]:
        count = predictors if self.is_exact or (coupled and predictors <= _MOST_COUPLED) else 0
        return super().pairs(predictors, coupled) + list(itertools.combinations(range(count), 2))

    def has_positive_weights(self, pairs: Sequence[base.Pair]) -> bool:
        return not self.is_exact and all(second == base.ALONE for _, second in pairs)

    def cost(self, predictors: int) -> float:
        slopes = derivatives.gradient([(self.density, 1.0)], self.inputs[:predictors])
        section = dict(enumerate([self.density, *slopes]))
        return Program(self.inputs, [section], 256, 0, self.shared).costs[0] / 256

    def evaluator(
        self, predictors: int, pairs: Sequence[base.Pair], varying: Sequence[int], height: int
    ) -> base.Evaluator:
        key = (predictors, tuple(pairs), tuple(varying), height)
        if key not in self._programs:
            sections, outputs = self._sections(*key[:3]), 1 + len(self.inputs) + len(pairs)
            self._programs[key] = Program(self.inputs, sections, height, outputs, self.shared)
        machine = self._programs[key].machine()
        return FormulaEvaluator(machine, predictors, len(self.inputs), len(pairs), height)

    def _sections(
        self, predictors: int, pairs: Sequence[base.Pair], varying: Sequence[int]
    ) -> list[dict[int, Expression]]:
        """The outputs are the log density, a slope for each input, and the weights."""
        slopes = derivatives.gradient([(self.density, 1.0)], self.inputs)
        parts = {
            base.VALUE: {0: self.density},
            base.GRADIENT: {1 + k: slopes[k] for k in range(predictors)},
            base.GIVENS_GRADIENT: {1 + predictors + k: slopes[predictors + k] for k in varying},
        }
        own = self.inputs[:predictors]
        hessian = [derivatives.gradient([(slope, -1.0)], own) for slope in slopes[:predictors]]
        is_counted = sum(self.inputs[predictors + k] for k in self.summed) > 0
        least = base.LEAST_CURVATURE * is_counted
        matrix = hessian if self.is_exact else _clipped(hessian, is_diagonal=len(pairs) == len(own))
        weights = [sum(matrix[k]) + least if m == base.ALONE else -matrix[k][m] for k, m in pairs]
        sections: list[Any] = [parts[base.GRADIENT] | dict(enumerate(weights, 1 + len(slopes)))]
        for wanted in range(1, 1 + sum(parts)):
            chosen = [parts[flag] for flag in parts if wanted & flag]
            sections.append({k: x for part in chosen for k, x in part.items()})
        return sections


@functools.lru_cache(maxsize=8)
def _derivatives(density: Expression, inputs: tuple[Expression, ...]) -> list[list[Expression]]:
    """Return all the derivatives of the first three orders."""
    orders = [[density]]
    for _ in range(3):
        orders.append([y for x in orders[-1] for y in derivatives.gradient([(x, 1.0)], inputs)])
    return orders[1:]


def _clipped(hessian: list[list[Expression]], is_diagonal: bool) -> list[list[Any]]:
    """Make a matrix positive semi-definite, by a Cholesky factorisation that clips its entries."""
    size = len(hessian)
    if is_diagonal:
        return [[_positive_part(hessian[k][k])] for k in range(size)]
    rest = [list(row) for row in hessian]
    total: list[list[Any]] = [[0.0] * size for _ in range(size)]
    for j in range(size):
        column = {j: functions.sqrt(_positive_part(rest[j][j]))}
        for i in range(j + 1, size):
            entry, most = rest[i][j] / column[j], functions.sqrt(_positive_part(rest[i][i]))
            entry = expressions.select(
                abs(entry) < most, entry, expressions.select(entry < 0, -most, most)
            )
            column[i] = expressions.select(column[j] > 0, entry, 0.0)
        for i, k in itertools.product(column, repeat=2):
            rest[i][k] -= column[i] * column[k]
            total[i][k] += column[i] * column[k]
    return total


def _positive_part(x: Expression) -> Expression:
    return expressions.select((x > 0) * (x < math.inf), x, 0.0)


class FormulaEvaluator(base.Evaluator):
    """Interprets a formula. Its arrays are views of the machine's memory."""

    machine: Machine
    givens: Matrix
    ones: Vector

    def __init__(
        self, machine: Machine, predictors: int, inputs: int, pairs: int, height: int
    ) -> None:
        self.machine, self.ones = machine, np.ones(height)
        ends = np.cumsum([predictors, inputs - predictors, 1, inputs, pairs])
        rows = machine.numbers[: ends[-1] * height].reshape(-1, height)
        parts = np.split(rows, ends[:-1])
        self.predictors, self.givens, [self.terms], self.slopes, self.weights = parts

    def evaluate(self, givens: Matrix, wanted: int) -> float:
        for k in range(len(givens)):
            copy(givens[k], self.givens[k])
        self.machine.run(wanted)
        return dot(self.terms, self.ones, len(self.ones)) if wanted & base.VALUE else 0.0

    def curve(self, givens: Matrix) -> None:
        self.evaluate(givens, _CURVE)


def _normal(residual: Expression, precision: Expression) -> Expression:
    """These rows are Gaussian as they stand, so their ω is just their precision."""
    return -0.5 * precision * (residual * residual)


def _poisson(log_mean: Expression, count: Expression, rows: Expression) -> Expression:
    """`rows` is 1 until equal rows are merged."""
    return count * log_mean - expressions.times(rows, exp(log_mean))


NORMAL = Formula.of(_normal, summed=(0,))
POISSON = Formula.of(_poisson, summed=(0, 1))
POISSON.is_concave = NORMAL.is_concave = NORMAL.is_quadratic = True
