"""Tensors at many points, without compiling. Those that are random are drawn."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.type import RandomType

from pymc_polyagamma.core.arrays import Matrix
from pymc_polyagamma.graph import frozen, function, traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.drawing import draw, is_built_in
from pymc_polyagamma.graph.evaluate import evaluate

_BATCH_NUMBERS = 250_000  # More leave the cache, and with fewer the threads wait for Python.

# From points, which have the inputs end to end, to each tensor with the points on a first axis.
AtPoints = Callable[[Matrix, Generator], list[np.ndarray]]


class Forward:
    """The machine computes what is not random, if it can, and NumPy the rest. It can be pickled."""

    def __init__(
        self, tensors: Sequence[Variable], inputs: Sequence[Variable], dependence: Dependence
    ) -> None:
        def operands(x: Variable) -> Sequence[Variable]:
            return traversal.inputs_of(x) if dependence.is_random(x) else ()

        nodes = list(traversal.postorder(tensors, operands))
        blanks = {x: x.type() for x in nodes if not operands(x)}
        varying = [x for x in blanks if dependence.parents(x)]
        sizes = list(map(dependence.size, varying))
        self._fixed = {
            blanks[x]: dependence.number(x) for x in filter(dependence.is_constant, blanks)
        }
        self._generators = [x for x in blanks.values() if isinstance(x.type, RandomType)]
        self._places = [
            (blanks[x], slice(end - size, end), dependence.shape(x))
            for x, size, end in zip(varying, sizes, np.cumsum(sizes), strict=True)
        ]
        graph = frozen.FrozenGraph([x.ravel() for x in varying], inputs, dependence)
        self._values = function.GraphValues(graph, sizes) if sum(sizes) else None
        self._size, self.batch = sum(sizes), 1 + _BATCH_NUMBERS // (1 + sum(sizes))
        self._outputs = traversal.rebuild(tensors, blanks)
        self._points, self._batched = pt.dmatrix(), list[Variable]()
        if self._values and not self._values.is_interpreted:  # Its steps may be square matrices.
            self.batch = min(64, 1 + 8 * _BATCH_NUMBERS // (self._size + len(graph.start)) ** 2)
            with contextlib.suppress(Exception):  # Operations refuse a batch each in their own way.
                self._batched = vectorize_graph(graph.outputs, {graph.input: self._points})

    def bind(self) -> AtPoints:
        """Return a function for one thread."""
        values = self._values
        machine = values.bind() if values and values.is_interpreted else None

        def at(points: Matrix, rng: Generator) -> list[np.ndarray]:
            flat = np.empty((len(points), self._size))
            if machine:
                machine.run_each(np.ascontiguousarray(points, float), flat)
            elif values:
                try:
                    flat[:] = np.hstack(evaluate(self._batched, {self._points: 1.0 * points}))
                except Exception:
                    flat[:] = list(map(values, points))
            known = {}
            for x, span, shape in self._places:
                dtype = float if x.dtype[0] == "f" else x.dtype
                known[x] = flat[:, span].reshape(len(flat), *shape).astype(dtype, copy=False)
            return [
                known[x] if x in known else self._drawn(x, known, len(flat), rng)
                for x in self._outputs
            ]

        return at

    def _drawn(self, tensor: Variable, known: dict, count: int, rng: Generator) -> np.ndarray:
        op, numbers = traversal.op_of(tensor), self._fixed | known
        if is_built_in(op) and not any(op.ndims_params):  # Then one call draws for all the points.
            size, *own = traversal.inputs_of(tensor)[1:]
            if all(x in numbers and x.ndim == tensor.ndim for x in own) and size in self._fixed:
                shapes = [np.shape(numbers[x])[x in known :] for x in own]
                shape = np.broadcast_shapes(*shapes) if numbers[size] is None else numbers[size]
                return draw(op, rng, (count, *shape), *(numbers[x] for x in own))
        draws = []
        for k in range(count):
            givens = self._fixed | {x: own[k] for x, own in known.items()}
            # An inner loop may copy its generator, and so never advance it.
            givens |= {x: np.random.default_rng(rng.integers(2**63)) for x in self._generators}
            draws.append(evaluate(tensor, givens))
        return np.array(draws)
