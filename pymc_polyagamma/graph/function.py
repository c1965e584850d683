"""The function from θ to a system's values: interpreted where that can be done, or compiled."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.gradient import NullTypeGradError

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.formulas import callables, derivatives, expressions
from pymc_polyagamma.core.formulas.program import Program
from pymc_polyagamma.graph import lowering, scalar_formulas
from pymc_polyagamma.graph.compilation import CompiledGraph, computes_the_same, disagreement
from pymc_polyagamma.graph.frozen import INVALID, FrozenGraph


class NoGradientError(Exception):
    """An operation of the graph has no derivative."""


class GraphValues:
    """A `ValueFunction` whose values are the elements of a graph's scalars and vectors.

    With `differentiable`, it raises `NoGradientError` unless it can give the gradient too.
    """

    def __init__(
        self, graph: FrozenGraph, sizes: Sequence[int], differentiable: bool = False
    ) -> None:
        self._graph, self._size = graph, sum(sizes)
        try:
            self._codes: Sequence[Program | CompiledGraph] = _programs(graph, sizes, differentiable)
        except (scalar_formulas.NoFormulaError, *INVALID):
            slopes = [_compiled_gradient(graph, sizes)] if differentiable else []
            self._codes = [CompiledGraph(graph, sizes), *slopes]

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_is_right"}

    @property
    def is_interpreted(self) -> bool:
        return isinstance(self._codes[0], Program)

    @property
    def cost(self) -> float:
        code = self._codes[0]
        return code.costs[0] + self._size if isinstance(code, Program) else 1000 + 25.0 * self._size

    def __call__(self, inputs: Vector) -> Vector:
        return self._graph.flat(inputs, self._size)

    @functools.cached_property
    def _is_right(self) -> bool:
        """Checked once in each process. Compiled code checks itself, as it may be mended."""
        return not self.is_interpreted or computes_the_same(_bind(self._codes[0]), self._graph)

    def bind(self) -> callables.Function:
        if not self._is_right:
            raise disagreement()
        return _bind(self._codes[0])

    def bind_gradient(self) -> callables.Function:
        return _bind(self._codes[1])


def _bind(code: Program | CompiledGraph) -> callables.Function:
    return callables.ProgramFunction(code) if isinstance(code, Program) else code.bind()


def _programs(graph: FrozenGraph, sizes: Sequence[int], differentiable: bool) -> list[Program]:
    source, outputs = lowering.lower(graph.outputs, graph.input, graph.start)
    starts = np.cumsum([0, *sizes]).tolist()
    programs = [Program([source], [dict(zip(starts, outputs, strict=False))], 1, starts[-1])]
    if differentiable:
        weights = expressions.variable("weights", starts[-1])
        seeds = [
            (x, expressions.take(weights, at + np.arange(x.size)))
            for x, at in zip(outputs, starts, strict=False)
        ]
        programs.append(Program([source, weights], [{0: derivatives.gradient(seeds, [source])[0]}]))
    return programs


def _compiled_gradient(graph: FrozenGraph, sizes: Sequence[int]) -> CompiledGraph:
    try:
        return CompiledGraph(graph.gradient(sizes), [len(graph.start)])
    except (NotImplementedError, NullTypeGradError) as error:
        raise NoGradientError from error
