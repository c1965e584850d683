"""Makes heavy-tailed rows Gaussian, given a hidden precision each (Andrews and Mallows, 1974).

The precisions lie after the visible state, and become inputs of the values. Each row's weight is
then a value of its own, its precision times the value that it had, and the rest of the core sees
an ordinary system.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import copy
from pymc_polyagamma.core.formulas import callables, expressions, program
from pymc_polyagamma.core.record import LAPLACE, Precisions, Problem, System, Values
from pymc_polyagamma.core.systems.prior import Prior, PriorLayout


def given_precisions(problem: Problem) -> Iterator[System]:
    """Yield each system, with its heavy-tailed rows made Gaussian."""
    start = problem.size
    for system in problem.systems:
        if count := system.heavy_rows:
            yield _mixed(system, start + np.arange(count))
            start += count
        else:
            yield system


def _mixed(system: System, indices: Indices) -> System:
    plain = system.values or Values(1, indices[:0], 0, _NoTheta())
    first = place = plain.size - plain.log_terms  # The log terms stay last.
    gaussian, sources, freedom = list(system.gaussian), [], []
    for k, rows in enumerate(system.gaussian):
        if rows.freedom is not None:
            own = place + np.arange(len(rows.weight))
            gaussian[k], place = replace(rows, weight_value=own, freedom=None), place + len(own)
            sources.append(rows.weight_value)
            freedom.append(rows.freedom)
    function = _MixedValues(plain, np.concatenate(sources))
    inputs = np.append(plain.inputs, indices)
    return replace(
        system,
        gaussian=tuple(gaussian),
        values=Values(plain.size + len(indices), inputs, plain.log_terms, function),
        local_scales=tuple(
            replace(x, owner=np.insert(x.owner, first, x.owner[function.sources]))
            for x in system.local_scales
        ),
        precisions=Precisions(indices, np.arange(first, place), np.concatenate(freedom)),
    )


class HeavyPrior(Prior):
    """Its heavy-tailed `rows` have their precisions at the `indices` of the state."""

    state: Vector
    indices: Slots
    rows: Slots
    freedom: Vector

    def __init__(self, layout: PriorLayout, precisions: Precisions, state: Vector) -> None:
        super().__init__(layout)
        self.state, self.freedom = state, precisions.freedom
        self.indices = slots(precisions.indices)
        self.rows = slots(np.flatnonzero(np.isin(layout.weight_value, precisions.values)))

    def integrate_precisions(self) -> float:
        total = 0.0
        for k in range(len(self.rows)):
            square, freedom = self.squared_residual(k), self.freedom[k]
            if freedom == LAPLACE:
                term = -math.sqrt(square)
            else:
                term = -(freedom + 1) / 2 * math.log1p(square / freedom)
            total += term - self.terms[self.rows[k]]
            self.terms[self.rows[k]] = term
        return total

    def squared_residual(self, k: int) -> float:
        return -2 * self.terms[self.rows[k]] / self.state[self.indices[k]]


class _NoTheta:
    cost = 0.0

    def bind(self) -> callables.Function:
        return callables.ProgramFunction(program.Program([], [{0: expressions.constant(1.0)}]))

    bind_gradient = bind  # Without θ, no move asks for it.

    def __call__(self, inputs: Vector) -> Vector:
        return np.ones(1)


@dataclass(frozen=True, eq=False)
class _MixedValues:
    """The `plain` values and, before their log terms, each precision times one of the `sources`."""

    plain: Values
    sources: Indices

    @property
    def cost(self) -> float:
        return self.plain.function.cost + self.plain.size + len(self.sources)

    def bind(self) -> callables.Function:
        count = len(self.sources)
        sizes = len(self.plain.inputs) + count, self.plain.size + count
        return _Mixed(self.plain.function.bind(), self, *map(np.zeros, sizes))

    def bind_gradient(self) -> callables.Function:
        inner = self.plain.function.bind_gradient()
        inputs = np.zeros(len(inner.inputs) + 2 * len(self.sources))
        return _MixedGradient(inner, self, inputs, inner.outputs)

    def __call__(self, inputs: Vector) -> Vector:
        theta, precisions = np.split(inputs, [len(self.plain.inputs)])
        values = self.plain.function(theta)
        first = len(values) - self.plain.log_terms
        return np.insert(values, first, precisions * values[self.sources])


class _Wrapper(callables.Function):
    inner: callables.Function
    sources: Slots
    theta: int
    first: int

    def __init__(
        self, inner: callables.Function, mixed: _MixedValues, inputs: Vector, outputs: Vector
    ) -> None:
        self.inner, self.inputs, self.outputs = inner, inputs, outputs
        self.sources, self.theta = slots(mixed.sources), len(mixed.plain.inputs)
        self.first = mixed.plain.size - mixed.plain.log_terms


class _Mixed(_Wrapper):
    def run(self) -> bool:
        inner, sources, outputs, first = self.inner, self.sources, self.outputs, self.first
        copy(self.inputs, inner.inputs)
        is_valid, values, precisions = inner.run(), inner.outputs, self.inputs[self.theta :]
        copy(values, outputs[:first])
        for k in range(len(sources)):
            outputs[first + k] = precisions[k] * values[sources[k]]
        copy(values[first:], outputs[first + len(sources) :])
        return is_valid


class _MixedGradient(_Wrapper):
    """Only θ gets a gradient."""

    def run(self) -> bool:
        inner, sources, theta, first = self.inner, self.sources, self.theta, self.first
        precisions, weights = self.inputs[theta:], self.inputs[theta + len(sources) :]
        folded = inner.inputs[theta:]
        copy(self.inputs, inner.inputs[:theta])
        copy(weights, folded[:first])
        copy(weights[first + len(sources) :], folded[first:])
        for k in range(len(sources)):
            folded[sources[k]] += precisions[k] * weights[first + k]
        return inner.run()
