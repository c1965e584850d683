"""Exact draws of the missing outcomes that the coefficients' update has integrated out."""

import numpy as np

from pymc_polyagamma.core.arrays import Matrix
from pymc_polyagamma.graph.function import FrozenGraph
from pymc_polyagamma.reading.building.placement import Layout
from pymc_polyagamma.reading.factors import Factor, ModelGraph
from pymc_polyagamma.reading.likelihoods.outcomes import parameters


class Imputer:
    """Draws the value variable `name` from its likelihood, given the rest of the state."""

    def __init__(self, factor: Factor, graph: ModelGraph, layout: Layout) -> None:
        tensors = parameters(factor.distribution)
        parents = graph.dependence.parents(*tensors)
        inputs = [value for value in graph.values if value in parents]
        self._variable = layout.variables[factor.value]
        self.name = self._variable.name
        self._parameters = FrozenGraph(tensors, inputs, graph.dependence)
        self._inputs = layout.positions(inputs)
        self._op = factor.op

    def draw(self, states: Matrix, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each row of `states`."""
        shape = self._variable.shape
        size = shape[: len(shape) - self._op.ndim_supp]
        draws = np.empty((len(states), *shape), self._variable.dtype)
        for number, state in enumerate(states):
            draws[number] = self._op.rng_fn(rng, *self._parameters(state[self._inputs]), size)
        return draws
