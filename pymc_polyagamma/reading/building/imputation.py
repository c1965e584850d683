"""Exact draws of the discrete variables and missing outcomes that the chain has summed out."""

import copy
from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.formulas.callables import Function
from pymc_polyagamma.graph.frozen import FrozenGraph
from pymc_polyagamma.graph.function import GraphValues
from pymc_polyagamma.reading.building.placement import Layout
from pymc_polyagamma.reading.factors import ModelGraph, parameters
from pymc_polyagamma.reading.likelihoods.summing_out import is_binary
from pymc_polyagamma.reading.planning.latents import Latent


class Imputer:
    """Draws the value variable `name`, given the rest of the state."""

    def __init__(self, latent: Latent, graph: ModelGraph, layout: Layout) -> None:
        dependence, prior = graph.dependence, latent.prior
        self._op, tensors = prior.op, parameters(prior.distribution)
        self.is_summed = latent.log_odds is not None  # Whether likelihoods depend on it.
        if self.is_summed:
            tensors = [pt.sigmoid(latent.log_odds)]
        parents = dependence.parents(*tensors)
        inputs = [value for value in graph.values if value in parents]
        self._variable = layout.variables[prior.value]
        self.name, self._is_binary = self._variable.name, is_binary(prior)
        self._types = [(dependence.shape(x), x.type.dtype) for x in tensors]
        sizes = list(map(dependence.size, tensors))
        self._ends = np.cumsum(sizes)[:-1]
        self._parameters = GraphValues(
            FrozenGraph([x.ravel() for x in tensors], inputs, dependence), sizes
        )
        self._inputs = layout.positions(inputs)
        self._function: Function | None = None

    def for_one_thread(self) -> "Imputer":
        """Return a copy that keeps its working memory between calls, and cannot be pickled."""
        own = copy.copy(self)
        own._function = self._bind()
        return own

    def draw(
        self, states: Matrix, rng: np.random.Generator, lp: Vector | None = None
    ) -> np.ndarray:
        """Return one draw for each row of `states`, and write it there for the imputers after.

        Each draw's log probability is added to `lp`: NaN, unless the variable is binary.
        """
        shape = self._variable.shape
        draws = np.empty((len(states), *shape), self._variable.dtype)
        lp = np.zeros(len(states)) if lp is None else lp
        for number, flat in enumerate(self._parameters_at(states)):
            draws[number], level = self._draw_one(flat, rng)
            self._variable.write(states[number], draws[number])
            lp[number] += level
        return draws

    def _draw_one(self, flat: Vector, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        shape = self._variable.shape
        if self._is_binary:  # SciPy's Bernoulli costs a hundred times as much.
            chance = flat.reshape(self._types[0][0])
            outcome = rng.random(shape) < chance
            return outcome, np.log(np.where(outcome, chance, 1 - chance)).sum()
        parts = zip(np.split(flat, self._ends), self._types, strict=True)
        arguments = [x.reshape(own).astype(dtype) for x, (own, dtype) in parts]
        return self._op.rng_fn(rng, *arguments, shape[: len(shape) - self._op.ndim_supp]), np.nan

    def _bind(self) -> Function | None:
        return self._parameters.bind() if self._parameters.is_interpreted else None

    def _parameters_at(self, states: Matrix) -> Iterator[Vector]:
        function = self._function or self._bind()
        for state in states:
            if function:
                function.inputs[:] = state[self._inputs]
            # The machine gives up at a number that is not finite, which NumPy hands on.
            yield (
                function.outputs
                if function and function.run()
                else self._parameters(state[self._inputs])
            )
