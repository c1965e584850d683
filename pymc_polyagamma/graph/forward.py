"""Tensors at many points, without compiling. Those that are random are drawn."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.type import RandomType

from pymc_polyagamma.core.arrays import Matrix
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.frozen import FrozenGraph
from pymc_polyagamma.graph.function import GraphValues
from pymc_polyagamma.graph.traversal import inputs_of, op_of, postorder, rebuild

_BATCH_NUMBERS = 100_000  # So many stay in the cache.

# From points, which have the inputs end to end, to each tensor with the points on a first axis.
AtPoints = Callable[[Matrix, np.random.Generator], list[np.ndarray]]


class Forward:
    """The machine computes what is not random, if it can, and NumPy the rest. It can be pickled."""

    def __init__(
        self, tensors: Sequence[Variable], inputs: Sequence[Variable], dependence: Dependence
    ) -> None:
        def operands(x: Variable) -> Sequence[Variable]:
            return inputs_of(x) if dependence.is_random(x) else ()

        nodes = list(postorder(tensors, operands))
        blanks = {x: x.type() for x in nodes if not operands(x)}
        varying = [x for x in blanks if dependence.parents(x)]
        sizes = list(map(dependence.size, varying))
        self._fixed = {
            blanks[x]: dependence.number(x) for x in filter(dependence.is_constant, blanks)
        }
        self._generators = [x for x in blanks.values() if isinstance(x.type, RandomType)]
        self._is_plain = not any(hasattr(op_of(x), "inner_outputs") for x in nodes if operands(x))
        self._places = [
            (blanks[x], slice(end - size, end), dependence.shape(x))
            for x, size, end in zip(varying, sizes, np.cumsum(sizes), strict=True)
        ]
        graph = FrozenGraph([x.ravel() for x in varying], inputs, dependence)
        self._values = GraphValues(graph, sizes) if sum(sizes) else None
        self._size, self.batch = sum(sizes), 1 + _BATCH_NUMBERS // (1 + sum(sizes))
        self._outputs = rebuild(tensors, blanks)

    def bind(self, is_brief: bool = False) -> AtPoints:
        """Return a function for one thread. For a few points, the machine is not worth starting."""
        values = self._values
        machine = values.bind() if values and values.is_interpreted and not is_brief else None

        def draw(tensor: Variable, known: dict, k: int, rng: np.random.Generator) -> np.ndarray:
            givens = self._fixed | {x: numbers[k] for x, numbers in known.items()}
            for x in self._generators:  # An inner loop may copy its generator, and not advance it.
                givens[x] = rng if self._is_plain else np.random.default_rng(rng.integers(2**63))
            return evaluate(tensor, givens)

        def at(points: Matrix, rng: np.random.Generator) -> list[np.ndarray]:
            flat = np.empty((len(points), self._size))
            if machine:
                machine.run_each(np.ascontiguousarray(points, float), flat)
            elif values:
                flat[:] = list(map(values, points))
            known, rows = {}, range(len(flat))
            for x, span, shape in self._places:
                dtype = float if x.dtype[0] == "f" else x.dtype
                known[x] = flat[:, span].reshape(len(flat), *shape).astype(dtype, copy=False)
            return [
                known[x] if x in known else np.array([draw(x, known, k, rng) for k in rows])
                for x in self._outputs
            ]

        return at
